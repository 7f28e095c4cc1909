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
from .._tools.reductions import dot, inf_norm
from ..operators._base import Operator
from . import tuning

Minimize = Callable[[Callable[[Array], Array], Array], tuple[Array, Array]]
"""From the smooth part's gradient and a start, to the minimizer and the prox's subgradient."""


class _State(NamedTuple):
    point: Array
    subgradient: Array
    extrapolated: Array
    streak: Array
    """Steps since the momentum was last dropped."""
    steps: Array
    done: Array


def minimizer(setup: Setup, block: Block | None, curvature: Operator) -> Minimize:
    """Accelerated proximal gradient steps, with restarts."""
    dtype = setup.model.dtype
    weight = positive_or(dominating_multiple(curvature, jnp.ones(curvature.shape[0], dtype)), 1)
    tolerance = setup.settings.tol / tuning.inner_refinement * jnp.minimum(setup.units.dual, 1)

    def minimize(gradient: Callable[[Array], Array], start: Array) -> tuple[Array, Array]:
        def step(state: _State) -> _State:
            z = state.extrapolated - gradient(state.extrapolated) / weight
            new = z if block is None else block.prox(z, 1 / weight)
            move, correction = new - state.point, new - state.extrapolated
            streak = jnp.where(dot(correction, move) < 0, 0, state.streak + 1)
            rounding = 4 * epsilon(dtype) * inf_norm(weight * new)
            done = inf_norm(weight * correction) <= tolerance + rounding
            extrapolated = new + streak / (streak + 3) * move
            return _State(new, weight * (z - new), extrapolated, streak, state.steps + 1, done)

        zero = jnp.zeros((), dtype)
        first = _State(start, jnp.zeros_like(start), start, zero, jnp.int32(0), jnp.array(False))
        most = tuning.most_inner_steps
        last = jax.lax.while_loop(lambda s: ~s.done & (s.steps < most), step, first)
        return last.point, last.subgradient

    return minimize
