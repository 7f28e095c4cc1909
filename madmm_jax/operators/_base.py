"""What every linear operator offers, and the operators that others are built from.

An operator maps flat vectors. Beyond `mv` and `rmv`, each method has a matrix-free default, which
an operator overrides where its structure allows better.
"""

from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
from chex import ArrayTree
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from .._tools.aliases import Data, FunctionLike
from .._tools.arrays import noise
from .._tools.reductions import mean
from .._tools.space import Space, holds_complex, ravel
from .._tools.tree import Tree, static
from .._tools.vectors import cut, pad

Entries = tuple[Any, Any, Array]
"""Rows, columns and values. Repeated positions add up."""


class Operator(Tree):
    """A linear map."""

    __array_ufunc__ = None  # so that `numpy_scalar * operator` reaches `__rmul__`

    @property
    def shape(self) -> tuple[int, int]:
        raise NotImplementedError

    def mv(self, x: Array) -> Array:
        """The product with a vector."""
        raise NotImplementedError

    def rmv(self, y: Array) -> Array:
        """The product of the adjoint with a vector."""
        zero = jnp.zeros(self.shape[1], y.dtype)
        return jax.vjp(self.mv, zero)[1](y)[0]

    @property
    def source(self) -> Space:
        return Space.array(self.shape[1])

    @property
    def target(self) -> Space:
        return Space.array(self.shape[0])

    def __call__(self, x: ArrayTree) -> ArrayTree:
        if holds_complex(x) and not self.source.is_complex:
            real, imaginary = (self(jax.tree.map(part, x)) for part in (jnp.real, jnp.imag))
            return jax.tree.map(lambda a, b: a + 1j * b, real, imaginary)
        return self.target.unravel(self.mv(ravel(x)))

    def __mul__(self, factor: ArrayLike) -> "Operator":
        return Scaled(self, factor)

    def __rmul__(self, factor: ArrayLike) -> "Operator":
        return self * factor

    def __neg__(self) -> "Operator":
        return self * -1.0

    @property
    def stored(self) -> int | None:
        """How many entries it stores; None if it is known only by its products."""
        return None

    @property
    def is_full(self) -> bool:
        """Whether it stores about as much as a dense matrix would."""
        return self.stored is not None and self.stored >= self.shape[0] * self.shape[1] / 4

    @property
    def has_entries(self) -> bool:
        """Whether `entries` works."""
        return False

    @property
    def is_diagonal(self) -> bool:
        return False

    def entries(self) -> Entries:
        raise NotImplementedError

    def dense(self, dtype: DTypeLike) -> Array:
        rows, columns = self.shape
        if self.has_entries:
            i, j, values = self.entries()
            return jnp.zeros(self.shape, dtype).at[i, j].add(values)
        if rows < columns:
            return jax.vmap(self.rmv)(jnp.eye(rows, dtype=dtype))
        return jax.vmap(self.mv, out_axes=1)(jnp.eye(columns, dtype=dtype))

    def diagonal(self, dtype: DTypeLike) -> Array:
        """The diagonal of a semidefinite operator; if matrix-free, an estimate of its mean."""
        probe = noise(self.shape[1], dtype)
        return jnp.full(self.shape[1], mean(probe * self.mv(probe)))

    def squared(self, dtype: DTypeLike) -> "Operator":
        """The operator of the squared entries; if matrix-free, of an estimate of their mean."""
        image = self.mv(noise(self.shape[1], dtype))
        return Constant(mean(image * image) / max(self.shape[1], 1), self.shape)

    def window(self, rows: range, columns: range) -> "Operator":
        """A block of it."""
        if not rows or not columns:
            return ZeroMap((len(rows), len(columns)))
        if (len(rows), len(columns)) == self.shape:
            return self
        return self._window(rows, columns)

    def _window(self, rows: range, columns: range) -> "Operator":
        return Window(self, rows, columns)

    @property
    def grid(self) -> tuple[int, ...] | None:
        """The grid on which it commutes with periodic shifts: () for any grid, None for none."""
        return None

    def ready(self) -> "Operator":
        """The same operator, after whatever work pays off over many products."""
        return self


