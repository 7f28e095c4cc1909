"""Solve a subproblem that has no closed form, as the methods of `baselines` must at every step."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._geometry.setup import Setup
from .._geometry.spectrum import dominating_multiple
from .._model.model import Block
from .._tools.arrays import epsilon, positive_or
from .._tools.reductions import dot, peak
from ..operators._base import Operator

_MOST_STEPS = 5_000

Minimize = Callable[[Callable[[Array], Array], Array], tuple[Array, Array]]
"""From the smooth part's gradient and a start, to the minimizer and the prox's subgradient."""


class _State(NamedTuple):
    point: Array
    slope: Array
    ahead: Array
    streak: Array
    """Steps since the momentum was last dropped."""
    steps: Array
    done: Array


def minimizer(setup: Setup, block: Block | None, curvature: Operator) -> Minimize:
    """Accelerated proximal gradient steps, with restarts, to a tenth of the outer tolerance."""
    dtype = setup.model.dtype
    weight = positive_or(dominating_multiple(curvature, jnp.ones(curvature.shape[0], dtype)), 1)
    tolerance = setup.settings.tol / 10 * jnp.minimum(setup.units.force, 1)

    def minimize(gradient: Callable[[Array], Array], start: Array) -> tuple[Array, Array]:
        def step(state: _State) -> _State:
            z = state.ahead - gradient(state.ahead) / weight
            new = z if block is None else block.prox(z, 1 / weight)
            move, correction = new - state.point, new - state.ahead
            streak = jnp.where(dot(correction, move) < 0, 0, state.streak + 1)
            rounding = 4 * epsilon(dtype) * peak(weight * new)
            done = peak(weight * correction) <= tolerance + rounding
            ahead = new + streak / (streak + 3) * move
            return _State(new, weight * (z - new), ahead, streak, state.steps + 1, done)

        zero = jnp.zeros((), dtype)
        first = _State(start, jnp.zeros_like(start), start, zero, jnp.int32(0), jnp.array(False))
        last = jax.lax.while_loop(lambda s: ~s.done & (s.steps < _MOST_STEPS), step, first)
        return last.point, last.slope

    return minimize
