"""A product of groups of cones, as the interior steps see it."""

import functools

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._tools.vectors import cut, join, spans
from ...prox._cone_product import ConeProduct, Orthant, PsdCones, SecondOrderCones, ZeroCone
from ...prox._exponential import ExponentialCone
from ...prox._power import PowerCone
from .exponential import Exponential
from .interface import ConeGroup, ConeScaling
from .linear import Equalities, Inequalities
from .power import Power
from .second_order import SecondOrder
from .semidefinite import SemidefiniteGroup

_INTERIORS: dict[type, type[ConeGroup]] = {
    ZeroCone: Equalities,
    Orthant: Inequalities,
    SecondOrderCones: SecondOrder,
    PsdCones: SemidefiniteGroup,
    ExponentialCone: Exponential,
    PowerCone: Power,
}


class Product:
    def __init__(self, cone: ConeProduct) -> None:
        self.spans = spans(cone.sizes)
        self.groups = [
            _INTERIORS[type(group)](group, size)
            for group, size in zip(cone.groups, cone.sizes, strict=True)
        ]
        self.degree = sum(group.degree for group in self.groups)
        self.is_symmetric = not any(isinstance(g, Exponential | Power) for g in self.groups)

    def centre(self, dtype: np.dtype) -> Array:
        return join(*(group.centre(dtype) for group in self.groups))

    def scaling(self, s: Array, z: Array) -> "ProductScaling":
        pieces = zip(self.groups, self.spans, strict=True)
        return ProductScaling([(g.scaling(cut(s, at), cut(z, at)), at) for g, at in pieces])


class ProductScaling(ConeScaling):
    def __init__(self, pieces: list[tuple[ConeScaling, range]]) -> None:
        self.pieces = pieces
        self.point = join(*(scaling.point for scaling, _ in pieces))

    def scale(self, ds: Array) -> Array:
        return join(*(scaling.scale(cut(ds, at)) for scaling, at in self.pieces))

    def slack(self, scaled: Array) -> Array:
        return join(*(scaling.slack(cut(scaled, at)) for scaling, at in self.pieces))

    def multiplier(self, scaled: Array) -> Array:
        return join(*(scaling.multiplier(cut(scaled, at)) for scaling, at in self.pieces))

    def defect(self, mu: Array, ds: Array, dz: Array) -> Array:
        return join(*(scaling.defect(mu, cut(ds, at), cut(dz, at)) for scaling, at in self.pieces))

    def inverse_step(self, ds: Array, dz: Array) -> Array:
        each = (scaling.inverse_step(cut(ds, at), cut(dz, at)) for scaling, at in self.pieces)
        return functools.reduce(jnp.maximum, each)
