"""Refine an approximate inverse by generalized conjugate residuals (Eisenstat, Elman and Schultz).

Plain refinement stalls on each direction that regularization outweighs. Such directions are few,
and a Krylov method removes about one in each step.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..._tools.arrays import ratio
from ..._tools.reductions import dot, totals
from ..._tools.tree import select
from . import tuning


class Refined(NamedTuple):
    solution: Array
    error: Array
    """The norm of its residual."""
    first_error: Array


class _State(NamedTuple):
    best: Refined
    solution: Array
    residual: Array
    directions: Array
    images: Array
    """Of the directions; they are orthonormal."""
    steps: Array
    milestone: Array
    deadline: Array


def refine(
    product: Callable[[Array], Array],
    approximate: Callable[[Array], Array],
    rhs: Array,
    size: int,
    wanted: Array,
) -> Refined:
    """Solve `product(solution) = rhs` for a solution of length `size`.

    The first step is taken whole. So where there is no solution, the result points far along the
    null space, as that of the regularized system does.
    """

    def remember(old: _State, direction: Array) -> _State:
        image = product(direction)
        overlaps = old.images @ image
        direction = direction - overlaps @ old.directions
        image = image - overlaps @ old.images
        square, along = totals(image * image, image * old.residual)
        factor = ratio(1, jnp.sqrt(square))
        return old._replace(
            solution=old.solution + ratio(along, square) * direction,
            directions=old.directions.at[old.steps - 1].set(factor * direction),
            images=old.images.at[old.steps - 1].set(factor * image),
        )

    def advance(old: _State) -> _State:
        direction, first = approximate(old.residual), old.steps == 0
        new = jax.lax.cond(first, lambda s, d: s._replace(solution=d), remember, old, direction)
        residual = rhs - product(new.solution)
        error = jnp.sqrt(dot(residual, residual))
        better, halved = first | (error < tuning.useful * old.best.error), error < old.milestone
        solution, least = select(better, (new.solution, error), old.best[:2])
        best = Refined(solution, least, jnp.where(first, error, old.best.first_error))
        deadline = jnp.where(halved, old.steps + 1 + tuning.refinement_patience, old.deadline)
        return new._replace(
            best=best,
            residual=residual,
            steps=old.steps + 1,
            milestone=jnp.where(halved, error / 2, old.milestone),
            deadline=jnp.minimum(deadline, tuning.most_refinements + 1),
        )

    def going(state: _State) -> Array:
        return (state.best.error > wanted) & (state.steps < state.deadline)

    zero, unknown = jnp.zeros(size, rhs.dtype), jnp.full_like(wanted, jnp.inf)
    tables = (
        jnp.zeros((tuning.most_refinements, length), rhs.dtype) for length in (size, len(rhs))
    )
    best = Refined(zero, unknown, unknown)
    first = _State(best, zero, rhs, *tables, jnp.int32(0), unknown, jnp.int32(1))  # type: ignore[call-arg]
    return jax.lax.while_loop(going, advance, first).best
