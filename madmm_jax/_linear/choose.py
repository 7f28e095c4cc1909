"""Choose between a dense factorization, a sparse one and conjugate gradients."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from .._tools import lapack
from .._tools.arrays import epsilon, positive_or
from ..operators._base import Operator
from . import sparse

Solve = Callable[[Array], Array]

_ALWAYS_DENSE = 150  # unknowns; below this a host callback costs more than it saves
_DENSE = 2_000
DENSE_LIMIT = 6_000  # for data that are dense themselves


def method_for(matrix: Operator) -> str:
    """ "dense", "sparse" or "iterative"."""
    size, stored = matrix.shape[0], matrix.stored
    full = stored is not None and stored >= size**2 / 4
    if size > _ALWAYS_DENSE and not full and sparse.can_factor(matrix):
        return "sparse"
    return "dense" if size <= (DENSE_LIMIT if full else _DENSE) else "iterative"


def refuse_beyond_dense_limit(size: int, what: str, remedy: str) -> None:
    if size > DENSE_LIMIT:
        raise ValueError(
            f"{what} needs a dense matrix of order {size}, but the limit is {DENSE_LIMIT}; {remedy}"
        )


def solver(matrix: Operator, diagonal: Array, method: str, tol: float, max_steps: int) -> Solve:
    """`diagonal` need only be near the matrix's. It, `tol` and `max_steps` serve the iteration."""

    def iterate(rhs: Array) -> Array:
        scale = jax.lax.rsqrt(positive_or(diagonal, 1))
        scaled, _ = jax.scipy.sparse.linalg.cg(
            lambda x: scale * matrix.mv(scale * x), scale * rhs, tol=tol, maxiter=max_steps
        )
        return scale * scaled

    if method == "dense":
        return _cholesky(matrix.dense(diagonal.dtype))
    return sparse.solver(matrix, iterate, diagonal.dtype) if method == "sparse" else iterate


def _cholesky(matrix: Array) -> Solve:
    # Rounding can make a nearly singular matrix indefinite, by about this share of its diagonal.
    guard = len(matrix) ** 0.5 * epsilon(matrix.dtype)
    on_diagonal = jnp.eye(len(matrix), dtype=bool)
    factor = lapack.cholesky(jnp.where(on_diagonal, (1 + guard) * matrix, matrix))
    return lambda rhs: lapack.cholesky_solve(factor, rhs)
