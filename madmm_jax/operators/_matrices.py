"""Diagonal and dense matrices, and linear functions."""

from collections.abc import Callable

import chex
import jax.numpy as jnp
import numpy as np
from chex import ArrayTree
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from .._tools.arrays import diagonal_of, positive_or
from .._tools.reductions import inf_norm
from .._tools.space import Space, ravel
from .._tools.tree import static
from .._tools.vectors import cut
from .._tracing.closure import Closure
from .._tracing.stencil import is_real_double, planes_in_float32
from ._base import Between, Entries, Operator, SelfAdjoint, ZeroMap


class Diagonal(SelfAdjoint):
    """`values` is a vector, or a scalar for a multiple of the identity."""

    values: ArrayTree
    space: Space = static()

    has_entries = True
    is_diagonal = True

    @staticmethod
    def of(values: ArrayTree, size: int) -> "Diagonal":
        return Diagonal(values, Space.array(size))

    @property
    def shape(self) -> tuple[int, int]:
        return self.space.size, self.space.size

    @property
    def source(self) -> Space:
        return self.space

    @property
    def target(self) -> Space:
        return self.space

    @property
    def stored(self) -> int:
        return self.space.size

    @property
    def grid(self) -> tuple[int, ...] | None:
        return None if np.ndim(self.values) else ()

    def mv(self, x: Array) -> Array:
        return self.values * x

    def __mul__(self, factor: ArrayLike) -> Operator:
        return Diagonal(self.values * factor, self.space)

    def entries(self) -> Entries:
        index = jnp.arange(self.stored, dtype=jnp.int32)
        return index, index, jnp.broadcast_to(self.values, self.stored)

    def dense(self, dtype: DTypeLike) -> Array:
        return jnp.eye(self.stored, dtype=dtype) * self.diagonal(dtype)[None]

    def diagonal(self, dtype: DTypeLike) -> Array:
        return jnp.broadcast_to(self.values, self.stored).astype(dtype)

    def squared(self, dtype: DTypeLike) -> Operator:
        return Diagonal(self.values**2, self.space)

    def _window(self, rows: range, columns: range) -> Operator:
        if rows == columns:
            return Diagonal.of(cut(self.values, rows), len(rows))
        if rows.stop <= columns.start or columns.stop <= rows.start:
            return ZeroMap((len(rows), len(columns)))
        return super()._window(rows, columns)


class Dense(Operator):
    matrix: Array

    has_entries = True

    @property
    def shape(self) -> tuple[int, int]:
        return self.matrix.shape[0], self.matrix.shape[1]

    @property
    def stored(self) -> int:
        return self.matrix.size

    def mv(self, x: Array) -> Array:
        chex.assert_shape(x, self.shape[1:])
        return self.matrix @ x

    def rmv(self, y: Array) -> Array:
        return y @ self.matrix  # `matrix.T @ y` would transpose in every step

    def entries(self) -> Entries:
        rows, columns = jnp.indices(self.shape, jnp.int32)
        return rows.ravel(), columns.ravel(), self.matrix.ravel()

    def dense(self, dtype: DTypeLike) -> Array:
        return self.matrix

    def diagonal(self, dtype: DTypeLike) -> Array:
        return diagonal_of(self.matrix)

    def squared(self, dtype: DTypeLike) -> Operator:
        return Dense(self.matrix**2)

    def _window(self, rows: range, columns: range) -> Operator:
        return Dense(self.matrix[rows.start : rows.stop, columns.start : columns.stop])


class Rounded(Operator):
    """A dense matrix in float32, for products with float64 vectors that need only its digits.

    Both are divided by their sizes first, since float32 has a narrow range.
    """

    matrix: Array
    scale: Array

    @staticmethod
    def of(dense: Dense, scale: Array) -> "Rounded":
        return Rounded((dense.matrix * (1 / scale)).astype(jnp.float32), scale)

    @property
    def shape(self) -> tuple[int, int]:
        return self.matrix.shape[0], self.matrix.shape[1]

    def _through(self, product: Callable[[Array], Array], x: Array) -> Array:
        size = positive_or(inf_norm(x), 1)
        return self.scale * size * product((x / size).astype(jnp.float32)).astype(x.dtype)

    def mv(self, x: Array) -> Array:
        return self._through(Dense(self.matrix).mv, x)

    def rmv(self, y: Array) -> Array:
        return self._through(Dense(self.matrix).rmv, y)


class Function(Between):
    """A linear function between two spaces. Its adjoint comes from autodiff."""

    function: Closure
    domain: Space = static()
    codomain: Space = static()

    @property
    def shape(self) -> tuple[int, int]:
        return self.codomain.size, self.domain.size

    def mv(self, x: Array) -> Array:
        argument = self.domain.unravel(x)
        if x.dtype == np.float32 and is_real_double(self.function):
            return ravel(planes_in_float32(self.function, argument))
        return ravel(self.function(argument)).astype(x.dtype)
