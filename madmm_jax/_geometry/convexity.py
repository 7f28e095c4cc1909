"""Test the quadratic part of phi for convexity."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .._tools import lapack
from .._tools.arrays import by_precision, epsilon
from .._tools.reductions import peak
from ..operators._algebra import Placed, add, summands
from ..operators._base import Operator, Zero
from ..smooth._base import Term
from .spectrum import extremes

_FACTOR_LIMIT = 2_500  # order; above it the test is by Lanczos, and can miss a slight defect


def slack(dtype: Any) -> float:
    """Negative curvature up to this share of the diagonal is taken for rounding in the data."""
    return by_precision(dtype, 3e-5, 1e-3)


def is_convex(phi: Term, w: Array) -> Array:
    """False only if the terms that could be concave are not made up for by other quadratics."""
    if all(isinstance(matrix, Zero) for matrix in phi.unproven(w)) or "sampled" in phi.origins:
        return jnp.array(True)
    lower = phi.bounds(w, len(w)).lower
    return _is_semidefinite(lower if "given" not in phi.origins else add(*phi.unproven(w)), w.dtype)


def _is_semidefinite(matrix: Operator, dtype: Any) -> Array:
    spans = {term.rows if isinstance(term, Placed) else None for term in summands(matrix)}
    if len(spans) == 1 and (span := spans.pop()) is not None:
        matrix = matrix.window(span, span)
    size, diagonal = matrix.shape[0], matrix.diagonal(dtype)
    rounding = 1e3 * epsilon(dtype) * peak(diagonal) + jnp.finfo(dtype).tiny ** 0.5
    if matrix.is_diagonal:
        return jnp.all(diagonal >= -rounding)
    stored = matrix.stored
    if stored is not None and size <= (_FACTOR_LIMIT if stored >= size**2 / 4 else 1_000):
        return _has_cholesky(matrix, jnp.abs(diagonal) + rounding / slack(dtype))
    least, _ = extremes(matrix, jnp.abs(diagonal) + rounding / slack(dtype), steps=60)
    return (least >= -slack(dtype)) & jnp.all(diagonal >= -rounding)


def _has_cholesky(matrix: Operator, diagonal: Array) -> Array:
    scale, own = jax.lax.rsqrt(diagonal), diagonal.dtype

    def factors(shift: float, dtype: Any) -> Array:
        scaled = (scale[:, None] * matrix.dense(own) * scale[None]).astype(dtype)
        return jnp.isfinite(
            lapack.cholesky(scaled + shift * jnp.eye(len(scale), dtype=dtype))[-1, -1]
        )

    if len(scale) < 400 or own == jnp.float32:
        return factors(slack(own), own)
    # Single precision takes half the time, and nearly always suffices to say yes.
    quick = factors(slack(own) / 2, jnp.float32)
    return jax.lax.cond(quick, lambda: quick, lambda: factors(slack(own), own))
