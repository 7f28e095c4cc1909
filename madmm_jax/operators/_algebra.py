"""Sums, block matrices and products of operators, which keep the structure of their parts."""

import functools
import operator
from collections.abc import Iterable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .._tools.space import Space
from .._tools.tree import static
from .._tools.vectors import cut, pad, spans
from ._base import Entries, Operator, Wrapper, Zero
from ._matrices import Dense, Diagonal


def _total(arrays: Iterable[Array]) -> Array:
    return functools.reduce(operator.add, arrays)


def _stored(parts: Iterable[Operator]) -> int | None:
    counts = [part.stored for part in parts]
    return None if None in counts else sum(count or 0 for count in counts)


def _common_grid(parts: Iterable[Operator]) -> tuple[int, ...] | None:
    grids = {part.grid for part in parts} - {()}
    return None if len(grids) > 1 else next(iter(grids), ())


class Sum(Operator):
    terms: tuple[Operator, ...]

    @property
    def shape(self) -> tuple[int, int]:
        return self.terms[0].shape

    @property
    def stored(self) -> int | None:
        return _stored(self.terms)

    @property
    def has_entries(self) -> bool:
        return all(term.has_entries for term in self.terms)

    @property
    def is_diagonal(self) -> bool:
        return all(term.is_diagonal for term in self.terms)

    @property
    def grid(self) -> tuple[int, ...] | None:
        return _common_grid(self.terms)

    def mv(self, x: Array) -> Array:
        return _total(term.mv(x) for term in self.terms)

    def rmv(self, y: Array) -> Array:
        return _total(term.rmv(y) for term in self.terms)

    def __mul__(self, factor: Any) -> Operator:
        return add(*(term * factor for term in self.terms))

    def entries(self) -> Entries:
        rows, columns, values = zip(*(term.entries() for term in self.terms), strict=True)
        return jnp.concatenate(rows), jnp.concatenate(columns), jnp.concatenate(values)

    def dense(self, dtype: Any) -> Array:
        return _total(term.dense(dtype) for term in self.terms)

    def diagonal(self, dtype: Any) -> Array:
        return _total(term.diagonal(dtype) for term in self.terms)

    def squared(self, dtype: Any) -> Operator:
        """Exact where the terms do not overlap, as in a block matrix."""
        return add(*(term.squared(dtype) for term in self.terms))

    def _window(self, rows: range, columns: range) -> Operator:
        return add(*(term.window(rows, columns) for term in self.terms))

    def ready(self) -> Operator:
        return self._replace(terms=tuple(term.ready() for term in self.terms))


def summands(total: Operator) -> tuple[Operator, ...]:
    return total.terms if isinstance(total, Sum) else (total,)


def add(*operators: Operator) -> Operator:
    terms = [term for op in operators for term in summands(op) if not isinstance(term, Zero)]
    return Sum(tuple(terms)) if len(terms) > 1 else (terms or operators)[0]


class Placed(Wrapper):
    """An operator as one block of a larger one that is otherwise zero."""

    rows: range = static()
    columns: range = static()
    size: tuple[int, int] = static()

    @property
    def shape(self) -> tuple[int, int]:
        return self.size

    @property
    def is_diagonal(self) -> bool:
        return self.inner.is_diagonal and self.rows == self.columns

    @property
    def grid(self) -> tuple[int, ...] | None:
        return self.inner.grid if len(self.columns) == self.size[1] else None

    def mv(self, x: Array) -> Array:
        return pad(self.inner.mv(cut(x, self.columns)), self.rows, self.size[0])

    def rmv(self, y: Array) -> Array:
        return pad(self.inner.rmv(cut(y, self.rows)), self.columns, self.size[1])

    def __mul__(self, factor: Any) -> Operator:
        return self._replace(inner=self.inner * factor)

    def entries(self) -> Entries:
        rows, columns, values = self.inner.entries()
        return rows + self.rows.start, columns + self.columns.start, values

    def dense(self, dtype: Any) -> Array:
        spans = zip((self.rows, self.columns), self.size, strict=True)
        return jnp.pad(self.inner.dense(dtype), [(s.start, size - s.stop) for s, size in spans])

    def diagonal(self, dtype: Any) -> Array:
        if self.rows != self.columns:
            return jnp.zeros(self.size[0], dtype)
        return pad(self.inner.diagonal(dtype), self.rows, self.size[0])

    def squared(self, dtype: Any) -> Operator:
        return self._replace(inner=self.inner.squared(dtype))

    def _window(self, rows: range, columns: range) -> Operator:
        own_rows, new_rows = _overlap(self.rows, rows)
        own_columns, new_columns = _overlap(self.columns, columns)
        block = self.inner.window(own_rows, own_columns)
        return place(block, new_rows, new_columns, (len(rows), len(columns)))


def _overlap(first: range, second: range) -> tuple[range, range]:
    """The intersection, counted from the start of each."""
    start, stop = max(first.start, second.start), min(first.stop, second.stop)
    return (
        range(start - first.start, stop - first.start),
        range(start - second.start, stop - second.start),
    )


def place(block: Operator, rows: range, columns: range, shape: tuple[int, int]) -> Operator:
    if isinstance(block, Zero):
        return Zero(shape)
    return block if block.shape == shape else Placed(block, rows, columns, shape)


def side_by_side(blocks: Sequence[Operator]) -> Operator:
    columns = spans(block.shape[1] for block in blocks)
    shape = blocks[0].shape[0], columns[-1].stop
    placed = zip(blocks, columns, strict=True)
    return add(*(place(block, range(shape[0]), span, shape) for block, span in placed))


