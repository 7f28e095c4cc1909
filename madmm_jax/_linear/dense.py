"""Cholesky's factorization of the reduced matrix."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._tools import lapack
from .._tools.arrays import epsilon
from .._tools.batch import only_if
from .system import Answer, LinearSolver, Solve, System

DENSE_LIMIT = 6_000  # unknowns, if the data are dense themselves
_SPARSE_DATA_LIMIT = 2_000  # unknowns otherwise
_LARGE_ORDER = 150  # from which copies of a matrix cost more than compiling a second factorization
_TRIES = 3
_SHIFT_GROWTH = 1e3
_ROUNDED_DATA = 1e-6  # of its diagonal: how indefinite float32 makes a singular matrix


class DenseSolver(LinearSolver):
    is_dense = True

    def suits(self, system: System) -> bool:
        return system.size <= (DENSE_LIMIT if is_full(system) else _SPARSE_DATA_LIMIT)

    def factor(self, system: System) -> Solve:
        dtype, reduced = system.dtype, system.reduced
        spare = _ROUNDED_DATA * jnp.abs(system.matrix.diagonal(dtype))
        spare += _SHIFT_GROWTH * epsilon(dtype) * jnp.abs(reduced.diagonal(dtype))
        inverse = inverse_of(lambda: reduced.dense(dtype), spare)

        def solve(a: Array, b: Array | None) -> Answer:
            x = inverse(system.reduced_side(a, b))
            return Answer(x, system.force(x, b))

        return solve

    def multiplications(self, system: System) -> float:
        size = system.size
        return size**3 / 3 + size * (system.reduced.stored or size**2) / 2


def is_full(system: System) -> bool:
    """Whether its operators store about as much as a dense matrix would."""
    stored = system.reduced.stored
    return stored is not None and stored >= system.size**2 / 4


def refuse_beyond_dense_limit(size: int, what: str, remedy: str) -> None:
    if size > DENSE_LIMIT:
        raise ValueError(
            f"{what} needs a dense matrix of order {size}, but the limit is {DENSE_LIMIT}; {remedy}"
        )


class _Try(NamedTuple):
    factor: Array
    shift: Array
    tries: Array


def inverse_of(form: Callable[[], Array], spare: Array) -> Callable[[Array], Array]:
    """Solve with the matrix that `form` gives, which is definite up to rounding.

    Its diagonal is raised by what forming it may have lost. If the factorization still breaks
    down, `spare` is added too, and then a multiple of it.
    """
    size = len(spare)
    small, rounding = size <= lapack.SMALL_ORDER, size**0.5 * epsilon(spare.dtype)

    def factor_with(shift: Array) -> Array:
        matrix = form()
        raised = jnp.where(jnp.eye(size, dtype=bool), (1 + rounding) * matrix + shift[None], matrix)
        return lapack.inverse_root(raised) if small else lapack.cholesky(raised)

    def first_that_works(shift: Array) -> Array:
        def failed(old: _Try) -> Array:
            return (old.tries < _TRIES) & jnp.isnan(old.factor[-1, -1])

        def again(old: _Try) -> _Try:
            following = jnp.maximum(_SHIFT_GROWTH * old.shift, spare)
            return _Try(factor_with(old.shift), following, old.tries + 1)

        first = _Try(jnp.full((size, size), jnp.nan, spare.dtype), shift, jnp.int32(0))
        return jax.lax.while_loop(failed, again, first).factor

    if size <= _LARGE_ORDER:
        factor = first_that_works(jnp.zeros_like(spare))
        return lambda rhs: (factor @ rhs) @ factor if small else lapack.cholesky_solve(factor, rhs)

    # A loop would copy and transpose the factor, so here only the rare retry goes through one.
    factor = factor_with(jnp.zeros_like(spare))

    def solve(rhs: Array) -> Array:
        x = lapack.cholesky_solve(factor, rhs)
        retry = lambda _: lapack.cholesky_solve(first_that_works(spare), rhs)  # noqa: E731
        return only_if(jnp.isnan(x[0]), retry, x)

    return solve
