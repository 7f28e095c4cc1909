"""Sparse matrices, multiplied by padded rows: on a CPU, several times faster than `BCOO`."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from chex import ArrayTree
from jax import Array
from jax.typing import DTypeLike

from .._tools.aliases import Indices
from .._tools.tree import Tree, is_traced, static
from ._base import Entries, Operator

_SCATTER_COST = 4  # of an entry that does not fit its padded row, relative to one that does (CPU)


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


def _gather(x: Array, index: Indices) -> Array:
    if not index.size:
        return jnp.zeros(index.shape, x.dtype)
    return jnp.asarray(x).at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


class Sparse(Operator):
    values: ArrayTree
    rows: Indices
    columns: Indices
    by_row: Rows
    by_column: Rows
    size: tuple[int, int] = static()
    packed: Any = None

    has_entries = True

    @staticmethod
    def of(values: ArrayTree, rows: Indices, columns: Indices, shape: tuple[int, int]) -> "Sparse":
        if not is_traced(rows, columns):
            rows, columns = np.asarray(rows, np.int32), np.asarray(columns, np.int32)
        by_row = Rows.arrange(rows, columns, shape[0])
        by_column = Rows.arrange(columns, rows, shape[1])
        return Sparse(values, rows, columns, by_row, by_column, (int(shape[0]), int(shape[1])))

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
        return self._replace(values=self.values**2, packed=None).ready()
