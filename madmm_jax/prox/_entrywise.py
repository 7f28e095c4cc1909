"""Penalties that act on each entry alone. Their parameters broadcast against the variable."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from .._tools.aliases import Data
from .._tools.arrays import as_data
from .._tools.faults import Check, nonnegative, positive
from ._base import Penalty, Prox, checked
from ._complex import OfModuli
from ._polyhedra import nonneg


def shrink(z: Array, below: Data, above: Data) -> Array:
    """Move z toward zero: by `above` from above, by `below` from below."""
    return jnp.where(z >= above, z - above, jnp.where(z <= -below, z + below, 0))


class Entrywise(Penalty):
    separable = True


class L1(OfModuli, Entrywise):
    def _prox(self, z: Array, step: Array) -> Array:
        return shrink(z, step * self.weight, step * self.weight)

    def _penalty(self, z: Array) -> Array:
        return jnp.sum(self.weight * jnp.abs(z))


class Hinge(Entrywise):
    def _prox(self, z: Array, step: Array) -> Array:
        return 1 + shrink(z - 1, step * self.weight, 0)

    def _penalty(self, z: Array) -> Array:
        return jnp.sum(self.weight * jnp.maximum(1 - z, 0))


class Quantile(Entrywise):
    level: Data

    def _prox(self, z: Array, step: Array) -> Array:
        return shrink(z, step * self.weight * (1 - self.level), step * self.weight * self.level)

    def _penalty(self, z: Array) -> Array:
        return jnp.sum(self.weight * jnp.maximum(self.level * z, (self.level - 1) * z))

    def checks(self) -> list[Check]:
        in_range = (self.level >= 0) & (self.level <= 1)
        return [*super().checks(), ("level must lie between 0 and 1", in_range)]


class SquaredL2(OfModuli, Entrywise):
    def _prox(self, z: Array, step: Array) -> Array:
        return z / (1 + step * self.weight)

    def _penalty(self, z: Array) -> Array:
        return jnp.sum(self.weight * z**2) / 2


class ElasticNet(OfModuli, Entrywise):
    ridge: Data

    def _prox(self, z: Array, step: Array) -> Array:
        return L1(self.weight)._prox(z, step) / (1 + step * self.ridge)

    def _penalty(self, z: Array) -> Array:
        return jnp.sum(self.weight * jnp.abs(z) + self.ridge * z**2 / 2)

    def checks(self) -> list[Check]:
        return [nonnegative(self.weight, "l1_weight"), nonnegative(self.ridge, "l2_weight")]


class Huber(OfModuli, Entrywise):
    delta: Data

    def _prox(self, z: Array, step: Array) -> Array:
        scaled = step * self.weight
        inside = jnp.abs(z) <= self.delta * (1 + scaled)
        return jnp.where(inside, z / (1 + scaled), z - scaled * self.delta * jnp.sign(z))

    def _penalty(self, z: Array) -> Array:
        size = jnp.abs(z)
        outside = self.delta * (size - self.delta / 2)
        return jnp.sum(self.weight * jnp.where(size <= self.delta, z**2 / 2, outside))

    def checks(self) -> list[Check]:
        return [*super().checks(), positive(self.delta, "delta")]


class OnPositives(Entrywise):
    @property
    def domain(self) -> Prox:
        return nonneg()

    def checks(self) -> list[Check]:
        return [positive(self.weight, "weight")]


class LogBarrier(OnPositives):
    def _prox(self, z: Array, step: Array) -> Array:
        scaled = step * self.weight
        # The two roots multiply to -scaled; take the larger in size first, to avoid cancellation.
        larger = (jnp.where(z >= 0, z, -z) + jnp.sqrt(z**2 + 4 * scaled)) / 2
        return jnp.where(z >= 0, larger, scaled / larger)

    def _penalty(self, z: Array) -> Array:
        return -jnp.sum(self.weight * jnp.log(z))


class Entropy(OnPositives):
    def _prox(self, z: Array, step: Array) -> Array:
        scaled = step * self.weight
        target = z / scaled - 1 - jnp.log(scaled)
        # Newton's method on exp(t) + t = target, from the side where it is monotone.
        t = jnp.where(target > 1, jnp.log(jnp.maximum(target, 1)), target)
        t = jax.lax.fori_loop(
            0, 7, lambda _, t: t - (jnp.exp(t) + t - target) / (jnp.exp(t) + 1), t
        )
        return scaled * jnp.exp(t)

    def _penalty(self, z: Array) -> Array:
        return jnp.sum(self.weight * z * jnp.log(jnp.where(z > 0, z, 1)))


def l1(weight: ArrayLike = 1.0) -> Prox:
    """`sum(weight * |x|)`.

    Args:
        weight: not negative; a scalar, or an array that broadcasts against x.
    """
    return checked(L1(as_data(weight, "weight")))


def squared_l2(weight: ArrayLike = 1.0) -> Prox:
    """`sum(weight * x²) / 2`.

    Args:
        weight: not negative; a scalar, or an array that broadcasts against x.
    """
    return checked(SquaredL2(as_data(weight, "weight")))


def elastic_net(l1_weight: ArrayLike = 1.0, l2_weight: ArrayLike = 1.0) -> Prox:
    """`sum(l1_weight * |x| + l2_weight * x² / 2)`.

    Args:
        l1_weight: not negative; a scalar, or an array that broadcasts against x.
        l2_weight: likewise.
    """
    return checked(ElasticNet(as_data(l1_weight, "l1_weight"), as_data(l2_weight, "l2_weight")))


def huber(weight: ArrayLike = 1.0, delta: ArrayLike = 1.0) -> Prox:
    """`sum(weight * h(x))`, where h is `x² / 2` up to `|x| = delta` and linear beyond.

    Args:
        weight: not negative; a scalar, or an array that broadcasts against x.
        delta: where the loss turns linear; positive.
    """
    return checked(Huber(as_data(weight, "weight"), as_data(delta, "delta")))


def hinge(weight: ArrayLike = 1.0) -> Prox:
    """`sum(weight * max(1 - x, 0))`.

    Args:
        weight: not negative; a scalar, or an array that broadcasts against x.
    """
    return checked(Hinge(as_data(weight, "weight")))


def quantile(weight: ArrayLike = 1.0, level: ArrayLike = 0.5) -> Prox:
    """The pinball loss `sum(weight * max(level * x, (level - 1) * x))`.

    Args:
        weight: not negative; a scalar, or an array that broadcasts against x.
        level: between 0 and 1. With 1 the loss is `max(x, 0)`.
    """
    return checked(Quantile(as_data(weight, "weight"), as_data(level, "level")))


def log_barrier(weight: ArrayLike = 1.0) -> Prox:
    """`-sum(weight * log(x))` on `x > 0`.

    Args:
        weight: positive; a scalar, or an array that broadcasts against x.
    """
    return checked(LogBarrier(as_data(weight, "weight")))


def entropy(weight: ArrayLike = 1.0) -> Prox:
    """The negative entropy `sum(weight * x * log(x))` on `x >= 0`.

    Args:
        weight: positive; a scalar, or an array that broadcasts against x.
    """
    return checked(Entropy(as_data(weight, "weight")))
