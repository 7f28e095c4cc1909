"""Dense factorizations that are safe under `vmap`. They have no derivatives of their own.

Symmetric matrices go to LAPACK transposed: that is its own order, and spares a copy.
"""

import math
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_batching import custom_vmap

from .arrays import epsilon, noise
from .batch import unbatched_on_cpu

T = TypeVar("T")

SMALL_ORDER = 24  # up to here, a batch is faster in vector arithmetic than in calls to LAPACK (CPU)
_LEAF_ORDER = 25  # up to here, LAPACK does not divide and conquer
_ON_ONE_THREAD = 1023  # entries on the right of a triangular solve; more wake OpenBLAS's threads
_MOST_SLABS = 5  # of so many entries; a larger solve repays the wait for those threads


def _safe_in_batches(function: Callable[..., T]) -> Callable[..., T]:
    """jaxlib 0.10 deadlocks when two batched LAPACK calls run at once on few cores."""
    return unbatched_on_cpu(function) if jax.__version_info__[:2] == (0, 10) else function


@_safe_in_batches
def cholesky(matrix: Array) -> Array:
    """The lower factor; NaN if the matrix is not positive definite."""
    return jax.lax.linalg.cholesky(matrix.T, symmetrize_input=False)


@_safe_in_batches
def cholesky_solve(factor: Array, rhs: Array) -> Array:
    return jax.scipy.linalg.cho_solve((factor, True), rhs)


def _inverse_root(matrix: Array, slabs: int) -> Array:
    factor = jax.lax.linalg.cholesky(matrix.T, symmetrize_input=False)
    identity = jnp.array_split(jnp.eye(len(factor), dtype=factor.dtype), slabs, axis=1)
    return jnp.hstack([jax.scipy.linalg.solve_triangular(factor, s, lower=True) for s in identity])


@custom_vmap
def inverse_root(matrix: Array) -> Array:
    """R with `RᵀR = matrix⁻¹`. Its last entry is NaN if the matrix is not positive definite."""
    order = max(len(matrix), 1)
    slabs = math.ceil(order / max(_ON_ONE_THREAD // order, 1))
    in_slabs = slabs <= _MOST_SLABS and jax.default_backend() == "cpu"
    return _inverse_root(matrix, slabs if in_slabs else 1)


@inverse_root.def_vmap
def _inverse_roots(size: int, batched: list[bool], matrices: Array) -> tuple[Array, bool]:
    """Gaussian elimination, in which each row, once it has been the pivot's, becomes that of R."""
    order = matrices.shape[-1]
    if order > SMALL_ORDER:
        whole = _safe_in_batches(lambda matrix: _inverse_root(matrix, slabs=1))
        return jax.vmap(whole)(matrices), True
    index = jnp.arange(order, dtype=jnp.int32)
    i, j = index[:, None, None], index[None, :, None]  # the members lie along the last axis

    def eliminate(k: Array, table: Array) -> Array:
        row = jax.lax.dynamic_index_in_dim(table, k, 0)
        pivot = jax.lax.dynamic_index_in_dim(row, k, 1)
        root = jax.lax.rsqrt(jnp.where(pivot > 0, pivot, jnp.nan))
        column = jax.lax.dynamic_index_in_dim(table, k, 1) * root
        row = jnp.where(j == k, 1, row) * root
        below = jnp.where(j == k, 0, table) - column * row
        return jnp.where(i > k, below, jnp.where(i < k, table, jnp.where(j > k, 0, row)))

    table = jnp.moveaxis(matrices, 0, -1)
    table = jax.lax.fori_loop(jnp.int32(0), jnp.int32(order), eliminate, table)
    return jnp.moveaxis(table, -1, 0), True


@_safe_in_batches
def eigh(matrix: Array) -> tuple[Array, Array]:
    """Eigenvalues, ascending, and eigenvectors."""
    vectors, values = jax.lax.linalg.eigh(matrix.T, symmetrize_input=False)
    return values, vectors


def _jittered(matrix: Array) -> Array:
    """Changed by a rounding. XLA flushes tiny numbers to zero, and LAPACK's divide and conquer then
    gives NaN for a matrix whose rank is exactly low, such as a constant one."""
    if min(matrix.shape) <= _LEAF_ORDER:
        return matrix
    shares = epsilon(matrix.dtype) * noise(matrix.size, matrix.dtype)
    return matrix + matrix * shares.reshape(matrix.shape)


@_safe_in_batches
def svd(matrix: Array) -> tuple[Array, Array, Array]:
    left, values, right = jnp.linalg.svd(_jittered(matrix), full_matrices=False)
    return left, values, right


@_safe_in_batches
def singular_values(matrix: Array) -> Array:
    return jnp.linalg.svd(_jittered(matrix), compute_uv=False)


def solve_tiny(matrix: Array, rhs: Array) -> Array:
    """Gauss-Jordan on a positive definite system of order about ten.

    Unlike a LAPACK call it fuses into the surrounding loop and vectorizes over a batch.
    """
    table = jnp.column_stack([matrix, rhs])
    for k in range(len(rhs)):
        pivot, here = table[k] / table[k, k], (jnp.arange(len(rhs)) == k)[:, None]
        table = jnp.where(here, pivot[None], table - jnp.outer(table[:, k], pivot))
    return table[:, -1]
