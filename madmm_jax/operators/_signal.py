"""Operators on signals and images."""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from .._tools.arrays import as_data
from .._tools.space import Space
from .._tools.tree import static
from .._tools.vectors import cut, join, spans
from ._base import Entries, Operator
from ._matrices import Diagonal
from ._sparse import Sparse


class OnGrid(Operator):
    size: tuple[int, ...] = static()
    periodic: bool = static()

    @property
    def shape(self) -> tuple[int, int]:
        return self.target.size, math.prod(self.size)

    @property
    def source(self) -> Space:
        return Space.array(*self.size)

    @property
    def grid(self) -> tuple[int, ...] | None:
        return self.size if self.periodic else None


class Difference(OnGrid):
    axes: tuple[int, ...] = static()
    order: int = static(default=1)

    @property
    def target(self) -> Space:
        return self.source if len(self.axes) == 1 else Space.array(len(self.axes), *self.size)

    @property
    def squared_norm(self) -> float:
        """An upper bound, which a large grid all but attains."""
        return len(self.axes) * 4.0**self.order

    def mv(self, x: Array) -> Array:
        x = x.reshape(self.size)
        return join(*(self._along(x, axis).ravel() for axis in self.axes))

    def rmv(self, y: Array) -> Array:
        """Autodiff would pad, which XLA fuses worse than it does joining."""
        if self.order > 1:
            return super().rmv(y)
        planes = zip(spans(self.shape[1] for _ in self.axes), self.axes, strict=True)
        first, *others = (self._back_along(cut(y, at).reshape(self.size), i) for at, i in planes)
        return sum(others, first).ravel()

    def _back_along(self, y: Array, axis: int) -> Array:
        if self.periodic or self.size[axis] == 1:
            return jnp.roll(y, 1, axis) - y
        used, last = jnp.split(y, [self.size[axis] - 1], axis)
        zero = jnp.zeros_like(last)
        return jnp.concatenate([zero, used], axis) - jnp.concatenate([used, zero], axis)

    def _along(self, x: Array, axis: int) -> Array:
        if self.order > 1 and not self.periodic:
            room = [(0, self.order * (i == axis)) for i in range(x.ndim)]
            return jnp.pad(jnp.diff(x, self.order, axis), room)
        for _ in range(self.order):
            beyond = jax.lax.index_in_dim(x, 0 if self.periodic else -1, axis)
            x = jnp.concatenate([jax.lax.slice_in_dim(x, 1, None, axis=axis), beyond], axis) - x
        return x

    @property
    def has_entries(self) -> bool:
        """Only for a band, which a sparse factorization does not fill."""
        return len(self.axes) == 1 and not self.periodic

    @property
    def stored(self) -> int | None:
        return (self.order + 1) * math.prod(self.size) if self.has_entries else None

    def entries(self) -> Entries:
        (axis,), shifts = self.axes, range(self.order + 1)
        index = jnp.arange(math.prod(self.size), dtype=jnp.int32).reshape(self.size)
        rows = jax.lax.slice_in_dim(index, 0, self.size[axis] - self.order, axis=axis).ravel()
        stride = math.prod(self.size[axis + 1 :])
        binomials = [(-1.0) ** (self.order - k) * math.comb(self.order, k) for k in shifts]
        columns = jnp.concatenate([rows + k * stride for k in shifts])
        # The values are weakly typed, so they leave the precision to other data.
        values = jnp.concatenate([jnp.full(len(rows), binomial) for binomial in binomials])
        return jnp.tile(rows, len(shifts)), columns, values

    def squared(self, dtype: DTypeLike) -> Operator:
        if not self.has_entries:
            return super().squared(dtype)
        rows, columns, values = self.entries()
        return Sparse.of(values.astype(dtype) ** 2, rows, columns, self.shape)


