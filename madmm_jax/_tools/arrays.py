"""Conversion of users' numbers, and arithmetic that is safe on empty or zero arrays."""

import functools
from collections.abc import Callable
from types import ModuleType
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from chex import ArrayTree
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from .aliases import Data
from .space import is_complex
from .tree import is_float, is_inexact

F = TypeVar("F", bound=Callable[..., object])


def as_data(value: Any, name: str, *, allow_complex: bool = False) -> Any:
    """Check that `value` is real numbers, and make them floats without leaving the host.

    Python scalars stay scalars, so that they do not decide the precision.
    """
    if isinstance(value, (int, float)) and not isinstance(value, np.generic):
        return float(value)
    if not isinstance(value, (np.ndarray, jax.Array)) or isinstance(value, np.matrix):
        traced = any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value))
        try:
            value = jnp.asarray(value) if traced else np.asarray(value)
        except (TypeError, ValueError) as error:
            raise TypeError(f"{name} must be an array of real numbers: {error}") from None
    if is_float(value) or (allow_complex and is_complex(value)):
        return value
    if value.dtype.kind not in "biu":
        raise TypeError(f"{name} must hold real numbers, not {value.dtype}")
    # float32 holds booleans exactly, and leaves the precision to other data.
    return value.astype(np.float32 if value.dtype == bool else jax.dtypes.canonicalize_dtype(float))


def as_scalar(value: object, name: str, *, allow_complex: bool = False) -> Any:
    data = as_data(value, name, allow_complex=allow_complex)
    if getattr(data, "ndim", 0):
        raise ValueError(f"{name} must be a scalar, but has shape {data.shape}")
    return data


def common_dtype(*trees: ArrayTree) -> np.dtype:
    """The widest float dtype among the arrays. Scalars count only where no array does."""
    floats = filter(is_inexact, jax.tree.leaves(trees))
    typed = [x for x in floats if hasattr(x, "dtype") and not getattr(x, "weak_type", False)]
    voters = {x.dtype for x in typed if x.ndim} or {x.dtype for x in typed}
    narrow = bool(voters) and all(dtype.itemsize <= 4 or dtype == np.complex64 for dtype in voters)
    return np.dtype(jax.dtypes.canonicalize_dtype(np.float32 if narrow else np.float64))


def cast(value: ArrayLike, dtype: DTypeLike) -> Any:
    """Convert to `dtype`, on the host if `value` is there. Weak types become strong."""
    if not isinstance(value, jax.Array):
        return np.asarray(value, dtype)
    if value.dtype == dtype and not getattr(value, "weak_type", False):
        return value
    return jax.lax.convert_element_type(value, dtype)


def array_module(*arrays: object) -> ModuleType:
    """NumPy, unless one is a JAX array. Data on the host then stay there."""
    return jnp if any(isinstance(array, Array) for array in arrays) else np


def has_x64() -> bool:
    return jax.dtypes.canonicalize_dtype(np.float64) == np.float64


def epsilon(dtype: DTypeLike) -> float:
    return float(jnp.finfo(dtype).eps)


def full_precision(function: F) -> F:
    """Ask for exact float32 products, which accelerators otherwise round to three digits."""

    @functools.wraps(function)
    def wrapped(*args: object, **kwargs: object) -> object:
        # Inside its rules JAX names the empty mesh, and would then trace everything once more.
        mesh = jax.sharding.use_abstract_mesh(jax.sharding.get_abstract_mesh())
        with jax.default_matmul_precision("highest"), mesh:
            return function(*args, **kwargs)

    return wrapped  # type: ignore[return-value]


def diagonal_of(matrix: Array) -> Array:
    """Unlike `jnp.diagonal`, this does not copy the matrix."""
    return jax.lax.slice(matrix.ravel(), (0,), (matrix.size,), (len(matrix) + 1,))


def ratio(top: Data, bottom: Data, otherwise: Data = 0) -> Array:
    """`top / bottom` where `bottom` is positive, with a finite derivative everywhere."""
    positive = bottom > 0
    return jnp.where(positive, top / jnp.where(positive, bottom, 1), otherwise)


def positive_or(value: Array, otherwise: Data) -> Array:
    return jnp.where(value > 0, value, otherwise)


def norm(z: Array, axis: int | None = None, keepdims: bool = False) -> Array:
    """The Euclidean norm, with derivative zero at zero."""
    return root(jnp.sum(z * z, axis=axis, keepdims=keepdims))


def root(square: Array) -> Array:
    """The square root, with derivative zero at zero."""
    zero = square == 0
    return jnp.where(zero, 0, jnp.sqrt(jnp.where(zero, 1, square)))


def noise(size: int, dtype: DTypeLike, seed: int = 0) -> Array:
    """A fixed vector, uniform with unit variance. It compiles far faster than `jax.random`."""
    bits = jnp.arange(size, dtype=jnp.uint32) + (jnp.uint32(seed) + 1) * np.uint32(0x9E3779B9)
    for multiplier in (0x7FEB352D, 0x846CA68B):
        bits = (bits ^ (bits >> 16)) * np.uint32(multiplier)
    return ((bits >> 8).astype(dtype) / 2**23 - 1) * 3**0.5


class ByPrecision(NamedTuple):
    """A value for float64 and one for float32. Call it with the dtype."""

    double: float
    single: float

    def __call__(self, dtype: DTypeLike) -> float:
        return self.double if np.dtype(dtype).itemsize == 8 else self.single


def finite_or(values: Array, otherwise: ArrayLike) -> Array:
    return jnp.where(jnp.isfinite(values), values, otherwise)


def error_size(residual: Array) -> Array:
    """The absolute value, and infinity for a NaN, which a maximum might drop."""
    return jnp.where(jnp.isnan(residual), jnp.inf, jnp.abs(residual))
