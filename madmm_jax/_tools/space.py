"""The shape of a variable, and the passage between it and a flat vector."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from chex import ArrayTree
from jax import Array

from .vectors import cut, join

_ARRAY = jax.tree.structure(0)


@dataclasses.dataclass(frozen=True)
class Space:
    """A pytree of arrays, without the numbers."""

    structure: Any
    shapes: tuple[tuple[int, ...], ...]

    @staticmethod
    def array(*shape: int) -> "Space":
        return Space(_ARRAY, (shape,))

    @staticmethod
    def of(tree: Any) -> "Space":
        leaves, structure = jax.tree.flatten(tree)
        return Space(structure, tuple(tuple(np.shape(leaf)) for leaf in leaves))

    @staticmethod
    def product(spaces: "tuple[Space, ...]") -> "Space":
        return Space.of(tuple(space.abstract(np.float32) for space in spaces))

    @property
    def size(self) -> int:
        return sum(math.prod(shape) for shape in self.shapes)

    @property
    def is_array(self) -> bool:
        return bool(self.structure == _ARRAY)

    def abstract(self, dtype: Any) -> Any:
        return self.structure.unflatten(jax.ShapeDtypeStruct(s, dtype) for s in self.shapes)

    def unravel(self, vector: Array) -> Any:
        leaves, start = [], 0
        for shape in self.shapes:
            stop = start + math.prod(shape)
            leaves.append(cut(vector, range(start, stop)).reshape(shape))
            start = stop
        return self.structure.unflatten(leaves)

    def __str__(self) -> str:
        return str(self.structure.unflatten(self.shapes))


def ravel(tree: ArrayTree) -> Array:
    return join(*map(jnp.ravel, jax.tree.leaves(tree)))
