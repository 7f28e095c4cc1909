"""Norms that tie entries together, and the round sets that go with them."""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from chex import ArrayTree
from jax import Array
from jax.typing import ArrayLike

from .._tools.aliases import Data
from .._tools.arrays import as_data, as_scalar, norm, ratio, root
from .._tools.faults import Check, nonnegative
from .._tools.space import FEW_PLANES, Space
from .._tools.tree import is_traced, static
from ._base import Ball, Cone, Penalty, Prox, Reduce, checked
from ._complex import OfModuli
from ._entrywise import L1

_MOST_SCALED_ENTRIES = 50_000  # more are an image's pixels, which are alike and want a cheap step


def _kept(length: Array, threshold: Array) -> Array:
    """The share of a vector that is left when its length shrinks by `threshold`."""
    return jnp.where(length >= threshold, 1 - ratio(threshold, length), 0)


@jax.custom_jvp
def _kept_of_groups(squares: Array, threshold: Array) -> Array:
    """`_kept`, with a single use of the squared lengths, which XLA then takes in one pass."""
    inverse = jax.lax.rsqrt(jnp.maximum(squares, jnp.finfo(squares.dtype).tiny))
    return jnp.maximum(1 - threshold * inverse, 0)


_kept_of_groups.defjvp(lambda x, dx: jax.jvp(lambda squares, t: _kept(root(squares), t), x, dx))


class L2(OfModuli, Penalty):
    def _prox(self, z: Array, step: Array) -> Array:
        return z * _kept(norm(z), step * self.weight)

    def _penalty(self, z: Array) -> Array:
        return self.weight * norm(z)


class LInf(OfModuli, Penalty):
    def _prox(self, z: Array, step: Array) -> Array:
        # z less its projection onto the dual ball, as a clip, which survives a tiny step.
        size, budget = jnp.abs(z), step * self.weight
        descending = -jnp.sort(-size.ravel())
        count = jnp.arange(1, z.size + 1, dtype=z.dtype)
        level = jnp.maximum(jnp.max((jnp.cumsum(descending) - budget) / count), 0)
        return jnp.where(size >= level, jnp.sign(z) * level, z)

    def _penalty(self, z: Array) -> Array:
        return self.weight * jnp.max(jnp.abs(z))


class GroupLasso(OfModuli, Penalty):
    """Groups are the slices along `axis`, or the `count` classes of `labels`."""

    entrywise: Data | None
    labels: Any
    count: int = static()
    axis: int = static()

    def _has_few_planes(self, z: Array) -> bool:
        """Arithmetic on each of a few planes fuses, where a reduction or a broadcast does not."""
        return self.labels is None and z.shape[self.axis] <= FEW_PLANES

    def _squares(self, z: Array) -> Array:
        """Of the groups' lengths."""
        if self._has_few_planes(z):
            return functools.reduce(jnp.add, (x**2 for x in jnp.unstack(z, axis=self.axis)))
        if self.labels is None:
            return jnp.sum(z**2, self.axis)
        return jax.ops.segment_sum(z.ravel() ** 2, self.labels.ravel(), self.count)

    def _prox(self, z: Array, step: Array) -> Array:
        return self._shrunk(z, step, step)

    def _shrunk(self, z: Array, entry_steps: Array, group_steps: Array) -> Array:
        if self.entrywise is not None:
            z = L1(self.entrywise)._prox(z, entry_steps)
        kept = _kept_of_groups(self._squares(z), group_steps * self.weight)
        if self._has_few_planes(z) and self.axis % z.ndim == 0:
            return jnp.stack([kept * plane for plane in jnp.unstack(z)])
        return z * self._spread(kept)

    def _largest(self, values: Array) -> Array:
        """One for each group."""
        if self.labels is None:
            return jnp.max(values, self.axis)
        return jax.ops.segment_max(values.ravel(), self.labels.ravel(), self.count)

    def _spread(self, values: Array) -> Array:
        """From one value for each group to one for each entry, up to broadcasting."""
        return jnp.expand_dims(values, self.axis) if self.labels is None else values[self.labels]

    def _scales_groups(self, z: ArrayTree) -> bool:
        return Space.of(z).is_array and z.size <= _MOST_SCALED_ENTRIES

    def tie(self, values: ArrayTree, reduce: Reduce) -> ArrayTree:
        if not self._scales_groups(values):
            return super().tie(values, reduce)
        return jnp.broadcast_to(self._spread(self._largest(values)), values.shape)

    def scaled_prox(self, z: ArrayTree, steps: ArrayTree) -> ArrayTree:
        if not self._scales_groups(z):
            return super().scaled_prox(z, steps)
        return self._shrunk(z, steps, jnp.maximum(self._largest(steps), 0))

    def _penalty(self, z: Array) -> Array:
        entrywise = 0 if self.entrywise is None else L1(self.entrywise)._penalty(z)
        return jnp.sum(self.weight * root(self._squares(z))) + entrywise

    def checks(self) -> list[Check]:
        extra = [] if self.entrywise is None else [nonnegative(self.entrywise, "l1_weight")]
        return super().checks() + extra

    @property
    def shape(self) -> tuple[int, ...]:
        return () if self.labels is None else self.labels.shape


