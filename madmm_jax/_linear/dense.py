"""Cholesky's factorization of the reduced matrix."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._tools import lapack
from .._tools.arrays import epsilon
from .system import Answer, LinearSolver, Solve, System

DENSE_LIMIT = 6_000  # unknowns, if the data are dense themselves
_SPARSE_DATA_LIMIT = 2_000  # unknowns otherwise
_LARGE_ORDER = 64
_TRIES = 3
_SHIFT_GROWTH = 1e3
_ROUNDED_DATA = 1e-6  # of its diagonal: how indefinite float32 makes a singular matrix


class DenseSolver(LinearSolver):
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
    rounding = size**0.5 * epsilon(spare.dtype)

    def factor_of(matrix: Array, shift: Array | float) -> Array:
        raised = (1 + rounding) * matrix + jnp.broadcast_to(shift, size)[None]
        matrix = jnp.where(jnp.eye(size, dtype=bool), raised, matrix)
        # A transposed factor is in LAPACK's own order, which spares copies.
        small = size <= lapack.SMALL_ORDER
        return lapack.inverse_root(matrix) if small else lapack.cholesky(matrix).T

    def failed(old: _Try) -> Array:
        return (old.tries < _TRIES) & jnp.isnan(old.factor[-1, -1])

    def again(old: _Try) -> _Try:
        shift = jnp.maximum(_SHIFT_GROWTH * old.shift, spare)
        return _Try(factor_of(form(), old.shift), shift, old.tries + 1)

    if size <= _LARGE_ORDER:  # one copy of the factorization compiles faster
        first = _Try(jnp.full((size, size), jnp.nan, spare.dtype), 0 * spare, jnp.int32(0))
    else:  # outside the loop, XLA forms and factors the matrix in place
        first = _Try(factor_of(form(), 0.0), spare, jnp.int32(1))
    factor = jax.lax.while_loop(failed, again, first).factor
    if size <= lapack.SMALL_ORDER:
        return lambda rhs: (factor @ rhs) @ factor
    return lambda rhs: lapack.cholesky_solve(factor.T, rhs)
