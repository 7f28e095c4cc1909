"""Second-order cones, as the interior steps see them: the scaling of Nesterov and Todd.

With `det x = x₀² - |x₁|²`, and s̄ and z̄ divided by the roots of their determinants,

    w ∝ (s̄₀ + z̄₀, s̄₁ - z̄₁),  det w = 1        η = (det s / det z)^¼        ω = w₀ + |w₁|

R is symmetric. `η R` multiplies (1, -ŵ₁) by ω and (1, ŵ₁) by 1 / ω, and keeps all else. That form
keeps the digits of the small eigenvalue, and keeps a long cone sparse in the Newton system.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._tools.arrays import ratio
from ..._tools.reductions import inf_norm
from ..._tools.vectors import join, split
from ...prox._cone_product import SecondOrderCones
from .interface import ConeGroup, ConeScaling, Contribution, GroupRows


class SecondOrder(ConeGroup):
    group: SecondOrderCones

    @property
    def degree(self) -> int:
        return self.group.count

    def centre(self, dtype: np.dtype) -> Array:
        return self.group.is_height.astype(dtype)

    def scaling(self, s: Array, z: Array) -> ConeScaling:
        return _NesterovTodd(self.group, s, z)


class _NesterovTodd(ConeScaling):
    def __init__(self, cones: SecondOrderCones, s: Array, z: Array) -> None:
        self.cones = cones
        s_size, z_size = self._size(s), self._size(z)
        s_unit, z_unit = s / cones.spread(s_size), z / cones.spread(z_size)
        difference = jnp.where(cones.is_height, 0, s_unit - z_unit)
        length = cones.radii(difference)
        radius = length / jnp.sqrt(2 + 2 * cones.sums(s_unit * z_unit))
        self.axis = difference * cones.spread(ratio(1, length))
        self.omega = radius + jnp.sqrt(1 + radius**2)
        self.eta = jnp.sqrt(s_size / z_size)
        self.determinant = s_size * z_size
        self.point = self.scale(s)

    def _size(self, x: Array) -> Array:
        """The root of each determinant."""
        height, radius = self.cones.heights(x), self.cones.radii(x)
        return jnp.sqrt((height - radius) * (height + radius))

    def _tail_product(self, first: Array, second: Array) -> Array:
        return self.cones.sums(jnp.where(self.cones.is_height, 0, first * second))

    def _boost(self, x: Array, omega: Array, factor: Array) -> Array:
        cones = self.cones
        height, along = cones.heights(x), cones.sums(self.axis * x)
        plus, minus = omega * (height + along) / 2, (height - along) / omega / 2
        tail = x + self.axis * cones.spread(plus - minus - along)
        return cones.spread(factor) * jnp.where(cones.is_height, cones.spread(plus + minus), tail)

    def scale(self, ds: Array) -> Array:
        return self._boost(ds, 1 / self.omega, 1 / self.eta)

    def slack(self, scaled: Array) -> Array:
        return self._boost(scaled, self.omega, self.eta)

    def multiplier(self, scaled: Array) -> Array:
        return self.scale(scaled)

    def defect(self, mu: Array, ds: Array, dz: Array) -> Array:
        """λ plus the solution x of `λ ∘ x = ds ∘ dz - μ e`, in the Jordan product."""
        cones, point = self.cones, self.point
        top, height = cones.sums(ds * dz) - mu, cones.heights(point)
        tail = cones.spread(cones.heights(ds)) * dz + cones.spread(cones.heights(dz)) * ds
        x_top = cones.spread((height * top - self._tail_product(point, tail)) / self.determinant)
        x_tail = (tail - x_top * point) / cones.spread(height)
        return point + jnp.where(cones.is_height, x_top, x_tail)

    def inverse_step(self, ds: Array, dz: Array) -> Array:
        """The automorphism that takes λ to e shows it as an eigenvalue."""
        cones, size = self.cones, jnp.sqrt(self.determinant)
        unit = self.point / cones.spread(size)
        height = cones.heights(unit)

        def shortfall(move: Array) -> Array:
            top = cones.heights(move)
            along = height * top - self._tail_product(unit, move)
            tail = move - cones.spread((along + top) / (height + 1)) * unit
            return jnp.maximum(cones.radii(tail) - along, 0) / size

        return inf_norm(shortfall(ds), shortfall(dz))

    def share(self, rows: GroupRows) -> Contribution:
        """One more row adds the large eigenvalue, and a variable relieves the small one."""
        cones, (i, j, values) = self.cones, rows.entries
        delta, label = cones.heights(rows.delta), cones.spread(jnp.arange(cones.count))
        major = jnp.where(cones.is_height, 1, -self.axis) / 2**0.5
        minor = jnp.where(cones.is_height, 1, self.axis) / 2**0.5
        common = 1 / (self.eta**2 + delta)
        more = jnp.maximum(1 / ((self.eta / self.omega) ** 2 + delta) - common, 0)
        correction = cones.spread(self.eta * jnp.sqrt(self.omega**2 - 1)) * minor
        entries = (
            join(i, cones.size + label[i], jnp.arange(cones.size)).astype(jnp.int32),
            join(j, j, rows.width + label).astype(jnp.int32),
            join(values, major[i] * values, correction),
        )

        def scaled(multiplier: Array, _: Array) -> Array:
            own, shared = split(multiplier, cones.size)
            return self.slack(own + cones.spread(shared) * major)

        weights = join(cones.spread(common), more)
        return Contribution(
            entries, weights, lambda b: join(b, cones.sums(major * b)), scaled, cones.count
        )
