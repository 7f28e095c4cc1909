"""The shape of a variable, and the passage between it and a flat real vector.

A complex array takes twice its size there: its real parts, and then its imaginary parts.
"""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from chex import ArrayTree
from jax import Array
from jax.typing import DTypeLike

from .vectors import cut, join, spans

_ARRAY = jax.tree.structure(0)

FEW_PLANES = 4
"""Up to so many slices along a first axis, such as an image's two differences, are kept apart."""


@dataclasses.dataclass(frozen=True)
class Space:
    """A pytree of arrays, without the numbers."""

    structure: Any
    shapes: tuple[tuple[int, ...], ...]
    complex_leaves: frozenset[int] = frozenset()
    """The positions in `shapes` of the arrays that are complex."""

    @staticmethod
    def array(*shape: int) -> "Space":
        return Space(_ARRAY, (shape,))

    @staticmethod
    def of(tree: ArrayTree) -> "Space":
        leaves, structure = jax.tree.flatten(tree)
        shapes = tuple(tuple(np.shape(leaf)) for leaf in leaves)
        marked = frozenset(i for i, leaf in enumerate(leaves) if is_complex(leaf))
        return Space(structure, shapes, marked)

    @staticmethod
    def product(spaces: "tuple[Space, ...]") -> "Space":
        return Space.of(tuple(space.abstract(np.float32) for space in spaces))

    @property
    def size(self) -> int:
        """The length of the flat vector."""
        return sum(map(math.prod, self.planar.shapes if self.complex_leaves else self.shapes))

    @property
    def entries(self) -> int:
        """How many numbers it has, with a complex number counted once."""
        return sum(map(math.prod, self.shapes))

    @property
    def is_array(self) -> bool:
        return bool(self.structure == _ARRAY)

    @property
    def is_complex(self) -> bool:
        return bool(self.complex_leaves)

    @property
    def planar(self) -> "Space":
        """The real space with the same flat vectors: complex arrays gain a first axis of two."""
        if not self.complex_leaves:
            return self
        shapes = ((2, *s) if i in self.complex_leaves else s for i, s in enumerate(self.shapes))
        return Space(self.structure, tuple(shapes))

    @property
    def as_real(self) -> "Space":
        return Space(self.structure, self.shapes) if self.complex_leaves else self

    @property
    def as_complex(self) -> "Space":
        return Space(self.structure, self.shapes, frozenset(range(len(self.shapes))))

    @property
    def leaf_spans(self) -> list[range]:
        """Where each array lies in the flat vector."""
        return spans(map(math.prod, self.planar.shapes))

    def abstract(self, dtype: DTypeLike) -> ArrayTree:
        """Shapes to trace with, in the precision of the real `dtype`."""
        leaves = (
            jax.ShapeDtypeStruct(shape, complex_type(dtype) if i in self.complex_leaves else dtype)
            for i, shape in enumerate(self.shapes)
        )
        return self.structure.unflatten(leaves)

    def unravel(self, vector: Array) -> ArrayTree:
        places = zip(self.leaf_spans, self.planar.shapes, strict=True)
        leaves = [cut(vector, span).reshape(shape) for span, shape in places]
        for i in self.complex_leaves:
            leaves[i] = jax.lax.complex(*leaves[i])
        return self.structure.unflatten(leaves)

    def __str__(self) -> str:
        return str(self.structure.unflatten(self.shapes)) + " (complex)" * self.is_complex


def is_complex(leaf: object) -> bool:
    return isinstance(leaf, complex) or getattr(getattr(leaf, "dtype", None), "kind", "") == "c"


def holds_complex(*trees: ArrayTree) -> bool:
    return any(map(is_complex, jax.tree.leaves(trees)))


def complex_type(dtype: DTypeLike) -> np.dtype:
    return np.promote_types(dtype, np.complex64)


def ravel(tree: ArrayTree) -> Array:
    parts = []
    for leaf in jax.tree.leaves(tree):
        parts += [jnp.real(leaf), jnp.imag(leaf)] if is_complex(leaf) else [leaf]
    return join(*map(jnp.ravel, parts))


def identities(space: Space, dtype: DTypeLike) -> Array:
    """The identity for each square matrix of a variable; ones elsewhere."""

    def one(shape: tuple[int, ...]) -> Array:
        square = len(shape) == 2 and shape[0] == shape[1]
        return jnp.eye(shape[0], dtype=dtype) if square else jnp.ones(shape, dtype)

    return ravel([one(shape) for shape in space.shapes])
