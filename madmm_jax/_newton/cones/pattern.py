"""What the host works out once from the pattern of a cone program's sparse matrix.

A compiled solve sees the pattern only as arrays of numbers, so it cannot size anything by it.
"""

import numpy as np
from jax import Array

from ..._tools.aliases import Indices
from ..._tools.tree import Tree, static
from ..._tools.vectors import spans
from ...operators._sparse import Sparse
from ...prox._cone_product import ConeProduct, PsdCones
from . import tuning


class SchurLayout(Tree):
    """The constraint matrices of a group of semidefinite cones, sorted into light and heavy.

    A piece is the part of one column of A that lies in one cone. Each cone's light pieces fill a
    table of entries, and its heavy ones are written out as matrices. Slots count the group's
    entries; one past their end is padding.
    """

    light_slots: Indices
    """Of shape (cones, entries of a piece, light pieces), as are the next two."""
    light_rows: Array
    light_columns: Array
    heavy_slots: Indices
    heavy_places: Indices
    """Where they go in a flat array of shape (cones, heavy pieces, packed entries)."""
    variables: Indices
    """The column of each cone's light pieces, then of its heavy ones."""


class GroupedSparse(Sparse):
    """A sparse matrix whose entries are in order of their rows, which lie in groups of cones."""

    counts: tuple[int, ...] = static(default=())
    """The entries in each group."""
    layouts: tuple[SchurLayout | None, ...] = ()
    """For each group; None unless it is semidefinite and its Schur complement fits in memory."""


def grouped(rows: np.ndarray, columns: np.ndarray, width: int, cone: ConeProduct) -> GroupedSparse:
    """The matrix with this pattern, which is sorted by row and has no repeats, and no values."""
    counts, layouts = [], []
    for group, at in zip(cone.groups, spans(cone.sizes), strict=True):
        first, last = np.searchsorted(rows, [at.start, at.stop])
        counts.append(int(last - first))
        own = rows[first:last] - at.start, columns[first:last]
        semidefinite = isinstance(group, PsdCones)
        layouts.append(_layout(group, len(at), *own, width) if semidefinite else None)  # type: ignore[arg-type]
    plain = Sparse.of(np.zeros(len(rows)), rows, columns, (sum(cone.sizes), width))
    return GroupedSparse(**vars(plain), counts=tuple(counts), layouts=tuple(layouts))


def _ranks(labels: np.ndarray) -> np.ndarray:
    """For sorted labels, how many equal ones come before each."""
    return np.arange(len(labels)) - np.searchsorted(labels, labels)


def _most(cones: np.ndarray) -> int:
    return int(np.bincount(cones, minlength=1).max())


def _light_limit(cones: np.ndarray, lengths: np.ndarray, order: int, count: int) -> int | None:
    """The most entries that a light piece may have, for the cheapest Schur complement."""
    costs = {}
    for limit in [0, *np.unique(lengths).tolist()]:
        entries = limit * _most(cones[lengths <= limit])
        heavy = _most(cones[lengths > limit])
        if count * max(entries**2, heavy * max(order**2, entries, heavy)) <= tuning.most_numbers:
            products = (8 if limit else 4) * order + heavy + tuning.pass_cost
            pairs = entries * (entries + heavy)
            costs[limit] = tuning.pair_cost * pairs + heavy * order**2 * products
    return min(costs, key=costs.__getitem__, default=None)


def _layout(
    group: PsdCones, size: int, rows: np.ndarray, columns: np.ndarray, width: int
) -> SchurLayout | None:
    i, j = group.triangle
    count = size // len(i)
    cone, packed = np.divmod(rows.astype(np.int64), len(i))
    slots = np.argsort(cone * width + columns, kind="stable")
    keys, piece, lengths = np.unique(
        (cone * width + columns)[slots], return_inverse=True, return_counts=True
    )
    cones, variables = np.divmod(keys, width)
    limit = _light_limit(cones, lengths, group.order, count)
    if limit is None:
        return None

    light = lengths <= limit
    lights, heavies = _most(cones[light]), _most(cones[~light])
    position = np.zeros(len(keys), np.int64)
    position[light], position[~light] = _ranks(cones[light]), _ranks(cones[~light])
    table = np.zeros((count, lights + heavies), np.int32)
    table[cones, np.where(light, position, lights + position)] = variables

    in_table = light[piece]
    light_slots = np.full((count, limit, lights), len(rows), np.int32)
    cell = cones[piece], _ranks(piece), position[piece]
    light_slots[tuple(index[in_table] for index in cell)] = slots[in_table]
    entry = np.append(packed, 0)[light_slots]
    places = (cones[piece] * heavies + position[piece]) * len(i) + packed[slots]
    heavy_slots, heavy_places = (x[~in_table].astype(np.int32) for x in (slots, places))
    return SchurLayout(light_slots, i[entry], j[entry], heavy_slots, heavy_places, table)
