"""Dense factorizations that are safe under `vmap`. They have no derivatives of their own.

Symmetric matrices go to LAPACK transposed: that is its own order, and spares a copy.
"""

import jax
import jax.numpy as jnp
from jax import Array

from .batch import unbatched_on_cpu


@unbatched_on_cpu
def cholesky(matrix: Array) -> Array:
    """The lower factor; NaN if the matrix is not positive definite."""
    return jax.lax.linalg.cholesky(matrix.T, symmetrize_input=False)


@unbatched_on_cpu
def cholesky_solve(factor: Array, rhs: Array) -> Array:
    return jax.scipy.linalg.cho_solve((factor, True), rhs)


@unbatched_on_cpu
def invert_lower(factor: Array) -> Array:
    identity = jnp.eye(len(factor), dtype=factor.dtype)
    return jax.scipy.linalg.solve_triangular(factor, identity, lower=True)


@unbatched_on_cpu
def eigh(matrix: Array) -> tuple[Array, Array]:
    """Eigenvalues, ascending, and eigenvectors."""
    vectors, values = jax.lax.linalg.eigh(matrix.T, symmetrize_input=False)
    return values, vectors


@unbatched_on_cpu
def svd(matrix: Array) -> tuple[Array, Array, Array]:
    left, values, right = jnp.linalg.svd(matrix, full_matrices=False)
    return left, values, right


def solve_tiny(matrix: Array, rhs: Array) -> Array:
    """Gauss-Jordan on a positive definite system of order about ten.

    Unlike a LAPACK call it fuses into the surrounding loop and vectorizes over a batch.
    """
    table = jnp.column_stack([matrix, rhs])
    for k in range(len(rhs)):
        pivot, here = table[k] / table[k, k], (jnp.arange(len(rhs)) == k)[:, None]
        table = jnp.where(here, pivot[None], table - jnp.outer(table[:, k], pivot))
    return table[:, -1]
