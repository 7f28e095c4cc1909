"""A small pytree as one vector of each dtype, since a call pays for each array it returns."""

import math
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .tree import Tree, static
from .vectors import cut, join

T = TypeVar("T")

_MOST_ENTRIES = 2_000  # of all its arrays; beyond, copying them costs as much as it saves


class Packed(Tree):
    vectors: dict[str, Array]
    structure: Any = static()
    kinds: tuple[tuple[tuple[int, ...], str], ...] = static()


def packed(tree: T) -> T | Packed:
    """The tree itself, if it is large."""
    leaves, structure = jax.tree.flatten(tree)
    if not leaves or sum(map(np.size, leaves)) > _MOST_ENTRIES:
        return tree
    arrays = list(map(jnp.asarray, leaves))
    kinds = tuple((x.shape, x.dtype.name) for x in arrays)
    names = sorted({name for _, name in kinds})  # JAX's cache needs one program in every process
    vectors = {name: join(*(x.ravel() for x in arrays if x.dtype.name == name)) for name in names}
    return Packed(vectors, structure, kinds)


def unpacked(tree: T | Packed) -> T:
    if not isinstance(tree, Packed):
        return tree
    ends, leaves = dict.fromkeys(tree.vectors, 0), []
    for shape, name in tree.kinds:
        where = range(ends[name], ends[name] + math.prod(shape))
        leaves.append(cut(tree.vectors[name], where).reshape(shape))
        ends[name] = where.stop
    return tree.structure.unflatten(leaves)