class SelfAdjoint(Operator):
    def rmv(self, y: Array) -> Array:
        return self.mv(y)


class Between(Operator):
    """An operator whose subclass has the fields `domain` and `codomain`, which are spaces."""

    source = property(lambda self: self.domain)
    target = property(lambda self: self.codomain)


class ZeroMap(Operator):
    size: tuple[int, int] = static()

    stored = 0
    is_diagonal = True
    grid = ()

    @property
    def shape(self) -> tuple[int, int]:
        return self.size

    def mv(self, x: Array) -> Array:
        return jnp.zeros(self.size[0], x.dtype)

    def rmv(self, y: Array) -> Array:
        return jnp.zeros(self.size[1], y.dtype)

    def __mul__(self, factor: ArrayLike) -> Operator:
        return self

    def dense(self, dtype: DTypeLike) -> Array:
        return jnp.zeros(self.size, dtype)

    def diagonal(self, dtype: DTypeLike) -> Array:
        return jnp.zeros(self.size[0], dtype)

    def squared(self, dtype: DTypeLike) -> Operator:
        return self

    def _window(self, rows: range, columns: range) -> Operator:
        return ZeroMap((len(rows), len(columns)))


class Constant(Operator):
    """All entries equal."""

    value: Array
    size: tuple[int, int] = static()

    @property
    def shape(self) -> tuple[int, int]:
        return self.size

    def mv(self, x: Array) -> Array:
        return jnp.full(self.size[0], self.value * jnp.sum(x))


class Wrapper(Operator):
    """An operator that inherits the traits of another."""

    inner: Operator

    @property
    def stored(self) -> int | None:
        return self.inner.stored

    @property
    def has_entries(self) -> bool:
        return self.inner.has_entries

    def ready(self) -> Operator:
        return self._replace(inner=self.inner.ready())


class Scaled(Wrapper):
    factor: Any

    @property
    def shape(self) -> tuple[int, int]:
        return self.inner.shape

    @property
    def source(self) -> Space:
        return self.inner.source

    @property
    def target(self) -> Space:
        return self.inner.target

    @property
    def grid(self) -> tuple[int, ...] | None:
        return self.inner.grid

    def mv(self, x: Array) -> Array:
        return self.factor * self.inner.mv(x)

    def rmv(self, y: Array) -> Array:
        return self.factor * self.inner.rmv(y)

    def entries(self) -> Entries:
        rows, columns, values = self.inner.entries()
        return rows, columns, self.factor * values

    def dense(self, dtype: DTypeLike) -> Array:
        return self.factor * self.inner.dense(dtype)

    def diagonal(self, dtype: DTypeLike) -> Array:
        return self.factor * self.inner.diagonal(dtype)

    def squared(self, dtype: DTypeLike) -> Operator:
        return self.inner.squared(dtype) * self.factor**2

    def _window(self, rows: range, columns: range) -> Operator:
        return self.inner.window(rows, columns) * self.factor


class Window(Wrapper):
    """A block of an operator that cannot be cut."""

    rows: range = static()
    columns: range = static()

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.rows), len(self.columns)

    def mv(self, x: Array) -> Array:
        return cut(self.inner.mv(pad(x, self.columns, self.inner.shape[1])), self.rows)

    def rmv(self, y: Array) -> Array:
        return cut(self.inner.rmv(pad(y, self.rows, self.inner.shape[0])), self.columns)

    def entries(self) -> Entries:
        i, j, values = self.inner.entries()
        i, j = i - self.rows.start, j - self.columns.start
        inside = (i >= 0) & (i < len(self.rows)) & (j >= 0) & (j < len(self.columns))
        return jnp.where(inside, i, 0), jnp.where(inside, j, 0), jnp.where(inside, values, 0)

    def diagonal(self, dtype: DTypeLike) -> Array:
        if self.stored is None:
            return super().diagonal(dtype)
        return cut(self.inner.diagonal(dtype), self.rows)

    def squared(self, dtype: DTypeLike) -> Operator:
        return self.inner.squared(dtype).window(self.rows, self.columns)


Described: TypeAlias = Operator | Data | FunctionLike
"""A linear map whose variable may not be known yet: a scalar or a function must wait for it."""
