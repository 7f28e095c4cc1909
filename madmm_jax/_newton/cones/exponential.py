"""Exponential cones, as the interior steps see them.

The barrier is `F = -log ψ - log y - log z`, with the margin `ψ = y log(z / y) - x`.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .interface import ConeGroup, ConeScaling
from .nonsymmetric import SecantScaling

_CENTRE = (-0.8278383990656786, 0.8051020015847954, 1.290927709856958)  # solves -F'(e) = e
_NEWTON_STEPS = 4  # for a shadow; the equation is almost linear


def _margin(s: Array) -> tuple[Array, Array]:
    """ψ and its gradient."""
    x, y, z = s
    logarithm = jnp.log(z / y)
    return y * logarithm - x, jnp.stack([-jnp.ones_like(x), logarithm - 1, y / z])


def _dual_margin(z: Array) -> Array:
    u, v, w = z
    return 1 - v / u + jnp.log(-w / u)


class Exponential(ConeGroup):
    def centre(self, dtype: np.dtype) -> Array:
        return jnp.tile(jnp.array(_CENTRE, dtype), self.size // 3)

    def scaling(self, s: Array, z: Array) -> ConeScaling:
        return SecantScaling(self, s, z)

    def gradient(self, s: Array) -> Array:
        margin, slope = _margin(s)
        return -slope / margin[None] - jnp.stack([jnp.zeros_like(margin), 1 / s[1], 1 / s[2]])

    def hessian_root(self, s: Array) -> list[Array]:
        (_, y, z), (margin, slope) = s, _margin(s)
        zero = jnp.zeros_like(y)
        return [
            slope / margin[None],
            jnp.stack([zero, 1 / y, -1 / z]) * jnp.sqrt(y / margin)[None],
            jnp.stack([zero, 1 / y, zero]),
            jnp.stack([zero, zero, 1 / z]),
        ]

    def shadow(self, z: Array) -> Array:
        """With `t = -1 / (u y)`, the equations reduce to `t + log(1 + t) = ` z's margin."""
        (u, _, w), margin = z, _dual_margin(z)

        def newton(_: Array, t: Array) -> Array:
            return t - (t + jnp.log1p(t) - margin) * (1 + t) / (2 + t)

        t = jax.lax.fori_loop(0, _NEWTON_STEPS, newton, margin / 2)
        y, height = -1 / (u * t), (1 + 1 / t) / w
        return jnp.stack([y * jnp.log(height / y) + 1 / u, y, height])

    def contains(self, s: Array, z: Array) -> Array:
        return (s[1] > 0) & (_margin(s)[0] > 0) & (z[0] < 0) & (_dual_margin(z) > 0)
