"""A product of tiny matrices. A batch of them is faster in vector arithmetic than in a library."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_batching import custom_vmap

from .batch import axes
from .lapack import SMALL_ORDER

_MOST_TERMS = 32  # in a sum that is written out; each adds to the time to compile (CPU)


def _by_library(matrix: Array, weights: Array) -> Array:
    return jnp.tensordot(matrix, weights[:, None] * matrix, (0, 0))


@custom_vmap
def weighted_gram(matrix: Array, weights: Array) -> Array:
    """`Mᵀ diag(weights) M`, with no derivative."""
    return _by_library(matrix, weights)


@weighted_gram.def_vmap
def _weighted_grams(size: int, batched: list[bool], M: Array, weights: Array) -> tuple[Array, bool]:
    rows, order = M.shape[-2:]
    if not batched[0] or not 0 < rows <= _MOST_TERMS or order > SMALL_ORDER:
        return jax.vmap(_by_library, axes(tuple(batched)))(M, weights), True
    weighted = jnp.broadcast_to(weights, (size, rows))[..., None] * M
    terms = [weighted[:, k, :, None] * M[:, k, None, :] for k in range(rows)]
    return sum(terms[1:], terms[0]), True
