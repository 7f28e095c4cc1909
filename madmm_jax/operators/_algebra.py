"""Sums and block matrices of operators, which keep the structure of their parts."""

import functools
import operator
from collections.abc import Iterable, Sequence

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from .._tools.space import Space
from .._tools.tree import static
from .._tools.vectors import Piece, assemble, cut, pad, spans
from ._base import Between, Entries, Operator, Wrapper, ZeroMap


def _total(arrays: Iterable[Array]) -> Array:
    return functools.reduce(operator.add, arrays)


def total_stored(parts: Iterable[Operator]) -> int | None:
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
        return total_stored(self.terms)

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
        return assemble([_product(term, x) for term in self.terms], self.shape[0])

    def rmv(self, y: Array) -> Array:
        return assemble([_adjoint_product(term, y) for term in self.terms], self.shape[1])

    def __mul__(self, factor: ArrayLike) -> Operator:
        return add(*(term * factor for term in self.terms))

    def entries(self) -> Entries:
        rows, columns, values = zip(*(term.entries() for term in self.terms), strict=True)
        return jnp.concatenate(rows), jnp.concatenate(columns), jnp.concatenate(values)

    def dense(self, dtype: DTypeLike) -> Array:
        return _total(term.dense(dtype) for term in self.terms)

    def diagonal(self, dtype: DTypeLike) -> Array:
        return _total(term.diagonal(dtype) for term in self.terms)

    def squared(self, dtype: DTypeLike) -> Operator:
        """Exact where the terms do not overlap, as in a block matrix."""
        return add(*(term.squared(dtype) for term in self.terms))

    def _window(self, rows: range, columns: range) -> Operator:
        return add(*(term.window(rows, columns) for term in self.terms))

    def ready(self) -> Operator:
        return self._replace(terms=tuple(term.ready() for term in self.terms))


def summands(total: Operator) -> tuple[Operator, ...]:
    return total.terms if isinstance(total, Sum) else (total,)


def add(*operators: Operator) -> Operator:
    terms = [term for op in operators for term in summands(op) if not isinstance(term, ZeroMap)]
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
        return pad(*_product(self, x), self.size[0])

    def rmv(self, y: Array) -> Array:
        return pad(*_adjoint_product(self, y), self.size[1])

    def __mul__(self, factor: ArrayLike) -> Operator:
        return self._replace(inner=self.inner * factor)

    def entries(self) -> Entries:
        rows, columns, values = self.inner.entries()
        return rows + self.rows.start, columns + self.columns.start, values

    def dense(self, dtype: DTypeLike) -> Array:
        spans = zip((self.rows, self.columns), self.size, strict=True)
        return jnp.pad(self.inner.dense(dtype), [(s.start, size - s.stop) for s, size in spans])

    def diagonal(self, dtype: DTypeLike) -> Array:
        if self.rows != self.columns:
            return jnp.zeros(self.size[0], dtype)
        return pad(self.inner.diagonal(dtype), self.rows, self.size[0])

    def squared(self, dtype: DTypeLike) -> Operator:
        return self._replace(inner=self.inner.squared(dtype))

    def _window(self, rows: range, columns: range) -> Operator:
        own_rows, new_rows = _overlap(self.rows, rows)
        own_columns, new_columns = _overlap(self.columns, columns)
        block = self.inner.window(own_rows, own_columns)
        return place(block, new_rows, new_columns, (len(rows), len(columns)))


def _product(term: Operator, x: Array) -> Piece:
    if isinstance(term, Placed):
        return term.inner.mv(cut(x, term.columns)), term.rows
    return term.mv(x), range(term.shape[0])


def _adjoint_product(term: Operator, y: Array) -> Piece:
    if isinstance(term, Placed):
        return term.inner.rmv(cut(y, term.rows)), term.columns
    return term.rmv(y), range(term.shape[1])


def _overlap(first: range, second: range) -> tuple[range, range]:
    """The intersection, counted from the start of each."""
    start, stop = max(first.start, second.start), min(first.stop, second.stop)
    own, other = (range(start - span.start, stop - span.start) for span in (first, second))
    return own, other


def place(block: Operator, rows: range, columns: range, shape: tuple[int, int]) -> Operator:
    if isinstance(block, ZeroMap):
        return ZeroMap(shape)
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


class Stack(Between, Sum):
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

    def __mul__(self, factor: ArrayLike) -> Operator:
        return self._replace(terms=tuple(term * factor for term in self.terms))
