"""Sparse matrices, multiplied by padded rows: on a CPU, several times faster than `BCOO`."""

import weakref
from collections.abc import Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from chex import ArrayTree
from jax import Array
from jax.typing import DTypeLike

from .._tools.aliases import Indices
from .._tools.tree import Tree, is_traced, static
from ._base import Entries, Operator

_SCATTER_COST = 4  # of an entry that does not fit its padded row, relative to one that does (CPU)
_CHUNKS_FROM = 30_000  # entries; for fewer, the longer compilation of chunks is not repaid (CPU)
_WIDEST_CHUNK = 8  # wider ones are no faster, and waste more on padding (CPU)

_arranged: dict[Hashable, tuple[Indices, "Sparse"]] = {}
"""The patterns of living `BCOO`s, which cannot change, and which entries are no padding."""


class Rows(Tree):
    """Each row's first entries in a table of fixed width, and the others in a list.

    `slots` and `spill` index the matrix's values; one past their end stands for padding.
    """

    slots: Indices
    columns: Indices
    spill: Indices
    spill_rows: Indices
    spill_columns: Indices

    @staticmethod
    def arrange(rows: Indices, columns: Indices, height: int) -> "Rows":
        count = len(rows)
        if is_traced(rows, columns):
            empty = np.zeros((0, height), np.int32)
            return Rows(empty, empty, np.arange(count, dtype=np.int32), rows, columns)
        order = np.argsort(rows, kind="stable").astype(np.int32)
        lengths = np.bincount(rows, minlength=height)
        rank = np.arange(count) - np.repeat(np.cumsum(lengths) - lengths, lengths)
        # One more layer of the table pays as long as enough rows reach it.
        width = int(np.sum(np.bincount(rank) * _SCATTER_COST >= height))
        fits, spill = order[rank < width], order[rank >= width]
        slots = np.full((width, height), count, np.int32)
        slots[rank[rank < width], rows[fits]] = fits
        table = np.append(columns, np.int32(0))[slots]
        return Rows(slots, table, spill, rows[spill], columns[spill])

    def pack(self, values: Array) -> tuple[Array, Array]:
        padded = jnp.append(values, jnp.zeros(1, values.dtype))
        return _gather(padded, self.slots), _gather(padded, self.spill)

    def multiply(self, packed: tuple[Array, Array], x: Array) -> Array:
        table, spill = packed
        product = jnp.sum(table * _gather(x, self.columns), axis=0)
        spilled = spill * _gather(x, self.spill_columns)
        return product.at[self.spill_rows].add(spilled, mode="promise_in_bounds")


