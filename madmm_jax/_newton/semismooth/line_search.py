"""Minimize a convex function along a ray, from its slope alone."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..._tools.tree import select
from . import tuning


class _End(NamedTuple):
    step: Array
    slope: Array


class _Search(NamedTuple):
    step: Array
    low: _End
    high: _End
    trials: Array
    done: Array


def minimize_along(slope_at: Callable[[Array], Array], first_slope: Array) -> Array:
    """The root of an increasing slope, tried first at 1; zero if the ray does not descend.

    It expands until the root is bracketed, then alternates between secants, which are exact on one
    piece of a piecewise linear slope, and bisection. A slope that is not finite counts as positive.
    """

    def refine(search: _Search) -> _Search:
        step, low, high, trials, _ = search
        slope = slope_at(step)
        trial = _End(step, jnp.where(jnp.isfinite(slope), slope, jnp.inf))
        low, high = select(trial.slope < 0, (trial, high), (low, trial))
        width = high.step - low.step
        secant = low.step - low.slope * width / (high.slope - low.slope)
        middle = jnp.where(low.step > 0, jnp.sqrt(low.step * high.step), high.step / 4)
        inside = jnp.where((trials % 2 == 0) & (secant > low.step), secant, middle)
        flat = jnp.abs(slope) <= -tuning.flat_slope * first_slope
        stuck = (trials >= tuning.most_trials) | (width <= tuning.narrow_bracket * low.step)
        following = jnp.where(jnp.isinf(high.step), 4 * step, inside)
        last = jnp.where(high.slope <= -first_slope, high.step, low.step)
        step = jnp.where(flat, step, jnp.where(stuck, last, following))
        return _Search(step, low, high, trials + 1, flat | stuck)

    zero, descends = jnp.zeros_like(first_slope), first_slope < 0
    ends = _End(zero, first_slope), _End(zero + jnp.inf, zero + jnp.inf)
    first = _Search(jnp.where(descends, zero + 1, zero), *ends, jnp.int32(0), ~descends)
    return jax.lax.while_loop(lambda search: ~search.done, refine, first).step
