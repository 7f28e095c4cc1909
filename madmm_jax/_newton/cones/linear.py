"""Equalities and inequalities, as the interior steps see them."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._tools.reductions import peak
from ...prox._base import Prox
from .interface import Rows, Scaling, Share


class Equalities(NamedTuple):
    group: Prox
    size: int

    @property
    def degree(self) -> int:
        return 0

    def centre(self, dtype: np.dtype) -> Array:
        return jnp.zeros(self.size, dtype)

    def scaling(self, s: Array, z: Array) -> Scaling:
        return _Pinned(s)


class _Pinned(Scaling):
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

    def crowding(self, ds: Array, dz: Array) -> Array:
        return jnp.zeros((), ds.dtype)

    def share(self, rows: Rows) -> Share:
        return Share(rows.entries, 1 / rows.softness, lambda b: b, lambda force, _: force)


class Inequalities(NamedTuple):
    group: Prox
    size: int

    @property
    def degree(self) -> int:
        return self.size

    def centre(self, dtype: np.dtype) -> Array:
        return jnp.ones(self.size, dtype)

    def scaling(self, s: Array, z: Array) -> Scaling:
        return _Diagonal(s, z)


class _Diagonal(Scaling):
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

    def crowding(self, ds: Array, dz: Array) -> Array:
        return peak(jnp.minimum(jnp.minimum(ds, dz), 0) / self.point)

    def share(self, rows: Rows) -> Share:
        stiffness = 1 / (self.factor**-2 + rows.softness)
        return Share(rows.entries, stiffness, lambda b: b, lambda force, _: force / self.factor)
