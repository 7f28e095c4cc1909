"""Semidefinite cones, as the interior steps see them: the scaling of Nesterov and Todd.

With Cholesky factors `S = L Lᵀ` and `Z = K Kᵀ`, and `KᵀL LᵀK = U Λ² Uᵀ`, the matrix
`T = Λ^-½ Uᵀ Kᵀ` gives `T S Tᵀ = T⁻ᵀ Z T⁻¹ = Λ`, and R is `X ↦ T X Tᵀ`.

The cone's rows are eliminated from the Newton system. They leave the Schur complement
`<Fᵢ, W Fⱼ W>`, where `W = TᵀT` and Fᵢ is column i of A as a matrix. As in SDPA (Fujisawa, Kojima
and Nakata, 1997), an F with few entries is paired entry by entry, and the others are multiplied.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from ..._tools import lapack
from ..._tools.aliases import Indices
from ..._tools.reductions import inf_norm
from ..._tools.tree import static
from ...operators._base import Entries, SelfAdjoint
from ...prox._cone_product import PsdCones, each_matrix
from .interface import ConeGroup, ConeScaling, Contribution, GroupRows, no_entries
from .pattern import SchurLayout


class SemidefiniteGroup(ConeGroup):
    group: PsdCones

    @property
    def degree(self) -> int:
        return 2 * self.size // (self.group.order + 1)

    def centre(self, dtype: np.dtype) -> Array:
        rows, columns = self.group.triangle
        return jnp.tile(jnp.asarray(rows == columns, dtype), self.size // len(rows))

    def scaling(self, s: Array, z: Array) -> ConeScaling:
        return _Congruence(self.group, s, z)


def _congruent(factor: Array, matrices: Array) -> Array:
    return factor @ matrices @ factor.mT


def _diagonal(values: Array) -> Array:
    return values[:, None] * jnp.eye(values.shape[1], dtype=values.dtype)[None]


def _factors(pair: Array) -> Array:
    """One after the other, so that LAPACK appears once in the program."""
    return jax.lax.map(lambda stack: each_matrix(lapack.cholesky, stack), pair)


class _Congruence(ConeScaling):
    def __init__(self, cones: PsdCones, s: Array, z: Array) -> None:
        self.cones = cones
        L, K = _factors(jnp.stack([cones.unpack(s), cones.unpack(z)]))
        product = K.mT @ L
        squares, U = each_matrix(lapack.eigh, product @ product.mT)
        self.values = jnp.sqrt(squares)
        weighted = U * jax.lax.rsqrt(self.values)[:, None]
        self.T = (K @ weighted).mT
        self.T_inverse = L @ (product.mT @ weighted) / self.values[:, None]
        self.point = cones.pack(_diagonal(self.values))

    def _map(self, factor: Array, packed: Array) -> Array:
        return self.cones.pack(_congruent(factor, self.cones.unpack(packed)))

    def scale(self, ds: Array) -> Array:
        return self._map(self.T, ds)

    def slack(self, scaled: Array) -> Array:
        return self._map(self.T_inverse, scaled)

    def multiplier(self, scaled: Array) -> Array:
        return self._map(self.T.mT, scaled)

    def defect(self, mu: Array, ds: Array, dz: Array) -> Array:
        product = self.cones.unpack(ds) @ self.cones.unpack(dz)
        second_order = (product + product.mT) / (self.values[:, None] + self.values[:, :, None])
        return self.cones.pack(second_order + _diagonal(self.values - mu / self.values))

    def inverse_step(self, ds: Array, dz: Array) -> Array:
        weights = jax.lax.rsqrt(self.values[:, None] * self.values[:, :, None])
        moves = jnp.concatenate([weights * self.cones.unpack(move) for move in (ds, dz)])
        return inf_norm(jnp.minimum(jax.lax.map(lambda move: lapack.eigh(move)[0][0], moves), 0))

    def share(self, rows: GroupRows) -> Contribution:
        layout, values = rows.layout, rows.entries[2]
        assert layout is not None
        padded = jnp.append(values, jnp.zeros(1, values.dtype))
        light = padded[layout.light_slots], layout.light_rows, layout.light_columns
        blocks = jax.vmap(self._schur)(self.T, *light, self._heavy(layout, values))
        nothing = jnp.zeros(0, values.dtype)
        return Contribution(
            no_entries(values),
            nothing,
            lambda b: nothing,
            lambda _, violation: self.scale(violation),
            matrix=Cliques(blocks, layout.variables, rows.width),
        )

    def _heavy(self, layout: SchurLayout, values: Array) -> Array:
        """The heavy pieces as matrices, of shape (cones, pieces, order, order)."""
        count, order = self.values.shape
        pieces = layout.variables.shape[1] - layout.light_slots.shape[2]
        if not pieces:
            return jnp.zeros((count, 0, order, order), values.dtype)
        packed = jnp.zeros(pieces * len(self.point), values.dtype)
        packed = packed.at[layout.heavy_places].set(values[layout.heavy_slots], unique_indices=True)
        return self.cones.unpack(packed).reshape(count, pieces, order, order)

    @staticmethod
    def _schur(T: Array, light: Array, i: Array, j: Array, heavy: Array) -> Array:
        """One cone's block, for its light pieces and then its heavy ones."""
        scaled = _congruent(T[None], heavy)
        heavy_heavy = jnp.tensordot(scaled, scaled, ((1, 2), (1, 2)))
        if not light.size:
            return heavy_heavy
        # A packed entry is this multiple of Eᵢⱼ + Eⱼᵢ.
        light = light * jnp.where(i == j, jnp.asarray(0.5, light.dtype), 0.5**0.5)
        W = T.T @ T
        left, right = W[i], W[j]
        pairs = left[..., i] * right[..., j] + left[..., j] * right[..., i]
        light_light = 2 * jnp.sum(light[:, :, None, None] * pairs * light[None, None], axis=(0, 2))
        if not heavy.size:
            return light_light
        heavy_light = 2 * jnp.sum(_congruent(T.T[None], scaled)[:, i, j] * light[None], axis=1)
        return jnp.block([[light_light, heavy_light.T], [heavy_light, heavy_heavy]])


class Cliques(SelfAdjoint):
    """A sum of symmetric dense blocks, each on its own list of variables."""

    blocks: Array
    variables: Indices
    order: int = static()

    has_entries = True

    @property
    def shape(self) -> tuple[int, int]:
        return self.order, self.order

    @property
    def stored(self) -> int:
        return self.blocks.size

    def mv(self, x: Array) -> Array:
        return self._gathered(jnp.einsum("cij,cj->ci", self.blocks, x[self.variables]))

    def _gathered(self, values: Array) -> Array:
        return jnp.zeros(self.order, values.dtype).at[self.variables].add(values)

    def diagonal(self, dtype: DTypeLike) -> Array:
        return self._gathered(jnp.diagonal(self.blocks, axis1=1, axis2=2))

    def entries(self) -> Entries:
        rows, columns = jnp.broadcast_arrays(self.variables[:, :, None], self.variables[:, None])
        return rows.ravel(), columns.ravel(), self.blocks.ravel()

    def dense(self, dtype: DTypeLike) -> Array:
        count, size = self.variables.shape
        if count > 1 or not size:
            return super().dense(dtype)
        # One block has no repeats, and a gather is several times faster than a scatter.
        place = jnp.full(self.order, size).at[self.variables[0]].set(jnp.arange(size))
        return jnp.pad(self.blocks[0], (0, 1))[place[:, None], place[None]]
