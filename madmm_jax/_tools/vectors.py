"""Cutting and joining flat vectors, some of which are empty.

Use these rather than slices and `concatenate`: XLA's simplifier fails on an empty slice of a
concatenation, and then drops the configuration of every LAPACK call in the program.
"""

import itertools
from collections.abc import Iterable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array


def spans(sizes: Iterable[int]) -> list[range]:
    """Consecutive ranges of these sizes."""
    return [range(*pair) for pair in itertools.pairwise(itertools.accumulate(sizes, initial=0))]


def cut(vector: Array, where: range) -> Array:
    """A slice of a vector. A scalar stands for a constant vector, and is returned as it is."""
    if not np.ndim(vector):
        return vector
    return vector[where.start : where.stop] if where else jnp.zeros(0, vector.dtype)


def head(vector: Array, size: int) -> Array:
    return cut(vector, range(size))


def split(vector: Array, size: int) -> tuple[Array, Array]:
    """The first `size` entries, and the rest."""
    return head(vector, size), cut(vector, range(size, len(vector)))


def join(*vectors: Array) -> Array:
    return jnp.concatenate([vector for vector in vectors if len(vector)] or vectors[:1])


def pad(vector: Array, where: range, size: int) -> Array:
    """The vector of length `size` that is `vector` at `where` and zero elsewhere."""
    return jax.lax.pad(vector, jnp.zeros((), vector.dtype), [(where.start, size - where.stop, 0)])
