"""Adapt σ so that the two residuals fall together."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._geometry.setup import Setup
from .._tools.arrays import epsilon
from .._tools.tree import select
from .._verdict.residuals import Residuals
from . import tuning


class AdaptiveSigma(NamedTuple):
    sigma: Array
    changes: Array
    due: Array
    """The step from which the next change is allowed."""

    @staticmethod
    def first(sigma: Array) -> "AdaptiveSigma":
        return AdaptiveSigma(sigma, jnp.int32(0), jnp.int32(1))


def adapt(setup: Setup, old: AdaptiveSigma, residuals: Residuals, count: Array) -> AdaptiveSigma:
    floor = epsilon(old.sigma.dtype)
    factor = jnp.sqrt((residuals.scaled_primal + floor) / (residuals.scaled_dual + floor))
    allowed = (count >= old.due) & (old.changes < tuning.most_sigma_changes)
    wanted = (factor > tuning.imbalance) | (factor < 1 / tuning.imbalance)
    natural, reach = setup.natural_sigma, tuning.sigma_range(factor.dtype)
    sigma = old.sigma * jnp.clip(factor, *tuning.sigma_change)
    sigma = jnp.clip(sigma, natural / reach, natural * reach)
    changes = old.changes + 1
    due = count + tuning.sigma_wait * changes
    return select(allowed & wanted, AdaptiveSigma(sigma, changes, due), old)
