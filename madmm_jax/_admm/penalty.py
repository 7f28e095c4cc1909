"""Adapt σ so that the two residuals fall together."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._geometry.setup import Setup
from .._tools.arrays import by_precision, epsilon
from .._tools.tree import select
from .._verdict.residuals import Residuals

_THRESHOLD = 3.0
_MOST_CHANGES = 30  # after the last one, the convergence theorem applies


class Penalty(NamedTuple):
    sigma: Array
    changes: Array
    due: Array
    """The step from which the next change is allowed."""

    @staticmethod
    def first(sigma: Array) -> "Penalty":
        return Penalty(sigma, jnp.int32(0), jnp.int32(1))


def adapt(setup: Setup, penalty: Penalty, residuals: Residuals, count: Array) -> Penalty:
    floor = epsilon(penalty.sigma.dtype)
    factor = jnp.sqrt((residuals.scaled_primal + floor) / (residuals.scaled_dual + floor))
    allowed = (count >= penalty.due) & (penalty.changes < _MOST_CHANGES)
    wanted = (factor > _THRESHOLD) | (factor < 1 / _THRESHOLD)
    natural, reach = setup.natural_sigma, by_precision(factor.dtype, 1e6, 1e3)
    sigma = jnp.clip(penalty.sigma * jnp.clip(factor, 0.03, 30), natural / reach, natural * reach)
    changes = penalty.changes + 1
    return select(allowed & wanted, Penalty(sigma, changes, count + 10 * changes), penalty)