class Chunks(Tree):
    """Rows cut into chunks of one width, which suits rows of very different lengths.

    Each place in a chunk has vectors of its own. XLA then adds a chunk's products in one pass,
    which is several times faster than its reduction over a table.
    """

    slots: tuple[Indices, ...]
    columns: tuple[Indices, ...]
    owners: Indices | None
    """The row of each chunk; None if each row is one chunk."""
    height: int = static()

    @staticmethod
    def arrange(rows: np.ndarray, columns: np.ndarray, height: int) -> "Chunks":
        count = len(rows)
        numbers = np.arange(count + 1, dtype=np.int32)
        # With one entry in each column, SciPy's conversion is a counting sort by rows.
        by_row = scipy.sparse.csc_array((columns, rows, numbers), (height, count)).tocsr()
        lengths = np.diff(by_row.indptr)
        width, is_table = _cheapest_width(lengths)
        counts = np.ones_like(lengths) if is_table else -(-lengths // width)
        padding = width * counts - lengths
        places = numbers[:-1] + np.repeat(np.cumsum(padding) - padding, lengths)

        def layers(values: np.ndarray, fill: int) -> tuple[np.ndarray, ...]:
            padded = np.full(count + padding.sum(), fill, np.uint32)
            padded[places] = values
            return tuple(padded[k::width].copy() for k in range(width))

        owners = None if is_table else np.repeat(np.arange(height, dtype=np.uint32), counts)
        return Chunks(layers(by_row.indices, count), layers(by_row.data, 0), owners, height)

    def pack(self, values: Array) -> tuple[Array, ...]:
        padded = jnp.append(values, jnp.zeros(1, values.dtype))
        return tuple(_gather(padded, slots) for slots in self.slots)

    def multiply(self, packed: tuple[Array, ...], x: Array) -> Array:
        first, *others = (a * _gather(x, j) for a, j in zip(packed, self.columns, strict=True))
        sums = sum(others, first)
        if self.owners is None:
            return sums
        rows = jnp.zeros(self.height, sums.dtype).at[self.owners]
        return rows.add(sums, indices_are_sorted=True, mode="promise_in_bounds")


def _cheapest_width(lengths: np.ndarray) -> tuple[int, bool]:
    """The width of the chunks, and whether each row is then one chunk, with no sums to scatter."""
    frequencies = np.bincount(lengths)
    longest, sizes = len(frequencies) - 1, np.arange(len(frequencies))
    costs: dict[tuple[int, bool], int] = {
        (width, False): (width + _SCATTER_COST) * int(frequencies @ -(-sizes // width))
        for width in range(1, _WIDEST_CHUNK + 1)
    }
    if longest <= _WIDEST_CHUNK:
        costs[longest, True] = longest * len(lengths)
    return min(costs, key=costs.__getitem__)


def _gather(x: Array, index: Indices) -> Array:
    if not index.size:
        return jnp.zeros(index.shape, x.dtype)
    return jnp.asarray(x).at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


class Sparse(Operator):
    values: ArrayTree
    rows: Indices
    columns: Indices
    by_row: Rows | Chunks
    by_column: Rows | Chunks
    size: tuple[int, int] = static()
    packed: Any = None

    has_entries = True

    @staticmethod
    def of(values: ArrayTree, rows: Indices, columns: Indices, shape: tuple[int, int]) -> "Sparse":
        arrange: Any = Rows.arrange
        if not is_traced(rows, columns):
            rows, columns = np.asarray(rows, np.int32), np.asarray(columns, np.int32)
            arrange = Chunks.arrange if len(rows) >= _CHUNKS_FROM else arrange
        by_row, by_column = arrange(rows, columns, shape[0]), arrange(columns, rows, shape[1])
        return Sparse(values, rows, columns, by_row, by_column, (int(shape[0]), int(shape[1])))

    @staticmethod
    def of_padded(
        values: ArrayTree, indices: Indices, shape: tuple[int, int], transposed: bool = False
    ) -> "Sparse":
        """From the arrays of a `BCOO`, which pads with indices that are out of range."""
        key = id(indices), tuple(shape), transposed
        if (found := _arranged.get(key)) is None:
            xp: Any = jnp if is_traced(indices) else np
            rows, columns = xp.asarray(indices).T[:: -1 if transposed else 1]
            real = (rows < shape[0]) & (columns < shape[1])
            places = xp.where(real, rows, 0), xp.where(real, columns, 0)
            found = real, Sparse.of(None, *places, shape)
            if isinstance(indices, Array) and not is_traced(indices):
                _arranged[key] = found
                weakref.finalize(indices, _arranged.pop, key, None)
        return found[1]._replace(values=jnp.where(found[0], values, 0))

    @property
    def shape(self) -> tuple[int, int]:
        return self.size

    @property
    def stored(self) -> int:
        return len(self.values)

    def ready(self) -> "Sparse":
        if self.packed is not None:
            return self
        packed = self.by_row.pack(self.values), self.by_column.pack(self.values)
        return self._replace(packed=packed)

    def mv(self, x: Array) -> Array:
        return self.by_row.multiply(self.ready().packed[0], x)

    def rmv(self, y: Array) -> Array:
        return self.by_column.multiply(self.ready().packed[1], y)

    def entries(self) -> Entries:
        return self.rows, self.columns, self.values

    def diagonal(self, dtype: DTypeLike) -> Array:
        on_diagonal = jnp.where(self.rows == self.columns, self.values, 0)
        return jnp.zeros(self.size[0], dtype).at[self.rows].add(on_diagonal)

    def squared(self, dtype: DTypeLike) -> Operator:
        values, packed = jax.tree.map(jnp.square, (self.values, self.ready().packed))
        return self._replace(values=values, packed=packed)
