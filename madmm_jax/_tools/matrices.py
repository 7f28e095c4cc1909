"""Symmetric and Hermitian matrices, alone or stacked along leading axes."""

import jax
import jax.numpy as jnp
from jax import Array

from . import lapack
from .arrays import diagonal_of, epsilon


def is_square(shape: tuple[int, ...]) -> bool:
    return len(shape) >= 2 and shape[-1] == shape[-2] > 1


def symmetric_part(matrix: Array) -> Array:
    return (matrix + matrix.swapaxes(-1, -2).conj()) / 2


def is_symmetric(matrix: Array) -> Array:
    """To half the digits, which leaves room for the rounding of products."""
    defect = jnp.abs(matrix - symmetric_part(matrix))
    return jnp.max(defect) <= epsilon(matrix.dtype) ** 0.5 * jnp.max(jnp.abs(matrix))


def embedded(real: Array, imaginary: Array) -> Array:
    """The real matrix of twice the order that acts as `real + 1j * imaginary` does."""
    return jnp.block([[real, -imaginary], [imaginary, real]])


def is_positive_definite(matrix: Array) -> Array:
    """Whether all of a stack are."""
    real = embedded(matrix.real, matrix.imag) if jnp.iscomplexobj(matrix) else matrix
    factors = jax.lax.map(lapack.cholesky, real.reshape(-1, *real.shape[-2:]))
    return jnp.all(factors[:, -1, -1] > 0)


@jax.custom_jvp
def definite_inverse(matrix: Array) -> Array:
    """NaN unless the matrix is positive definite."""
    identity = jnp.eye(len(matrix), dtype=matrix.dtype)
    return symmetric_part(lapack.cholesky_solve(lapack.cholesky(matrix), identity))


@definite_inverse.defjvp
def _inverse_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    inverse = definite_inverse(*primals)
    return inverse, -inverse @ tangents[0] @ inverse


@jax.custom_jvp
def log_det(matrix: Array) -> Array:
    return 2 * jnp.sum(jnp.log(diagonal_of(lapack.cholesky(matrix))))


@log_det.defjvp
def _log_det_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    return log_det(*primals), jnp.vdot(definite_inverse(*primals), tangents[0])