class L2Ball(OfModuli, Ball):
    def _project(self, z: Array) -> Array:
        length = norm(z)
        return z * jnp.where(length <= self.radius, 1, ratio(self.radius, length))

    def _support(self, y: Array) -> Array:
        return self.radius * norm(y)


class SecondOrderCone(Cone):
    def _project(self, z: Array) -> Array:
        flat = z.ravel()
        height, length = flat[0], norm(flat[1:])
        middle = jnp.maximum(height + length, 0) / 2
        surface = jnp.concatenate([middle[None], flat[1:] * ratio(middle, length)])
        return jnp.where(length <= height, z, surface.reshape(z.shape))


def l2(weight: ArrayLike = 1.0) -> Prox:
    """`weight * |x|₂`, not squared.

    Args:
        weight: a scalar, not negative.
    """
    return checked(L2(as_scalar(weight, "weight")))


def linf(weight: ArrayLike = 1.0) -> Prox:
    """`weight * max(|x|)`.

    Args:
        weight: a scalar, not negative.
    """
    return checked(LInf(as_scalar(weight, "weight")))


def group_lasso(
    weight: ArrayLike = 1.0, *, groups: ArrayLike | Sequence[int] | None = None, axis: int = -1
) -> Prox:
    """The sum over groups of `weight * |x[group]|₂`.

    Args:
        weight: not negative; a scalar, or one for each group.
        groups: each entry's group, as an integer from 0.
        axis: without `groups`, each slice along this axis is a group.
    """
    return _grouped(weight, None, groups, axis)


def sparse_group_lasso(
    weight: ArrayLike = 1.0,
    l1_weight: ArrayLike = 1.0,
    *,
    groups: ArrayLike | Sequence[int] | None = None,
    axis: int = -1,
) -> Prox:
    """`group_lasso(weight)` plus `l1(l1_weight)`.

    Args:
        weight: not negative; a scalar, or one for each group.
        l1_weight: not negative; a scalar, or an array that broadcasts against x.
        groups: each entry's group, as an integer from 0.
        axis: without `groups`, each slice along this axis is a group.
    """
    return _grouped(weight, as_data(l1_weight, "l1_weight"), groups, axis)


def _grouped(weight: ArrayLike, entrywise: Data | None, groups: Any, axis: int) -> Prox:
    weight, count = as_data(weight, "weight"), 0
    if is_traced(groups):
        count = np.size(weight) if np.ndim(weight) else groups.size
    elif groups is not None:
        groups = np.asarray(groups)
        if groups.dtype.kind not in "iu" or groups.min() < 0:
            raise ValueError("groups must give each entry's group as an integer from 0")
        count = int(groups.max()) + 1
        if np.shape(weight) not in ((), (count,)):
            raise ValueError(f"weight has shape {np.shape(weight)}, but there are {count} groups")
    return checked(GroupLasso(weight, entrywise, groups, count, axis))


def l2_ball(radius: ArrayLike = 1.0) -> Prox:
    """`|x|₂ <= radius`.

    Args:
        radius: a scalar, not negative.
    """
    return checked(L2Ball(as_scalar(radius, "radius")))


def second_order_cone() -> Prox:
    """`|x[1:]|₂ <= x[0]`."""
    return SecondOrderCone()
