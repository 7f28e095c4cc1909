"""Equalities and inequalities, as the interior steps see them."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._tools.reductions import inf_norm
from .interface import ConeGroup, ConeScaling, Contribution, GroupRows


class Equalities(ConeGroup):
    degree = 0

    def centre(self, dtype: np.dtype) -> Array:
        return jnp.zeros(self.size, dtype)

    def scaling(self, s: Array, z: Array) -> ConeScaling:
        return _Pinned(s)


class _Pinned(ConeScaling):
    """The slack stays zero and the multiplier is free: R is the identity, but R⁻¹ is zero."""

    def __init__(self, s: Array) -> None:
        self.point = jnp.zeros_like(s)

    def scale(self, ds: Array) -> Array:
        return ds

    def slack(self, scaled: Array) -> Array:
        return self.point

    def multiplier(self, scaled: Array) -> Array:
        return scaled

    def defect(self, mu: Array, ds: Array, dz: Array) -> Array:
        return self.point

    def inverse_step(self, ds: Array, dz: Array) -> Array:
        return jnp.zeros((), ds.dtype)

    def share(self, rows: GroupRows) -> Contribution:
        return Contribution(rows.entries, 1 / rows.delta, lambda b: b, lambda dz, _: dz)


class Inequalities(ConeGroup):
    def centre(self, dtype: np.dtype) -> Array:
        return jnp.ones(self.size, dtype)

    def scaling(self, s: Array, z: Array) -> ConeScaling:
        return _Diagonal(s, z)


class _Diagonal(ConeScaling):
    def __init__(self, s: Array, z: Array) -> None:
        self.point = jnp.sqrt(s * z)
        self.factor = z / self.point

    def scale(self, ds: Array) -> Array:
        return self.factor * ds

    def slack(self, scaled: Array) -> Array:
        return scaled / self.factor

    def multiplier(self, scaled: Array) -> Array:
        return self.factor * scaled

    def defect(self, mu: Array, ds: Array, dz: Array) -> Array:
        return self.point + (ds * dz - mu) / self.point

    def inverse_step(self, ds: Array, dz: Array) -> Array:
        return inf_norm(jnp.minimum(jnp.minimum(ds, dz), 0) / self.point)

    def share(self, rows: GroupRows) -> Contribution:
        weights = 1 / (self.factor**-2 + rows.delta)
        return Contribution(rows.entries, weights, lambda b: b, lambda dz, _: dz / self.factor)
