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

Piece = tuple[Array, range]
"""A vector, and where it lies in a longer one."""

FLAT = "flat_vector"
"""The scope of these operations. On a mesh it tells `piecewise` to keep their parts apart."""


def spans(sizes: Iterable[int]) -> list[range]:
    """Consecutive ranges of these sizes."""
    return [range(*pair) for pair in itertools.pairwise(itertools.accumulate(sizes, initial=0))]


def cut(vector: Array, where: range) -> Array:
    """A slice of a vector. A scalar stands for a constant vector, and is returned as it is."""
    if not np.ndim(vector):
        return vector
    with jax.named_scope(FLAT):
        return vector[where.start : where.stop] if where else jnp.zeros(0, vector.dtype)


def head(vector: Array, size: int) -> Array:
    return cut(vector, range(size))


def split(vector: Array, size: int) -> tuple[Array, Array]:
    """The first `size` entries, and the rest."""
    return head(vector, size), cut(vector, range(size, len(vector)))


def join(*vectors: Array) -> Array:
    with jax.named_scope(FLAT):
        return jnp.concatenate([vector for vector in vectors if len(vector)] or vectors[:1])


def replaced(vector: Array, where: range, values: Array) -> Array:
    return join(head(vector, where.start), values, cut(vector, range(where.stop, len(vector))))


def pad(vector: Array, where: range, size: int) -> Array:
    """The vector of length `size` that is `vector` at `where` and zero elsewhere."""
    room = [(where.start, size - where.stop, 0)]
    with jax.named_scope(FLAT):
        return jax.lax.pad(vector, jnp.zeros((), vector.dtype), room)


def assemble(pieces: Iterable[Piece], size: int) -> Array:
    """The sum of the padded pieces. Those that tile are joined, as padding can be far slower."""
    sums: dict[range, Array] = {}
    for vector, where in pieces:
        sums[where] = sums[where] + vector if where in sums else vector
    terms = [sums.pop(range(size))] if range(size) in sums else []
    places = sorted(sums, key=lambda where: where.start)
    if places and places == spans(map(len, places)) and places[-1].stop == size:
        terms.append(join(*(sums[where] for where in places)))
    else:
        terms.extend(pad(sums[where], where, size) for where in places)
    return sum(terms[1:], terms[0])
