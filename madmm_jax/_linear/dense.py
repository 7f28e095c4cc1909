"""Cholesky's factorization of the reduced matrix."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._tools import lapack
from .._tools.arrays import diagonal_of, epsilon
from .system import Answer, LinearSolver, Solve, System

DENSE_LIMIT = 6_000  # unknowns, if the data are dense themselves
_SPARSE_DATA_LIMIT = 2_000  # unknowns otherwise
_TRIES = 3
_SHIFT_GROWTH = 1e3
_ROUNDED_DATA = 1e-6  # of its diagonal: how indefinite float32 makes a singular matrix


class DenseSolver(LinearSolver):
    def suits(self, system: System) -> bool:
        return system.size <= (DENSE_LIMIT if is_full(system) else _SPARSE_DATA_LIMIT)

    def factor(self, system: System) -> Solve:
        own_diagonal = jnp.abs(system.matrix.diagonal(system.dtype))
        inverse = inverse_of(system.reduced.dense(system.dtype), _ROUNDED_DATA * own_diagonal)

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


def inverse_of(matrix: Array, spare: Array) -> Callable[[Array], Array]:
    """Solve with a matrix that is definite up to rounding.

    Its diagonal is raised by what forming it may have lost. If the factorization still breaks
    down, `spare` is added too, and then a multiple of it.
    """
    size = len(matrix)
    small = size <= lapack.SMALL_ORDER
    factorize = lapack.inverse_root if small else lapack.cholesky
    on_diagonal = jnp.eye(size, dtype=bool)

    def attempt(old: _Try) -> _Try:
        factor = factorize(jnp.where(on_diagonal, matrix + old.shift[None], matrix))
        return _Try(factor, jnp.maximum(_SHIFT_GROWTH * old.shift, spare), old.tries + 1)

    def failed(old: _Try) -> Array:
        return (old.tries == 0) | ((old.tries < _TRIES) & jnp.isnan(old.factor[-1, -1]))

    rounding = size**0.5 * epsilon(matrix.dtype) * diagonal_of(matrix)
    first = _Try(jnp.zeros_like(matrix), rounding, jnp.int32(0))
    factor = jax.lax.while_loop(failed, attempt, first).factor
    if small:
        return lambda rhs: (factor @ rhs) @ factor
    return lambda rhs: lapack.cholesky_solve(factor, rhs)
