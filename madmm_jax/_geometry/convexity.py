"""Test the quadratic part of phi for convexity."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from .._tools import lapack
from .._tools.arrays import by_precision, epsilon
from .._tools.batch import only_if
from .._tools.reductions import every, peak
from ..operators._algebra import Placed, add, summands
from ..operators._base import Operator, Zero
from ..smooth._base import Term
from .spectrum import extremes

_FACTOR_LIMIT = 2_500  # order; above it the test is by Lanczos, and can miss a slight defect
_SPARSE_LIMIT = 1_000  # the same, for a sparse matrix
_LANCZOS_STEPS = 60


def slack(dtype: DTypeLike) -> float:
    """Negative curvature up to this share of the diagonal is taken for rounding in the data."""
    return by_precision(dtype, 3e-5, 1e-3)


def is_convex(phi: Term, w: Array, rounded_to: np.dtype) -> Array:
    """False only if the terms that could be concave are not made up for by other quadratics."""
    if all(isinstance(matrix, Zero) for matrix in phi.unproven(w)) or "sampled" in phi.origins:
        return jnp.array(True)
    lower = phi.bounds(w, len(w)).lower
    matrix = lower if "given" not in phi.origins else add(*phi.unproven(w))
    return _is_semidefinite(matrix, w.dtype, rounded_to)


def _is_semidefinite(matrix: Operator, dtype: np.dtype, rounded_to: np.dtype) -> Array:
    spans = {term.rows if isinstance(term, Placed) else None for term in summands(matrix)}
    if len(spans) == 1 and (span := spans.pop()) is not None:
        matrix = matrix.window(span, span)
    size, diagonal, share = matrix.shape[0], matrix.diagonal(dtype), slack(rounded_to)
    rounding = 1e3 * epsilon(rounded_to) * peak(diagonal) + jnp.finfo(dtype).tiny ** 0.5
    if matrix.is_diagonal:
        return every(diagonal >= -rounding)
    gauge = jnp.abs(diagonal) + rounding / share
    stored = matrix.stored
    if stored is not None and size <= (_FACTOR_LIMIT if stored >= size**2 / 4 else _SPARSE_LIMIT):
        return _has_cholesky(matrix, gauge, share)
    least, _ = extremes(matrix, gauge, steps=_LANCZOS_STEPS)
    return (least >= -share) & every(diagonal >= -rounding)


def _has_cholesky(matrix: Operator, diagonal: Array, share: float) -> Array:
    """Whether `matrix + share * diag(diagonal)` is definite."""
    scale, own = jax.lax.rsqrt(diagonal), diagonal.dtype

    def factors(shift: float, dtype: np.dtype) -> Array:
        scaled = (scale[:, None] * matrix.dense(own) * scale[None]).astype(dtype)
        shifted = scaled + shift * jnp.eye(len(scale), dtype=dtype)
        small = len(scale) <= lapack.SMALL_ORDER
        return jnp.isfinite((lapack.inverse_root if small else lapack.cholesky)(shifted)[-1, -1])

    if len(scale) < 400 or own == jnp.float32:
        return factors(share, own)
    # Single precision takes half the time, and nearly always suffices to say yes.
    quick = factors(share / 2, np.dtype(np.float32))
    return only_if(~quick, lambda _: factors(share, own), quick)
