"""Solve a subproblem that has no closed form, as the methods of `baselines` must at every step."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .._model import Block
from .._prepare.spectrum import dominating_multiple
from .._tools.arrays import epsilon, positive_or
from .._tools.reductions import dot, peak
from ..operators._base import Operator
from .setup import Setup

_MOST_STEPS = 5_000

Minimize = Callable[[Callable[[Array], Array], Array], tuple[Array, Array]]
"""From the smooth part's gradient and a start, to the minimizer and the prox's subgradient."""


def minimizer(setup: Setup, block: Block | None, curvature: Operator) -> Minimize:
    """Accelerated proximal gradient steps, with restarts, to a tenth of the outer tolerance."""
    dtype = setup.model.dtype
    weight = positive_or(dominating_multiple(curvature, jnp.ones(curvature.shape[0], dtype)), 1)
    tolerance = setup.settings.tol / 10 * jnp.minimum(setup.units.force, 1)

    def minimize(gradient: Callable[[Array], Array], start: Array) -> tuple[Array, Array]:
        def step(state: Any) -> Any:
            old, ahead, _, streak, count, _ = state
            z = ahead - gradient(ahead) / weight
            new = z if block is None else block.prox(z, 1 / weight)
            streak = jnp.where(dot(ahead - new, new - old) > 0, 0, streak + 1)
            done = peak(weight * (new - ahead)) <= tolerance + 4 * epsilon(dtype) * peak(
                weight * new
            )
            return (
                new,
                new + streak / (streak + 3) * (new - old),
                weight * (z - new),
                streak,
                count + 1,
                done,
            )

        first = start, start, jnp.zeros_like(start), jnp.zeros((), dtype), 0, jnp.array(False)
        point, _, slope, *_ = jax.lax.while_loop(
            lambda s: ~s[-1] & (s[-2] < _MOST_STEPS), step, first
        )
        return point, slope

    return minimize
