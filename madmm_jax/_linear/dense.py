"""Cholesky's factorization of the reduced matrix."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._tools import lapack
from .._tools.arrays import epsilon
from .._tools.batch import in_every_member, only_if
from . import tuning
from .system import Answer, LinearSolver, Solve, System


class DenseSolver(LinearSolver):
    name = "a dense factorization"
    is_dense = True

    def suits(self, system: System) -> bool:
        full = system.reduced.is_full
        return system.size <= (tuning.most_dense if full else tuning.most_written_out)

    def factor(self, system: System, known: Array | None = None) -> Solve:
        """`known` is its `factor_of`, unless that is NaN."""
        dtype, reduced = system.dtype, system.reduced
        spare = tuning.rounded_data * jnp.abs(system.matrix.diagonal(dtype))
        spare += tuning.shift_growth * epsilon(dtype) * jnp.abs(reduced.diagonal(dtype))
        inverse = inverse_of(lambda: reduced.dense(dtype), spare, known)

        def solve(a: Array, b: Array | None) -> Answer:
            x = inverse(system.reduced_side(a, b))
            return Answer(x, system.multiplier(x, b))

        return solve

    def multiplications(self, system: System) -> float:
        size = system.size
        return size**3 / 3 + size * (system.reduced.stored or size**2) / 2


def refuse_beyond_dense_limit(size: int, what: str, remedy: str) -> None:
    if size > (most := tuning.most_dense):
        message = f"{what} needs a dense matrix of order {size}, but the limit is {most}; {remedy}"
        raise ValueError(message)


def factor_of(matrix: Array) -> Array:
    """For `solve_by`. Its last entry is NaN if the matrix is not positive definite."""
    small = len(matrix) <= lapack.SMALL_ORDER
    return lapack.inverse_root(matrix) if small else lapack.cholesky(matrix)


def solve_by(factor: Array, rhs: Array) -> Array:
    small = len(factor) <= lapack.SMALL_ORDER
    return (factor @ rhs) @ factor if small else lapack.cholesky_solve(factor, rhs)


class _Try(NamedTuple):
    factor: Array
    shift: Array
    tries: Array


def inverse_of(
    form: Callable[[], Array], spare: Array, known: Array | None = None
) -> Callable[[Array], Array]:
    """Solve with the matrix that `form` gives, which is definite up to rounding.

    Its diagonal is raised by what forming it may have lost. If the factorization still breaks
    down, `spare` is added too, and then a multiple of it.
    """
    size = len(spare)
    rounding = size**0.5 * epsilon(spare.dtype)

    def factor_with(shift: Array) -> Array:
        matrix = form()
        raised = jnp.where(jnp.eye(size, dtype=bool), (1 + rounding) * matrix + shift[None], matrix)
        return factor_of(raised)

    def first_that_works(shift: Array) -> Array:
        def failed(old: _Try) -> Array:
            return (old.tries < tuning.tries) & jnp.isnan(old.factor[-1, -1])

        def again(old: _Try) -> _Try:
            following = jnp.maximum(tuning.shift_growth * old.shift, spare)
            return _Try(factor_with(old.shift), following, old.tries + 1)

        first = _Try(jnp.full((size, size), jnp.nan, spare.dtype), shift, jnp.int32(0))
        return jax.lax.while_loop(failed, again, first).factor

    if size <= tuning.large:
        if known is None:
            factor = first_that_works(jnp.zeros_like(spare))
        else:
            anew = lambda: first_that_works(jnp.zeros_like(spare))  # noqa: E731
            factor = jax.lax.cond(in_every_member(~jnp.isnan(known[-1, -1])), lambda: known, anew)
        return lambda rhs: solve_by(factor, rhs)

    # A loop would copy and transpose the factor, so here only the rare retry goes through one.
    factor = factor_with(jnp.zeros_like(spare))

    def solve(rhs: Array) -> Array:
        x = lapack.cholesky_solve(factor, rhs)
        retry = lambda _: lapack.cholesky_solve(first_that_works(spare), rhs)  # noqa: E731
        return only_if(jnp.isnan(x[0]), retry, x)

    return solve
