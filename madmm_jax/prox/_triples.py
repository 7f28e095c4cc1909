"""What the exponential and power cones share: three entries each, and one root to find."""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from chex import ArrayTree
from jax import Array

from .._tools.aliases import Data
from .._tools.arrays import positive_or
from .._tools.space import Space, ravel
from ._base import Cone, Reduce, as_one_array

Triple = tuple[Array, Array, Array]
"""The first, second and third entries of many cones."""


class TripleCone(Cone):
    """A product of cones in three dimensions: each three consecutive entries lie in one."""

    def _project_unit(self, point: Triple) -> Triple:
        """The projection of points whose largest entry has size 1, or which are zero."""
        raise NotImplementedError

    def _project(self, z: Array) -> Array:
        x, y, t = jnp.unstack(as_triples(z), axis=1)
        largest = jnp.maximum(jnp.maximum(jnp.abs(x), jnp.abs(y)), jnp.abs(t))
        size = jax.lax.stop_gradient(positive_or(largest, 1))
        projected = self._project_unit((x / size, y / size, t / size))
        return jnp.stack([size * entry for entry in projected], axis=1).reshape(z.shape)

    def tie(self, values: ArrayTree, reduce: Reduce) -> ArrayTree:
        common = jax.vmap(reduce)(as_triples(as_one_array(values)))
        return Space.of(values).unravel(ravel(jnp.repeat(common, 3)))


def as_triples(z: Array) -> Array:
    if z.size % 3 or (z.ndim > 1 and z.shape[-1] != 3):
        raise ValueError(f"needs three entries for each cone, along the last axis, not {z.shape}")
    return z.reshape(-1, 3)


def where(condition: Array, if_true: Sequence[Data], if_false: Sequence[Data]) -> Triple:
    x, y, z = (jnp.where(condition, a, b) for a, b in zip(if_true, if_false, strict=True))
    return x, y, z


def increasing_root(
    value: Callable[[Array], Array],
    correction: Callable[[Array], Array],
    bracket: tuple[Array, Array],
    halvings: int,
    corrections: int,
) -> Array:
    """Bisect on the sign of `value`, then subtract `correction`, staying in the last bracket.

    The counts are fixed, so that every cone costs the same and the loops carry one array.
    """
    low, high = bracket

    def halve(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        middle, share = state
        return middle + jnp.where(value(middle) > 0, -share, share) * (high - low), share / 2

    first = (low + high) / 2, jnp.asarray(0.25, low.dtype)
    middle, share = jax.lax.fori_loop(0, halvings, halve, first)
    reach = 2 * share * (high - low)

    def correct(_: Array, root: Array) -> Array:
        change = correction(root)
        moved = root - jnp.where(jnp.isfinite(change), change, 0)
        return jnp.clip(moved, middle - reach, middle + reach)

    return jax.lax.fori_loop(0, corrections, correct, middle)
