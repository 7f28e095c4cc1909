"""Functions of a sequence whose proximal points are piecewise constant.

A search finds the pieces. Their levels then have a closed form, which carries the derivative.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from .._tools.arrays import as_scalar
from .._tools.batch import unbatched_on_cpu
from .._tools.tree import select
from ._base import Cone, Penalty, Prox, checked


def _piece_means(z: Array, breaks: Array) -> Array:
    """Each entry replaced by its piece's mean; `breaks[i]` parts entry i from entry i + 1."""
    piece = jnp.cumulative_sum(breaks.astype(jnp.int32), include_initial=True)
    totals = jax.ops.segment_sum(jnp.stack([z, jnp.ones_like(z)], 1), piece, len(z))[piece]
    return totals[:, 0] / totals[:, 1]


def _require_sequence(z: Array) -> None:
    if z.ndim != 1:
        raise ValueError(f"needs a vector, not shape {z.shape}; see prox.along_axis")


class Monotone(Cone):
    def _project(self, z: Array) -> Array:
        _require_sequence(z)
        fixed = jax.lax.stop_gradient(z)

        def pool_violators(state: tuple[Array, Array]) -> tuple[Array, Array]:
            breaks, _ = state
            falls = breaks & (jnp.diff(_piece_means(fixed, breaks)) < 0)
            return breaks & ~falls, jnp.any(falls)

        start = jnp.ones(len(z) - 1, bool), jnp.array(True)
        return _piece_means(z, jax.lax.while_loop(lambda s: s[1], pool_violators, start)[0])


class _Bound(NamedTuple):
    """The tightest slope that one wall of the tube allows from the anchor, and where."""

    slope: Array
    position: Array


@unbatched_on_cpu
def _jump_signs(problem: tuple[Array, Array]) -> Array:
    """Pull a string taut through the tube around the running sum; return where it bends."""
    z, width = problem
    size = len(z)
    centre = jnp.cumulative_sum(z - jnp.mean(z), include_initial=True)
    infinity, origin = jnp.array(jnp.inf, z.dtype), jnp.int32(0)
    loose = _Bound(infinity, origin), _Bound(-infinity, origin)

    def advance(state: Any) -> Any:
        anchor, side, k, (top, bottom), signs = state
        rise, run = centre[k] - centre[anchor] - side * width, (k - anchor).astype(z.dtype)
        room = jnp.where(k < size, width, 0)
        upper, lower = (rise + room) / run, (rise - room) / run
        up, down = lower > top.slope, upper < bottom.slope
        top = select((upper <= top.slope) & ~down, _Bound(upper, k), top)
        bottom = select((lower >= bottom.slope) & ~up, _Bound(lower, k), bottom)
        corner = jnp.where(up, top.position, bottom.position)
        sign = jnp.where(up, 1, -1).astype(z.dtype)
        bent, straight = (corner, sign, corner + 1, loose), (anchor, side, k + 1, (top, bottom))
        anchor, side, k, bounds = select(up | down, bent, straight)
        return anchor, side, k, bounds, signs.at[anchor].set(side)

    start = origin, jnp.zeros((), z.dtype), origin + 1, loose, jnp.zeros(size + 1, z.dtype)
    return jax.lax.while_loop(lambda state: state[2] <= size, advance, start)[-1]


class TotalVariation(Penalty):
    def _prox(self, z: Array, step: Array) -> Array:
        _require_sequence(z)
        width = step * self.weight
        signs = _jump_signs(jax.lax.stop_gradient((z, width)))
        return _piece_means(z + width * jnp.diff(signs), (signs[1:-1] != 0) | (width == 0))

    def _penalty(self, z: Array) -> Array:
        return self.weight * jnp.sum(jnp.abs(jnp.diff(z)))


def monotone() -> Prox:
    """`x[0] <= x[1] <= ...` for a vector."""
    return Monotone()


def total_variation(weight: ArrayLike = 1.0) -> Prox:
    """`weight * sum(|x[i + 1] - x[i]|)` for a vector.

    Args:
        weight: a scalar, not negative.
    """
    return checked(TotalVariation(as_scalar(weight, "weight")))
