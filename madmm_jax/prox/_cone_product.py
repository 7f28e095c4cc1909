"""The cone of a cone program: a product of groups, each of which is one vectorized operation."""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from chex import ArrayTree
from jax import Array
from jax.typing import DTypeLike

from .._tools.aliases import FunctionLike, Indices
from .._tools.arrays import ratio, root
from .._tools.faults import Check
from .._tools.tree import static
from .._tools.vectors import cut, join, spans
from ._base import Cone, Prox, Reduce
from ._spectral import Semidefinite, Spectral


class ZeroCone(Cone):
    """The cone of equalities."""

    separable = True

    def _project(self, z: Array) -> Array:
        return jnp.zeros_like(z)


class Orthant(Cone):
    separable = True

    def _project(self, z: Array) -> Array:
        return jnp.where(z <= 0, 0, z)


class SecondOrderCones(Cone):
    """Consecutive second-order cones, each with its height first."""

    labels: Indices | None
    """Each entry's cone; None if all cones have one size."""
    count: int = static()
    size: int = static()

    @staticmethod
    def of(sizes: Sequence[int]) -> "SecondOrderCones":
        labels = np.repeat(np.arange(len(sizes), dtype=np.int32), sizes)
        return SecondOrderCones(labels if len(set(sizes)) > 1 else None, len(sizes), len(labels))

    def sums(self, values: Array) -> Array:
        """One sum for each cone."""
        if self.labels is None:
            return jnp.sum(values.reshape(self.count, -1), axis=1)
        return jax.ops.segment_sum(values, self.labels, self.count, indices_are_sorted=True)

    def spread(self, values: Array) -> Array:
        """Each cone's value on all of its entries."""
        if self.labels is None:
            return jnp.repeat(values, self.size // self.count)
        return values[self.labels]

    @property
    def is_height(self) -> Array:
        if self.labels is None:
            return jnp.arange(self.size) % (self.size // self.count) == 0
        return jnp.diff(self.labels, prepend=-1) > 0

    def heights(self, z: Array) -> Array:
        if self.labels is None:
            return z.reshape(self.count, -1)[:, 0]
        return self.sums(jnp.where(self.is_height, z, 0))

    def radii(self, z: Array) -> Array:
        return root(self.sums(jnp.where(self.is_height, 0, z * z)))

    def _project(self, z: Array) -> Array:
        height, radius = self.heights(z), self.radii(z)
        inside, middle = radius <= height, jnp.maximum(height + radius, 0) / 2
        top = self.spread(jnp.where(inside, height, middle))
        kept = self.spread(jnp.where(inside, 1, ratio(middle, radius)))
        return jnp.where(self.is_height, top, kept * z)

    def tie(self, values: Array, reduce: Reduce) -> Array:
        if self.labels is None:
            return self.spread(jax.vmap(reduce)(values.reshape(self.count, -1)))
        if reduce is jnp.max:
            return self.spread(jax.ops.segment_max(values, self.labels, self.count))
        return self.spread(self.sums(values) / self.sums(jnp.ones_like(values)))


class PsdCones(Spectral, Cone):
    """Consecutive semidefinite matrices of one order, each as its lower triangle by columns.

    Entries off the diagonal are multiplied by √2, so that packing keeps inner products.
    """

    order: int = static()

    @property
    def triangle(self) -> tuple[np.ndarray, np.ndarray]:
        """The row and the column of each packed entry."""
        columns, rows = np.triu_indices(self.order)
        return rows.astype(np.int32), columns.astype(np.int32)

    def _fill(self, packed: Array) -> Array:
        i, j = jnp.indices((self.order, self.order), jnp.int32)
        column, row = jnp.minimum(i, j), jnp.maximum(i, j)
        position = row + column * (2 * self.order - column - 1) // 2
        each = packed.reshape(-1, self.order * (self.order + 1) // 2)
        return each.at[:, position].get(mode="promise_in_bounds", wrap_negative_indices=False)

    def _lower(self, matrices: Array) -> Array:
        rows, columns = self.triangle
        flat = matrices.reshape(-1, self.order**2).at[:, columns * self.order + rows]
        return flat.get(mode="promise_in_bounds", wrap_negative_indices=False).ravel()

    def _weights(self, dtype: DTypeLike) -> Array:
        on_diagonal = jnp.eye(self.order, dtype=bool)[None]
        return jnp.where(on_diagonal, jnp.ones((), dtype), 2**0.5)

    def unpack(self, packed: Array) -> Array:
        """The stack of matrices."""
        return self._fill(packed) / self._weights(packed.dtype)

    def pack(self, matrices: Array) -> Array:
        return self._lower(matrices * self._weights(matrices.dtype))

    def _project(self, z: Array) -> Array:
        return self.pack(each_matrix(Semidefinite()._project, self.unpack(z)))

    def tie(self, values: Array, reduce: Reduce) -> Array:
        return self._lower(each_matrix(lambda x: Semidefinite().tie(x, reduce), self._fill(values)))

    def scaled_prox(self, z: Array, steps: Array) -> Array:
        return self.pack(each_matrix(Semidefinite().scaled_prox, self.unpack(z), self._fill(steps)))


def each_matrix(function: FunctionLike, *stacks: Array) -> ArrayTree:
    """`vmap`, but a stack of one needs no loop over LAPACK calls."""
    if len(stacks[0]) > 1:
        return jax.vmap(function)(*stacks)
    return jax.tree.map(lambda leaf: leaf[None], function(*(stack[0] for stack in stacks)))


class ConeProduct(Cone):
    """Each group of cones holds the next `sizes[i]` entries of a vector."""

    groups: tuple[Prox, ...]
    sizes: tuple[int, ...] = static()

    def _each(self, function: Callable[..., Array], *vectors: Array) -> Array:
        pieces = zip(self.groups, spans(self.sizes), strict=True)
        return join(*(function(group, *(cut(x, at) for x in vectors)) for group, at in pieces))

    @property
    def separable(self) -> bool:
        return all(group.separable for group in self.groups)

    def _project(self, z: Array) -> Array:
        return self._each(lambda group, x: group._project(x), z)

    def tie(self, values: Array, reduce: Reduce) -> Array:
        return self._each(lambda group, x: group.tie(x, reduce), values)

    def scaled_prox(self, z: Array, steps: Array) -> Array:
        return self._each(lambda group, x, t: group.scaled_prox(x, t), z, steps)

    def pinned(self) -> ArrayTree:
        return self.rows_of(ZeroCone)

    def rows_of(self, kind: type) -> np.ndarray | bool:
        """Which entries lie in groups of this kind; False if none does."""
        marks = [isinstance(group, kind) for group in self.groups]
        return np.repeat(marks, self.sizes) if any(marks) else False

    def checks(self) -> list[Check]:
        return [check for group in self.groups for check in group.checks()]

    @property
    def shape(self) -> tuple[int, ...]:
        return (sum(self.sizes),)
