"""The power cone, `x^α y^(1-α) >= |z|` with x, y >= 0.

A point (x₀, y₀, z₀) outside the cone and its polar projects onto (x, y, ±r), where `r + m = |z₀|`,

    x (x - x₀) = α r m        y (y - y₀) = (1 - α) r m        x^α y^(1-α) = r

(L. T. K. Hien, "Differential properties of Euclidean projection onto power cone", 2015). The
unknown here is `log(r / m)`, so that both r and m keep their digits at the cone's edges.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from .._tools.aliases import Data
from .._tools.arrays import ByPrecision, as_data, epsilon
from .._tools.faults import Check
from ._base import Prox, checked
from ._triples import Triple, TripleCone, increasing_root, where

_HALVINGS = 10  # leave an error below 0.1, from which Newton's method converges
_NEWTON_STEPS = 4


_Arguments = tuple[Triple, Array]


class _Side(NamedTuple):
    """The positive root of `value (value - start) = product`."""

    value: Array
    excess: Array
    """`value - start`."""

    @staticmethod
    def of(start: Array, product: Array) -> "_Side":
        large = (jnp.abs(start) + jnp.sqrt(start**2 + 4 * product)) / 2
        small = product / large
        return _Side(jnp.where(start > 0, large, small), jnp.where(start > 0, small, large))

    @property
    def width(self) -> Array:
        return self.value + self.excess

    @property
    def elasticity(self) -> Array:
        """The derivative of `log value` in `log product`."""
        return self.excess / self.width


class _Foot(NamedTuple):
    """A solution of the first two equations."""

    x: _Side
    y: _Side
    r: Array
    m: Array

    def elasticities(self, alpha: Array) -> tuple[Array, Array]:
        """The derivative of `log(x^α y^(1-α))` in `log(r m)`, and 1 less it."""
        x, y = self.x, self.y
        rest = alpha * x.value / x.width + (1 - alpha) * y.value / y.width
        return alpha * x.elasticity + (1 - alpha) * y.elasticity, rest


@jax.custom_jvp
def _foot_of(point: Triple, alpha: Array) -> _Foot:
    """For a point whose last entry is positive."""
    x, y, z = point

    def at(odds: Array) -> _Foot:
        quotient = jnp.exp(odds)
        m = z / (1 + quotient)
        r = m * quotient
        return _Foot(_Side.of(x, alpha * r * m), _Side.of(y, (1 - alpha) * r * m), r, m)

    def violation(odds: Array) -> Array:
        foot = at(odds)
        return alpha * jnp.log(foot.r / foot.x.value) + (1 - alpha) * jnp.log(foot.r / foot.y.value)

    def newton(odds: Array) -> Array:
        foot = at(odds)
        elasticity, rest = foot.elasticities(alpha)
        return violation(odds) * z / (elasticity * foot.r + rest * foot.m)

    # Beyond this, the square root of r m is lost in rounding.
    reach = jnp.full_like(z, ByPrecision(80, 34)(z.dtype))
    return at(increasing_root(violation, newton, (-reach, reach), _HALVINGS, _NEWTON_STEPS))


@_foot_of.defjvp
def _foot_of_jvp(primals: _Arguments, tangents: _Arguments) -> tuple[_Foot, _Foot]:
    """The three equations, differentiated in logarithms."""
    alpha, ((dx, dy, dz), d_alpha) = primals[1], tangents
    x, y, r, m = foot = _foot_of(*primals)
    elasticity, rest = foot.elasticities(alpha)
    direct = alpha * dx / x.width + (1 - alpha) * dy / y.width
    direct += d_alpha * (jnp.log(x.value) - jnp.log(y.value) + x.elasticity - y.elasticity)
    determinant = elasticity * r + rest * m
    d_log_r = (direct * m + elasticity * dz) / determinant
    d_log_m = (rest * dz - direct * r) / determinant

    def moved(side: _Side, d_start: Array, d_log_weight: Array) -> _Side:
        common = side.value * side.elasticity * (d_log_r + d_log_m + d_log_weight)
        return _Side(common + d_start * side.value / side.width, common - d_start * side.elasticity)

    sides = moved(x, dx, d_alpha / alpha), moved(y, dy, -d_alpha / (1 - alpha))
    return foot, _Foot(*sides, r * d_log_r, m * d_log_m)


def _is_inside(x: Array, y: Array, z: Array, alpha: Array) -> Array:
    x, y, z, alpha = jax.lax.stop_gradient((x, y, z, alpha))
    return (x >= 0) & (y >= 0) & (jnp.abs(x) ** alpha * jnp.abs(y) ** (1 - alpha) >= jnp.abs(z))


class PowerCone(TripleCone):
    alpha: Data

    def exponents(self, count: int, dtype: DTypeLike) -> Array:
        """α for each of `count` cones."""
        if np.size(self.alpha) not in (1, count):
            raise ValueError(f"alpha has {np.size(self.alpha)} entries, for {count} cones")
        return jnp.broadcast_to(jnp.ravel(jnp.asarray(self.alpha, dtype)), count)

    def _project_unit(self, point: Triple) -> Triple:
        x, y, z = point
        alpha = self.exponents(len(x), x.dtype)
        inside = _is_inside(x, y, z, alpha)
        polar = _is_inside(-x / alpha, -y / (1 - alpha), z, alpha)
        # At z = 0 the formulas hold only as a limit, which a height below rounding stands for.
        height = jnp.where(z < 0, -z, z) + epsilon(z.dtype) / 8
        foot = _foot_of(where(inside | polar, (0, 0, 1), (x, y, height)), alpha)
        level = foot.r - jax.lax.stop_gradient(jnp.maximum(foot.r - jnp.abs(z), 0))
        curved = foot.x.value, foot.y.value, jnp.where(z < 0, -level, level)
        return where(inside, point, where(polar, (0, 0, 0), curved))

    def checks(self) -> list[Check]:
        return [("alpha must lie strictly between 0 and 1", (self.alpha > 0) & (self.alpha < 1))]


def power_cone(alpha: ArrayLike) -> Prox:
    """`x**alpha * y**(1 - alpha) >= |z|` with x, y >= 0, for each triple `(x, y, z)`.

    The variable has shape `(..., 3)`, or is a vector of consecutive triples. `alpha` is a scalar
    or one for each triple, strictly between 0 and 1.

    Args:
        alpha: a scalar or one for each triple, strictly between 0 and 1.
    """
    return checked(PowerCone(as_data(alpha, "alpha")))
