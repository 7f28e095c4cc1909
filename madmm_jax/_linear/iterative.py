"""Conjugate gradients on the reduced matrix, with its diagonal as the preconditioner.

M. R. Hestenes and E. Stiefel, Methods of conjugate gradients for solving linear systems, 1952.
JAX has the method too, but does not say how many steps it took, which `max_iter` must bound.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._tools.arrays import positive_or, ratio
from .._tools.reductions import dot
from .._tools.tree import static
from .system import Answer, LinearSolver, Solve, System

_TOLERANCE = 1e-3  # every caller iterates on the answer, and so corrects it


class _State(NamedTuple):
    x: Array
    residual: Array
    direction: Array
    error: Array
    """The residual's squared length, in the preconditioner's norm."""
    steps: Array


class ConjugateGradients(LinearSolver):
    most_steps: int = static(default=500)

    def suits(self, system: System) -> bool:
        return True

    def is_direct(self, system: System) -> Array:
        return jnp.array(False)

    def factor(self, system: System) -> Solve:
        matrix = system.reduced
        weights = 1 / positive_or(jnp.abs(matrix.diagonal(system.dtype)), 1)

        def step(old: _State) -> _State:
            image = matrix.mv(old.direction)
            length = ratio(old.error, dot(old.direction, image))
            residual = old.residual - length * image
            error = jnp.where(length > 0, dot(residual, weights * residual), 0)
            direction = weights * residual + error / old.error * old.direction
            return _State(old.x + length * old.direction, residual, direction, error, old.steps + 1)

        def solve(a: Array, b: Array | None) -> Answer:
            rhs = system.reduced_side(a, b)
            error = dot(rhs, weights * rhs)

            def going(state: _State) -> Array:
                return (state.error > _TOLERANCE**2 * error) & (state.steps < self.most_steps)

            first = _State(jnp.zeros_like(rhs), rhs, weights * rhs, error, jnp.int32(0))
            last = jax.lax.while_loop(going, step, first)
            return Answer(last.x, system.force(last.x, b), last.steps)

        return solve
