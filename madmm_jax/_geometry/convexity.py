"""Test the quadratic part of phi for convexity."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._tools import lapack
from .._tools.arrays import epsilon
from .._tools.batch import only_if
from .._tools.reductions import every, inf_norm
from .._tools.vectors import join
from ..operators._algebra import Placed, add, summands
from ..operators._base import Operator, ZeroMap
from ..operators._products import Sandwich, gram_terms
from ..smooth._base import Term, zero_square
from . import tuning
from .spectrum import extremes


def is_convex(phi: Term, w: Array, rounded_to: np.dtype) -> Array:
    """False only if the sum of the terms' least Hessians is indefinite."""
    unproven = add(zero_square(len(w)), *phi.unproven(w))
    if isinstance(unproven, ZeroMap) or "sampled" in phi.origins:
        return jnp.array(True)
    matrix = unproven
    if "given" not in phi.origins:
        lower = [m for term in phi.summands() if not term.is_quadratic for m in term.unproven(w)]
        matrix = add(phi.bounds(w, len(w)).Q, *lower)
    test = functools.partial(_is_semidefinite, matrix, w.dtype, rounded_to)
    weights = [getattr(term, "middle", term) for term in gram_terms(unproven)]
    if matrix.is_diagonal or not all(map(_is_weighted_squares, gram_terms(unproven))):
        return test()
    evident = every(join(*(weight.diagonal(w.dtype) for weight in weights)) >= 0)
    return only_if(~evident, lambda _: test(), evident)


def _is_weighted_squares(term: Operator) -> bool:
    return term.is_diagonal or (isinstance(term, Sandwich) and term.is_gram)


def _is_semidefinite(matrix: Operator, dtype: np.dtype, rounded_to: np.dtype) -> Array:
    spans = {term.rows if isinstance(term, Placed) else None for term in summands(matrix)}
    if len(spans) == 1 and (span := spans.pop()) is not None:
        matrix = matrix.window(span, span)
    diagonal, share = matrix.diagonal(dtype), tuning.concave_rounding(rounded_to)
    rounding = tuning.diagonal_roundings * epsilon(rounded_to) * inf_norm(diagonal)
    rounding += jnp.finfo(dtype).tiny ** 0.5
    if matrix.is_diagonal:
        return every(diagonal >= -rounding)
    scale = jnp.abs(diagonal) + rounding / share
    most = tuning.most_factored if matrix.is_full else tuning.most_factored_sparse
    if matrix.stored is not None and len(diagonal) <= most:
        return _has_cholesky(matrix, scale, share)
    least, _ = extremes(matrix, scale, steps=tuning.convexity_steps)
    return (least >= -share) & every(diagonal >= -rounding)


def _has_cholesky(matrix: Operator, diagonal: Array, share: float) -> Array:
    """Whether `matrix + share * diag(diagonal)` is definite."""
    scale, own = jax.lax.rsqrt(diagonal), diagonal.dtype

    def factors(shift: float, dtype: np.dtype) -> Array:
        scaled = (scale[:, None] * matrix.dense(own) * scale[None]).astype(dtype)
        shifted = scaled + shift * jnp.eye(len(scale), dtype=dtype)
        small = len(scale) <= lapack.SMALL_ORDER
        return jnp.isfinite((lapack.inverse_root if small else lapack.cholesky)(shifted)[-1, -1])

    if len(scale) < tuning.single_first or own == jnp.float32:
        return factors(share, own)
    # Single precision takes half the time, and nearly always suffices to say yes.
    quick = factors(share / 2, np.dtype(np.float32))
    return only_if(~quick, lambda _: factors(share, own), quick)
