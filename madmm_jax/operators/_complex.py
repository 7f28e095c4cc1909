"""Maps with a complex matrix or a complex variable, as real operators on the flat vectors.

M = R + iS takes x + iy to (R x - S y) + i(S x + R y). The transpose of that real operator is Mᴴ.
"""

import jax
import jax.numpy as jnp
import numpy as np
from chex import ArrayTree
from jax import Array
from jax.typing import DTypeLike

from .._tools.aliases import FunctionLike
from .._tools.arrays import array_module
from .._tools.space import Space, is_complex
from .._tools.tree import is_a, is_traced
from .._tracing.closure import Closure
from .._tracing.lifting import close
from ._algebra import Stack
from ._base import Described, Entries, Operator, Wrapper
from ._matrices import Dense, Diagonal, Function
from ._sparse import Sparse


class EachPlane(Wrapper):
    """A real operator applied to the real parts and to the imaginary parts of an array."""

    @property
    def shape(self) -> tuple[int, int]:
        return 2 * self.inner.shape[0], 2 * self.inner.shape[1]

    @property
    def source(self) -> Space:
        return self.inner.source.as_complex

    @property
    def target(self) -> Space:
        return self.inner.target.as_complex

    @property
    def stored(self) -> int | None:
        return None if self.inner.stored is None else 2 * self.inner.stored

    @property
    def grid(self) -> tuple[int, ...] | None:
        return (2, *self.inner.grid) if self.inner.grid else self.inner.grid

    def mv(self, x: Array) -> Array:
        return jax.vmap(self.inner.mv)(x.reshape(2, -1)).ravel()

    def rmv(self, y: Array) -> Array:
        return jax.vmap(self.inner.rmv)(y.reshape(2, -1)).ravel()

    def entries(self) -> Entries:
        i, j, values = self.inner.entries()
        height, width = self.inner.shape
        return jnp.append(i, i + height), jnp.append(j, j + width), jnp.tile(values, 2)

    def dense(self, dtype: DTypeLike) -> Array:
        return jnp.kron(jnp.eye(2, dtype=dtype), self.inner.dense(dtype))

    def squared(self, dtype: DTypeLike) -> Operator:
        return EachPlane(self.inner.squared(dtype))


def is_needed(described: Described, space: Space) -> bool:
    """A function needs no help: it is traced on the variable as that is."""
    if callable(described) and not isinstance(described, Operator):
        return False
    return space.is_complex or has_complex_entries(described)


def has_complex_entries(described: Described) -> bool:
    """What a traced function captured does not count: its operator is real already."""
    return any(map(is_complex, jax.tree.leaves(described, is_leaf=is_a(Closure))))


def real_form(described: Described, space: Space, dtype: DTypeLike | None, name: str) -> Operator:
    """The real operator for a matrix, an operator or a scalar on a variable of this space."""
    dtype = jnp.result_type(float) if dtype is None else dtype
    if not isinstance(described, Operator):
        if not is_complex(described):
            return Diagonal(described, space)
        return _as_function(lambda x: jax.tree.map(lambda a: described * a, x), space, dtype)
    is_real_form = described.source.is_complex
    columns = described.source.entries
    if columns != space.entries or (is_real_form and described.shape[1] != space.size):
        raise ValueError(
            f"{name} has {columns} columns, but its variable has {space.entries} entries "
            f"(shape {space})"
        )
    if is_real_form:
        return described
    structured = _structured(described, space) if space.is_array else None
    return structured or _as_function(lambda x: described(_in_one_piece(x)), space, dtype)


def _structured(operator: Operator, space: Space) -> Operator | None:
    """The real form on one array, where it can keep what the solver may exploit."""
    if not has_complex_entries(operator):
        if operator.target.is_complex or not operator.target.is_array:
            return None
        if isinstance(operator, Diagonal):
            xp = array_module(operator.values)
            values = xp.tile(operator.values, 2) if np.ndim(operator.values) else operator.values
            return Diagonal(values, operator.space.as_complex)
        return EachPlane(operator)
    matrix: Operator
    if isinstance(operator, Dense):
        matrix = _dense(operator.matrix, space.is_complex)
    elif isinstance(operator, Sparse):
        matrix = _sparse(operator, space.is_complex)
    else:
        return None
    return Stack((matrix,), space, operator.target.as_complex)


def _dense(matrix: Array, on_complex: bool) -> Dense:
    xp = array_module(matrix)
    R, S = matrix.real, matrix.imag
    return Dense(xp.block([[R, -S], [S, R]] if on_complex else [[R], [S]]))


def _sparse(matrix: Sparse, on_complex: bool) -> Sparse:
    (height, width), i, j = matrix.shape, matrix.rows, matrix.columns
    R, S = matrix.values.real, matrix.values.imag
    blocks = [(R, i, j), (S, i + height, j)]
    if on_complex:
        blocks += [(-S, i, j + width), (R, i + height, j + width)]
    values, rows, columns = (
        (jnp if is_traced(parts) else np).concatenate(parts) for parts in zip(*blocks, strict=True)
    )
    return Sparse.of(values, rows, columns, (2 * height, 2 * width if on_complex else width))


def _in_one_piece(x: ArrayTree) -> Array:
    return jnp.concatenate([jnp.ravel(leaf) for leaf in jax.tree.leaves(x)])


def _as_function(function: FunctionLike, space: Space, dtype: DTypeLike) -> Operator:
    closure, image = close(function, space.abstract(dtype))
    return Function(closure, space, Space.of(image))
