"""Divergences from data, entry by entry. Unlike the smooth terms, they take any start."""

import jax.numpy as jnp
from chex import ArrayTree
from jax import Array
from jax.typing import ArrayLike

from .._tools.arrays import as_data, ratio, root
from .._tools.faults import Check, nonnegative, positive
from ._base import Prox, checked
from ._entrywise import Entropy, OnPositives


class Poisson(OnPositives):
    y: ArrayTree

    def _prox(self, z: Array, step: Array) -> Array:
        """The root x >= 0 of `x² - (z - t) x - t y` for t = `scaled`, with no cancellation."""
        scaled = step * self.weight
        centre, product = z - scaled, scaled * self.y
        larger = (jnp.abs(centre) + root(centre**2 + 4 * product)) / 2
        return jnp.where(centre >= 0, larger, ratio(product, larger))

    def _penalty(self, z: Array) -> Array:
        unseen = (self.y == 0) & (z <= 0)
        return jnp.sum(self.weight * (z - self.y * jnp.log(jnp.where(unseen, 1, z))))

    def checks(self) -> list[Check]:
        return [*super().checks(), nonnegative(self.y, "y")]


class KullbackLeibler(OnPositives):
    """The entropy, tilted by `-(1 + log y) x`."""

    y: ArrayTree

    def _prox(self, z: Array, step: Array) -> Array:
        return Entropy(self.weight)._prox(z + step * self.weight * (1 + jnp.log(self.y)), step)

    def _penalty(self, z: Array) -> Array:
        logs = jnp.log(jnp.where(z > 0, z, self.y) / self.y)
        return jnp.sum(self.weight * (z * logs - z + self.y))

    def checks(self) -> list[Check]:
        return [*super().checks(), positive(self.y, "y")]


def poisson(y: ArrayTree, weight: ArrayLike = 1.0) -> Prox:
    """`sum(weight * (x - y * log(x)))` on `x >= 0`: the Poisson loss of rates x.

    Args:
        y: the counts. Where one is zero, x may be.
        weight: positive; a scalar, or an array that broadcasts against x.
    """
    return checked(Poisson(as_data(weight, "weight"), as_data(y, "y")))


def kl_divergence(y: ArrayTree, weight: ArrayLike = 1.0) -> Prox:
    """`sum(weight * (x * log(x / y) - x + y))` on `x >= 0`.

    Args:
        y: the reference, which must be positive.
        weight: positive; a scalar, or an array that broadcasts against x.
    """
    return checked(KullbackLeibler(as_data(weight, "weight"), as_data(y, "y")))
