"""Power cones, as the interior steps see them.

With the mean `p = x^α y^(1-α)`, the barrier is R. Chares's (2009):

    F = -log(p - z) - log(p + z) - (1 - α) log x - α log y
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._tools.arrays import epsilon
from ...prox._power import PowerCone
from .interface import ConeGroup, ConeScaling
from .nonsymmetric import SecantScaling, flat

_NEWTON_STEPS = 6  # for a shadow; the equation's slope lies between 1 and 2


class Power(ConeGroup):
    group: PowerCone

    def _exponents(self, dtype: np.dtype) -> tuple[Array, Array]:
        alpha = self.group.exponents(self.size // 3, dtype)
        return alpha, 1 - alpha

    def _mean(self, x: Array, y: Array) -> Array:
        alpha, beta = self._exponents(x.dtype)
        return jnp.exp(alpha * jnp.log(x) + beta * jnp.log(y))

    def _dual_mean(self, z: Array) -> Array:
        alpha, beta = self._exponents(z.dtype)
        return self._mean(z[0] / alpha, z[1] / beta)

    def centre(self, dtype: np.dtype) -> Array:
        alpha, beta = self._exponents(dtype)
        return flat(jnp.stack([jnp.sqrt(1 + alpha), jnp.sqrt(1 + beta), jnp.zeros_like(alpha)]))

    def scaling(self, s: Array, z: Array) -> ConeScaling:
        return SecantScaling(self, s, z)

    def gradient(self, s: Array) -> Array:
        (x, y, z), (alpha, beta) = s, self._exponents(s.dtype)
        p = self._mean(x, y)
        weight = 2 / ((p - z) * (p + z))
        factor = weight * p**2
        return jnp.stack([-(alpha * factor + beta) / x, -(beta * factor + alpha) / y, weight * z])

    def hessian_root(self, s: Array) -> list[Array]:
        (x, y, z), (alpha, beta) = s, self._exponents(s.dtype)
        p, zero = self._mean(x, y), jnp.zeros_like(x)
        cross = p * jnp.sqrt(2 * alpha * beta / ((p - z) * (p + z)))
        return [
            jnp.stack([alpha * p / x, beta * p / y, zero - 1]) / (p - z)[None],
            jnp.stack([alpha * p / x, beta * p / y, zero + 1]) / (p + z)[None],
            jnp.stack([cross / x, -cross / y, zero]),
            jnp.stack([jnp.sqrt(beta) / x, zero, zero]),
            jnp.stack([zero, jnp.sqrt(alpha) / y, zero]),
        ]

    def shadow(self, z: Array) -> Array:
        """With `t = p² / z² - 1`, the equations reduce to one in `log(1 + t)`:

        2 α log(1 + a t) + 2 β log(1 + b t) - log(1 + t) = 2 log(the dual mean / |w|)
        """
        (u, v, w), (alpha, beta) = z, self._exponents(z.dtype)
        a, b = (1 + alpha) / (2 * alpha), (1 + beta) / (2 * beta)
        margin = -2 * jnp.log(jnp.maximum(jnp.abs(w) / self._dual_mean(z), epsilon(z.dtype)))

        def newton(_: Array, level: Array) -> Array:
            t = jnp.expm1(level)
            value = 2 * alpha * jnp.log1p(a * t) + 2 * beta * jnp.log1p(b * t) - level
            slope = (1 + t) * ((1 + alpha) / (1 + a * t) + (1 + beta) / (1 + b * t)) - 1
            return level - (value - margin) / slope

        factor = 2 + 2 / jnp.expm1(jax.lax.fori_loop(0, _NEWTON_STEPS, newton, margin / 2))
        x, y = (alpha * factor + beta) / u, (beta * factor + alpha) / v
        return jnp.stack([x, y, -w * self._mean(x, y) ** 2 / factor])

    def contains(self, s: Array, z: Array) -> Array:
        return (self._mean(s[0], s[1]) > jnp.abs(s[2])) & (self._dual_mean(z) > jnp.abs(z[2]))