class Convolution(OnGrid):
    kernel: Array | np.ndarray
    response: Any = None

    @property
    def target(self) -> Space:
        return self.source

    @property
    def _padded(self) -> tuple[int, ...]:
        """The grid of the FFT: with room for the kernel unless the signal wraps around."""
        pairs = zip(self.size, self.kernel.shape, strict=True)
        return self.size if self.periodic else tuple(n + k // 2 for n, k in pairs)

    def ready(self) -> "Convolution":
        if self.response is not None:
            return self
        kernel = jnp.asarray(self.kernel)
        room = [(0, n - k) for n, k in zip(self._padded, kernel.shape, strict=True)]
        shift = [-((k - 1) // 2) for k in kernel.shape]
        spectrum = jnp.fft.rfftn(jnp.roll(jnp.pad(kernel, room), shift, range(kernel.ndim)))
        return self._replace(response=(spectrum.real, spectrum.imag))

    def mv(self, x: Array) -> Array:
        return self._filter(x, 1)

    def rmv(self, y: Array) -> Array:
        return self._filter(y, -1)

    def gram(self, weight: ArrayLike) -> "Convolution":
        """`weight * selfᵀ self` as one filter, for a periodic convolution."""
        real, imaginary = self.ready().response
        return self._replace(response=(weight * (real**2 + imaginary**2), jnp.zeros_like(real)))

    def _filter(self, x: Array, sign: int) -> Array:
        real, imaginary = self.ready().response
        spectrum = jnp.fft.rfftn(x.reshape(self.size), self._padded)
        filtered = jnp.fft.irfftn(spectrum * jax.lax.complex(real, sign * imaginary), self._padded)
        return filtered[tuple(slice(n) for n in self.size)].ravel()


def _as_shape(shape: int | Sequence[int]) -> tuple[int, ...]:
    size = tuple(int(n) for n in np.atleast_1d(shape))
    if min(size, default=0) < 1:
        raise ValueError(f"shape must be positive sizes, not {shape}")
    return size


def difference(
    shape: int | Sequence[int], *, axis: int | None = None, periodic: bool = False, order: int = 1
) -> Operator:
    """Forward differences `x[i + 1] - x[i]` of an array of this shape.

    Along one axis the result has the same shape; along all of several it gains a first axis.

    Args:
        shape: the shape of the array.
        axis: the axis along which to take them; None for all.
        periodic: whether the last `order` differences wrap around. Otherwise they are zero.
        order: how many times to take them: 2 gives `x[i + 2] - 2 x[i + 1] + x[i]`.
    """
    size = _as_shape(shape)
    if axis is not None and not -len(size) <= axis < len(size):
        raise ValueError(f"axis {axis} is out of range for shape {size}")
    axes = tuple(range(len(size))) if axis is None else (axis % len(size),)
    if not isinstance(order, int | np.integer) or order < 1:
        raise ValueError(f"order must be a positive integer, not {order!r}")
    if order > 1 and not periodic and order >= min(size[axis] for axis in axes):
        raise ValueError(f"order {order} needs more than {order} entries, but shape is {size}")
    return Difference(size, periodic, axes, int(order))


def convolution(
    kernel: ArrayLike, shape: int | Sequence[int], *, periodic: bool = False
) -> Operator:
    """Convolution with a centred kernel; the result has the same shape.

    Beyond its edges the array repeats if `periodic`, and is zero otherwise.

    Args:
        kernel: a real array with as many axes as `shape`, and no larger.
        shape: the shape of the array that is filtered.
        periodic: whether the array wraps around.
    """
    kernel, size = as_data(kernel, "kernel"), _as_shape(shape)
    if np.ndim(kernel) != len(size) or np.any(np.greater(kernel.shape, size)):
        raise ValueError(f"kernel has shape {np.shape(kernel)}, which does not fit in {size}")
    return Convolution(size, periodic, kernel)


def mask(keep: ArrayLike) -> Operator:
    """Entrywise product with `keep`: booleans to hide entries, or any weights.

    Args:
        keep: an array of the variable's shape.
    """
    keep = as_data(keep, "keep", allow_complex=True)
    if not np.ndim(keep):
        raise ValueError("keep must be an array of the variable's shape")
    return Diagonal(keep.ravel(), Space.array(*keep.shape))
