"""A long flat vector, held as the arrays that were joined to make it.

To join sharded arrays, or to flatten a tiled one, XLA gathers them on every device. So on a mesh
the solver's flat vectors are only a notation, and `piecewise` runs it on their pieces.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import TypeAlias, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from .arrays import array_module
from .tree import Tree, map_nodes, static
from .vectors import FLAT, spans

T = TypeVar("T")
Shape: TypeAlias = tuple[int, ...]
Layout: TypeAlias = tuple[Shape, ...]
"""The shapes of the pieces, in order."""


class InPieces(Tree):
    """The vector lies along the last axis. Any axes before that lead each piece too."""

    arrays: tuple[Array, ...]
    layout: Layout = static()

    @property
    def lead(self) -> Shape:
        return self.arrays[0].shape[: self.arrays[0].ndim - len(self.layout[0])]

    @property
    def shape(self) -> Shape:
        return *self.lead, sum(map(math.prod, self.layout))

    def whole(self) -> Array:
        flat = [array.reshape(*self.lead, -1) for array in self.arrays]
        with jax.named_scope(FLAT):
            return array_module(*flat).concatenate(flat, axis=-1)

    def cut(self, where: range) -> "InPieces":
        overlaps = zip(self.arrays, _overlaps(self.layout, where), strict=True)
        with jax.named_scope(FLAT):
            parts = [_part(array, shape, own) for array, (shape, own) in overlaps if own]
        return InPieces(tuple(parts), tuple(part.shape[len(self.lead) :] for part in parts))

    def taken(self, where: range, shape: Shape) -> Array:
        """Those entries as one array. Planes are stacked, which needs no exchange."""
        parts, lead = self.cut(where), self.lead
        if len(parts.arrays) == 1:
            return parts.arrays[0].reshape(*lead, *shape)
        if any(math.prod(own) % math.prod(shape[1:]) for own in parts.layout):
            return parts.whole().reshape(*lead, *shape)
        return jnp.concatenate([x.reshape(*lead, -1, *shape[1:]) for x in parts.arrays], len(lead))


class Filled(Tree):
    """A vector of equal entries, which fits any layout."""

    value: Array
    length: int = static()

    @property
    def shape(self) -> Shape:
        return *self.value.shape, self.length

    def whole(self) -> Array:
        return self.taken(range(self.length), (self.length,))

    def cut(self, where: range) -> "Filled":
        return Filled(self.value, len(where))

    def taken(self, where: range, shape: Shape) -> Array:
        lead = self.value.shape
        return jax.lax.broadcast_in_dim(self.value, (*lead, *shape), tuple(range(len(lead))))


Vector: TypeAlias = InPieces | Filled | Array


def as_vector(value: Vector) -> InPieces | Filled:
    return (
        value if isinstance(value, InPieces | Filled) else InPieces((value,), (value.shape[-1:],))
    )


def whole(value: Vector) -> Array:
    return value.whole() if isinstance(value, InPieces | Filled) else value


def joined(tree: T) -> T:
    """With one array in place of each `InPieces`."""
    return map_nodes(InPieces.whole, tree, InPieces)


def laid_out(value: Vector, layout: Layout) -> InPieces:
    places = zip(spans(map(math.prod, layout)), layout, strict=True)
    return InPieces(tuple(as_vector(value).taken(where, shape) for where, shape in places), layout)


def layout_of(value: Vector) -> Layout:
    return value.layout if isinstance(value, InPieces) else (value.shape[-1:],)


def finest(layouts: Sequence[Layout]) -> Layout:
    """It cuts wherever one of them does, and gives each piece the most axes that one has."""
    return tuple(max(shapes, key=len) for shapes in _shapes_between_cuts(layouts))


def agreed(layouts: Sequence[Layout]) -> Layout | None:
    """The finest of them, if the others only leave out some of its cuts and shapes."""
    between = _shapes_between_cuts(layouts)
    differ = any(len({shape for shape in shapes if len(shape) > 1}) > 1 for shapes in between)
    return None if differ or (layout := finest(layouts)) not in layouts else layout


def _shapes_between_cuts(layouts: Sequence[Layout]) -> Iterator[list[Shape]]:
    ends = {end for layout in layouts for end in itertools.accumulate(map(math.prod, layout))}
    for start, stop in itertools.pairwise([0, *sorted(ends)]):
        parts = (pair for layout in layouts for pair in _overlaps(layout, range(start, stop)))
        yield [_shape_of_part(shape, own) for shape, own in parts if own]


def _overlaps(layout: Layout, where: range) -> Iterator[tuple[Shape, range]]:
    """For each piece, which of its own entries lie there."""
    for shape, own in zip(layout, spans(map(math.prod, layout)), strict=True):
        yield shape, range(max(where.start - own.start, 0), min(where.stop, own.stop) - own.start)


def _within_a_plane(shape: Shape, where: range) -> tuple[int, range] | None:
    size = math.prod(shape[1:])
    index, start = divmod(where.start, size)
    fits = len(shape) > 1 and start + len(where) <= size
    return (index, range(start, start + len(where))) if fits else None


def _shape_of_part(shape: Shape, where: range) -> Shape:
    size = math.prod(shape[1:])
    if (plane := _within_a_plane(shape, where)) is not None:
        return _shape_of_part(shape[1:], plane[1])
    is_aligned = not where.start % size and not where.stop % size
    return (len(where) // size, *shape[1:]) if is_aligned else (len(where),)


def _part(array: Array, shape: Shape, where: range) -> Array:
    axis, own = array.ndim - len(shape), _shape_of_part(shape, where)
    if own == shape:
        return array
    if (plane := _within_a_plane(shape, where)) is not None:
        return _part(jax.lax.index_in_dim(array, plane[0], axis, False), shape[1:], plane[1])
    size = math.prod(own[1:])
    rows = array.reshape(*array.shape[:axis], -1, *own[1:])
    return jax.lax.slice_in_dim(rows, where.start // size, where.stop // size, axis=axis)