def block_diagonal(blocks: Sequence[Operator]) -> Operator:
    at = spans(block.shape[0] for block in blocks)
    shape = at[-1].stop, at[-1].stop
    return add(*(place(block, span, span, shape) for block, span in zip(blocks, at, strict=True)))


class Stack(Sum):
    """Operators on one variable, whose results form a tuple."""

    domain: Space = static()
    codomain: Space = static()

    @staticmethod
    def of(blocks: Sequence[Operator], domain: Space) -> "Stack":
        rows = spans(block.shape[0] for block in blocks)
        shape = rows[-1].stop, domain.size
        placed = zip(blocks, rows, strict=True)
        terms = tuple(place(block, span, range(domain.size), shape) for block, span in placed)
        return Stack(terms, domain, Space.product(tuple(block.target for block in blocks)))

    @property
    def source(self) -> Space:
        return self.domain

    @property
    def target(self) -> Space:
        return self.codomain

    def __mul__(self, factor: Any) -> Operator:
        return self._replace(terms=tuple(term * factor for term in self.terms))


class Sandwich(Operator):
    """`leftᵀ middle right`. With no `right` it is `leftᵀ middle left`."""

    left: Operator
    middle: Operator
    other: Operator | None = None

    @property
    def right(self) -> Operator:
        return self.left if self.other is None else self.other

    @property
    def shape(self) -> tuple[int, int]:
        return self.left.shape[1], self.right.shape[1]

    @property
    def is_gram(self) -> bool:
        """Whether it is `leftᵀ diag(weights) left`."""
        return self.other is None and self.middle.is_diagonal

    @property
    def stored(self) -> int | None:
        return _stored([self.left, self.middle, self.right])

    @property
    def grid(self) -> tuple[int, ...] | None:
        return self.left.grid if self.is_gram and self.middle.grid == () else None

    def mv(self, x: Array) -> Array:
        return self.left.rmv(self.middle.mv(self.right.mv(x)))

    def rmv(self, y: Array) -> Array:
        return self.right.rmv(self.middle.rmv(self.left.mv(y)))

    def __mul__(self, factor: Any) -> Operator:
        return self._replace(middle=self.middle * factor)

    def dense(self, dtype: Any) -> Array:
        if self.left.shape[0] * self.shape[1] > _DENSE_FACTOR_LIMIT:
            identity = jnp.eye(self.shape[1], dtype=dtype)
            return jax.lax.map(self.rmv, identity, batch_size=16)
        right = jax.vmap(self.middle.mv, 1, 1)(self.right.dense(dtype))
        return jnp.tensordot(self.left.dense(dtype), right, (0, 0))

    def diagonal(self, dtype: Any) -> Array:
        """Exact for a diagonal middle; otherwise it ignores the middle's other entries."""
        return self.left.squared(dtype).rmv(self.middle.diagonal(dtype))

    def _window(self, rows: range, columns: range) -> Operator:
        inner = range(self.middle.shape[0])
        same = self.other is None and rows == columns
        right = None if same else self.right.window(inner, columns)
        return sandwich(self.left.window(inner, rows), self.middle, right)


_DENSE_FACTOR_LIMIT = 50_000_000  # entries; a taller factor is applied column by column


def sandwich(left: Operator, middle: Operator, right: Operator | None = None) -> Operator:
    if any(isinstance(factor, Zero) for factor in (left, middle, right)):
        return Zero((left.shape[1], (left if right is None else right).shape[1]))
    if right is None and isinstance(middle, Diagonal):
        if isinstance(left, Diagonal):
            return Diagonal.of(left.values**2 * middle.values, left.shape[1])
        if isinstance(left, Placed):
            block = sandwich(left.inner, middle.window(left.rows, left.rows))
            return place(block, left.columns, left.columns, (left.shape[1], left.shape[1]))
        if isinstance(left, Stack):
            return add(*(sandwich(term, middle) for term in left.terms))
    return Sandwich(left, middle, right)


def gram(factor: Operator, weights: Any) -> Operator:
    """`factorᵀ diag(weights) factor`."""
    return sandwich(factor, Diagonal.of(weights, factor.shape[0]))


class Transposed(Wrapper):
    @property
    def shape(self) -> tuple[int, int]:
        return self.inner.shape[::-1]

    def mv(self, x: Array) -> Array:
        return self.inner.rmv(x)

    def rmv(self, y: Array) -> Array:
        return self.inner.mv(y)

    def entries(self) -> Entries:
        rows, columns, values = self.inner.entries()
        return columns, rows, values

    def diagonal(self, dtype: Any) -> Array:
        return self.inner.diagonal(dtype)


def symmetric_part(square: Operator) -> Operator:
    if square.is_diagonal:
        return square
    if isinstance(square, Dense):
        return Dense((square.matrix + square.matrix.T) / 2)
    return add(square, Transposed(square)) * 0.5


class EachColumn(Operator):
    """An operator applied to each column of a matrix."""

    inner: Operator
    count: int = static()

    @property
    def shape(self) -> tuple[int, int]:
        return self.inner.shape[0] * self.count, self.inner.shape[1] * self.count

    @property
    def source(self) -> Space:
        return Space.array(self.inner.shape[1], self.count)

    @property
    def target(self) -> Space:
        return Space.array(self.inner.shape[0], self.count)

    def mv(self, x: Array) -> Array:
        return jax.vmap(self.inner.mv, 1, 1)(x.reshape(-1, self.count)).ravel()

    def rmv(self, y: Array) -> Array:
        return jax.vmap(self.inner.rmv, 1, 1)(y.reshape(-1, self.count)).ravel()

    def squared(self, dtype: Any) -> Operator:
        return EachColumn(self.inner.squared(dtype), self.count)

    def ready(self) -> Operator:
        return EachColumn(self.inner.ready(), self.count)
