"""Products and transposes of operators."""

import itertools
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from .._tools.space import Space
from .._tools.tree import map_nodes, static
from .._tools.vectors import spans
from ._algebra import Placed, Stack, Sum, add, place, summands, total_stored
from ._base import Entries, Operator, Wrapper, ZeroMap
from ._matrices import Dense, Diagonal
from ._signal import Convolution

T = TypeVar("T")

_DENSE_FACTOR_LIMIT = 50_000_000  # entries; a taller factor is applied column by column
_MOST_FOLDED = 3_000_000  # multiplications; of captured arrays, XLA would make them as it compiles
_CUT_FROM = 400  # order, from which copying a block costs more than launching four products (CPU)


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
        return total_stored([self.left, self.middle, self.right])

    @property
    def grid(self) -> tuple[int, ...] | None:
        return self.left.grid if self.is_gram and self.middle.grid == () else None

    def mv(self, x: Array) -> Array:
        return self.left.rmv(self.middle.mv(self.right.mv(x)))

    def rmv(self, y: Array) -> Array:
        return self.right.rmv(self.middle.rmv(self.left.mv(y)))

    def __mul__(self, factor: ArrayLike) -> Operator:
        return self._replace(middle=self.middle * factor)

    def dense(self, dtype: DTypeLike) -> Array:
        if self.left.shape[0] * self.shape[1] > _DENSE_FACTOR_LIMIT:
            identity = jnp.eye(self.shape[1], dtype=dtype)
            return jax.lax.map(self.rmv, identity, batch_size=16)
        if self.is_gram and self.shape[1] >= _CUT_FROM:
            if _has_rows_apart(self.left) and isinstance(self.middle, Diagonal):
                return add(*(sandwich(term, self.middle) for term in summands(self.left))).dense(
                    dtype
                )
            if self.left.shape[0] >= _CUT_FROM:
                return _gram_by_halves(self.left.dense(dtype), self.middle.diagonal(dtype))
        right = jax.vmap(self.middle.mv, 1, 1)(self.right.dense(dtype))
        if right.size * self.shape[0] > _MOST_FOLDED:
            right = jax.lax.optimization_barrier(right)
        return jnp.tensordot(self.left.dense(dtype), right, (0, 0))

    def diagonal(self, dtype: DTypeLike) -> Array:
        """Exact for a diagonal middle; otherwise it ignores the middle's other entries."""
        if isinstance(self.left, Dense) and self.shape[1] >= _CUT_FROM:  # spare a copy of it
            return jnp.sum(self.middle.diagonal(dtype)[:, None] * self.left.matrix**2, axis=0)
        return self.left.squared(dtype).rmv(self.middle.diagonal(dtype))

    def _window(self, rows: range, columns: range) -> Operator:
        inner = range(self.middle.shape[0])
        same = self.other is None and rows == columns
        right = None if same else self.right.window(inner, columns)
        return sandwich(self.left.window(inner, rows), self.middle, right)


def _has_rows_apart(operator: Operator) -> bool:
    """Whether it is a sum of blocks that share no row."""
    places = [term.rows for term in summands(operator) if isinstance(term, Placed)]
    places.sort(key=lambda rows: rows.start)
    apart = all(a.stop <= b.start for a, b in itertools.pairwise(places))
    return apart and len(places) == len(summands(operator)) > 1


def _gram_by_halves(factor: Array, weights: Array) -> Array:
    """Three of its four blocks suffice, and XLA is faster if it may not fold the transposition."""
    a, b = jnp.split(factor, [factor.shape[1] // 2], axis=1)
    upper, lower = jax.lax.optimization_barrier((a.T * weights[None], b.T * weights[None]))
    below = lower @ factor
    return jnp.block([[upper @ a, below[:, : len(upper)].T], [below]])


def sandwich(left: Operator, middle: Operator, right: Operator | None = None) -> Operator:
    if any(isinstance(factor, ZeroMap) for factor in (left, middle, right)):
        return ZeroMap((left.shape[1], (left if right is None else right).shape[1]))
    if right is None and isinstance(middle, Diagonal):
        if isinstance(left, Diagonal):
            return Diagonal.of(left.values**2 * middle.values, left.shape[1])
        if isinstance(left, Placed):
            block = sandwich(left.inner, middle.window(left.rows, left.rows))
            return place(block, left.columns, left.columns, (left.shape[1], left.shape[1]))
        if isinstance(left, Convolution) and left.periodic and middle.grid == ():
            return left.gram(middle.values)
        if isinstance(left, Stack):
            return add(*(sandwich(term, middle) for term in left.terms))
    return Sandwich(left, middle, right)


def gram_terms(square: Operator) -> list[Operator]:
    """The summands, with each Gram matrix among them as a `Sandwich` of the whole size."""
    terms: list[Operator] = []
    for term in summands(square):
        if isinstance(term, Placed) and term.rows == term.columns:
            terms += [_placed_like(term, inner) for inner in gram_terms(term.inner)]
        elif not isinstance(term, ZeroMap):
            terms.append(term)
    return terms


def _placed_like(placed: Placed, block: Operator) -> Operator:
    if not isinstance(block, Sandwich) or not block.is_gram:
        return placed._replace(inner=block)
    height = block.left.shape[0]
    left = place(block.left, range(height), placed.columns, (height, placed.size[1]))
    return Sandwich(left, block.middle)


def gram(factor: Operator, weights: ArrayLike) -> Operator:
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

    def dense(self, dtype: DTypeLike) -> Array:
        return self.inner.dense(dtype).T

    def diagonal(self, dtype: DTypeLike) -> Array:
        return self.inner.diagonal(dtype)


class Quartered(Sum):
    """A dense matrix that is stored as four blocks, row by row."""

    def dense(self, dtype: DTypeLike) -> Array:
        a, b, c, d = (term.inner.dense(dtype) for term in self.terms if isinstance(term, Placed))
        return jnp.block([[a, b], [c, d]])


def in_one_piece(tree: T, dtype: DTypeLike) -> T:
    """The tree with its quartered matrices joined, which speeds up products with many vectors."""
    return map_nodes(lambda matrix: Dense(matrix.dense(dtype)), tree, Quartered)


def self_adjoint_part(square: Operator, split: int = 0) -> Operator:
    """`split` says where it will be cut. A large matrix is stored cut, so that blocks are free."""
    if square.is_diagonal:
        return square
    if not isinstance(square, Dense):
        return add(square, Transposed(square)) * 0.5

    def block(rows: range, columns: range) -> Operator:
        own = square.window(rows, columns).dense(square.matrix.dtype)
        mirrored = square.window(columns, rows).dense(square.matrix.dtype)
        return Dense(own / 2 + mirrored.T / 2)

    size = square.shape[0]
    if not 0 < split < size or size < _CUT_FROM:
        return block(range(size), range(size))
    u, v = spans([split, size - split])
    lower = block(v, u)
    blocks = (block(u, u), u, u), (Transposed(lower), u, v), (lower, v, u), (block(v, v), v, v)
    return Quartered(tuple(place(*arguments, square.shape) for arguments in blocks))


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

    def squared(self, dtype: DTypeLike) -> Operator:
        return EachColumn(self.inner.squared(dtype), self.count)

    def ready(self) -> Operator:
        return EachColumn(self.inner.ready(), self.count)
