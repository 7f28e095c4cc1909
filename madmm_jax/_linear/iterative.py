"""Conjugate gradients on the reduced matrix, with a diagonal plus low rank as the preconditioner.

A few heavy rows or strong factors would otherwise set the condition for all the rest.

M. R. Hestenes and E. Stiefel, Methods of conjugate gradients for solving linear systems, 1952.
JAX has the method too, but does not say how many steps it took, which `max_iter` must bound.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._tools.arrays import positive_or, ratio
from .._tools.reductions import dot
from .._tools.tree import static
from ..operators._algebra import add
from ..operators._base import Operator, ZeroMap
from ..operators._matrices import Diagonal
from ..operators._products import Sandwich, gram_terms
from . import tuning
from .low_rank import LowRankSolver
from .system import Answer, LinearSolver, Solve, System


class _State(NamedTuple):
    x: Array
    residual: Array
    direction: Array
    error: Array
    """The residual's squared length, in the preconditioner's norm."""
    steps: Array


def _preconditioner(system: System) -> Callable[[Array], Array]:
    """The inverse of the thin Gram matrices among the summands, plus the others' diagonal."""

    def is_thin(term: Operator) -> bool:
        return isinstance(term, Sandwich) and term.is_gram and term.left.shape[0] <= tuning.thin

    terms = gram_terms(system.reduced)
    others = add(ZeroMap(system.matrix.shape), *(term for term in terms if not is_thin(term)))
    diagonal = Diagonal.of(positive_or(jnp.abs(others.diagonal(system.dtype)), 1), system.size)
    simple = System.without_rows(add(diagonal, *filter(is_thin, terms)), system.dtype)
    solve = LowRankSolver().factor(simple)
    return lambda residual: solve(residual, None).x


class ConjugateGradients(LinearSolver):
    most_steps: int = static(default=tuning.most_cg_steps)
    tolerance: float = static(default=tuning.cg_tolerance)

    name = "conjugate gradients"
    is_iterative = may_iterate = True

    def suits(self, system: System) -> bool:
        return True

    def factor(self, system: System) -> Solve:
        matrix, precondition = system.reduced, _preconditioner(system)

        def step(old: _State) -> _State:
            image = matrix.mv(old.direction)
            length = ratio(old.error, dot(old.direction, image))
            residual = old.residual - length * image
            scaled = precondition(residual)
            error = jnp.where(length > 0, dot(residual, scaled), 0)
            direction = scaled + error / old.error * old.direction
            return _State(old.x + length * old.direction, residual, direction, error, old.steps + 1)

        def solve(a: Array, b: Array | None) -> Answer:
            rhs = system.reduced_side(a, b)
            scaled = precondition(rhs)
            error = dot(rhs, scaled)

            def going(state: _State) -> Array:
                return (state.error > self.tolerance**2 * error) & (state.steps < self.most_steps)

            first = _State(jnp.zeros_like(rhs), rhs, scaled, error, jnp.int32(0))
            last = jax.lax.while_loop(going, step, first)
            return Answer(last.x, system.multiplier(last.x, b), last.steps)

        return solve
