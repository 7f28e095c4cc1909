"""Sets and penalties with a logarithmic barrier of weight μ, as entries with a smooth prox.

A problem made of them is solved by the point of the central path at which each slack times its
multiplier is μ, as in `_newton/interior/` and `_newton/cones/`.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from chex import ArrayTree
from jax import Array

from .._model.model import Model
from .._newton.polyhedral import POLYHEDRAL, PiecewiseLinear, as_piecewise
from .._tools.arrays import epsilon, ratio
from .._tools.reductions import every
from .._tools.space import Space, ravel
from ..prox._base import Prox, Zero
from ..prox._cone_product import ConeProduct, Orthant, PsdCones, SecondOrderCones, each_matrix
from ..prox._entrywise import LogBarrier
from ..prox._norms import SecondOrderCone
from ..prox._rules import AlongAxis, PlusQuadratic, Scale, SeparableSum, Shift
from ..prox._spectral import NegativeLogDet, Semidefinite

_MOST_ROOT_STEPS = 200  # enough for bisection alone to reach rounding


def with_barriers(model: Model, mu: Array | None) -> Model:
    if mu is None:
        return model

    return model.map_parts(lambda part: part._replace(function=smoothed(part.function, mu)))


def smoothed(entry: Prox, mu: Array) -> Prox:
    """It takes the same steps as `entry`. One that has no barrier here is left as it is."""
    match entry:
        case Zero():
            return entry
        case SeparableSum():
            return SeparableSum(entry._map(lambda inner: smoothed(inner, mu)))
        case ConeProduct():
            return entry._replace(groups=tuple(smoothed(group, mu) for group in entry.groups))
        case Scale():
            return entry._replace(inner=smoothed(entry.inner, mu / entry.factor))
        case Shift() | PlusQuadratic() | AlongAxis():
            return entry._replace(inner=smoothed(entry.inner, mu))
        case Orthant():
            return LogBarrier(mu)
        case Semidefinite():
            return NegativeLogDet(LogBarrier(mu))
        case PsdCones():
            return _PackedLogDet(entry, mu)
        case SecondOrderCone() | SecondOrderCones():
            return _SecondOrder(entry, mu)
    return _Polyhedral(entry, mu) if isinstance(entry, POLYHEDRAL) else entry


class _Barrier(Prox):
    entry: Prox
    mu: Array

    @property
    def separable(self) -> bool:
        return self.entry.separable

    def _prox(self, z: Array, step: Array) -> Array:
        return self._with_steps(z, jnp.broadcast_to(step, z.shape))

    def scaled_prox(self, z: ArrayTree, steps: ArrayTree) -> ArrayTree:
        return self.prox(z, steps)

    def _with_steps(self, z: Array, steps: Array) -> Array:
        raise NotImplementedError


class _PackedLogDet(_Barrier):
    entry: PsdCones

    def _with_steps(self, z: Array, steps: Array) -> Array:
        cones, barrier = self.entry, NegativeLogDet(LogBarrier(self.mu))
        return cones.pack(each_matrix(barrier.scaled_prox, cones.unpack(z), cones._fill(steps)))


class _SecondOrder(_Barrier):
    """`-μ/2 log(t² - |x|²)`, which acts on the eigenvalues `t ± |x|` as `-μ log` does."""

    def _with_steps(self, z: Array, steps: Array) -> Array:
        cones = self.entry
        if not isinstance(cones, SecondOrderCones):
            cones = SecondOrderCones(None, 1, z.size)
        flat, step = z.ravel(), cones.heights(steps.ravel())
        height, radius = cones.heights(flat), cones.radii(flat)
        high, low = (LogBarrier(self.mu).prox(height + x, step) for x in (radius, -radius))
        # This is `(high - low) / (2 radius)`, in a form that holds on the axis too.
        kept = (high + low) / (high + low + self.mu * step * (1 / high + 1 / low))
        top, tail = cones.spread((high + low) / 2), cones.spread(kept) * flat
        return jnp.where(cones.is_height, top, tail).reshape(z.shape)


class _Polyhedral(_Barrier):
    def _with_steps(self, z: Array, steps: Array) -> Array:
        sides, flat, steps = as_piecewise(self.entry, z), ravel(z), steps.ravel()
        if not sides.planes:
            return Space.of(z).unravel(_entrywise(sides, self.mu, flat, steps))
        ((normal, bounds),) = sides.planes
        reach = jnp.sum(steps * normal**2)[None]

        def point(multiplier: Array) -> Array:
            return _entrywise(sides, self.mu, flat - multiplier * steps * normal, steps)

        def residual(multiplier: Array) -> Array:
            """Zero if this is the plane's multiplier at the point that it leads to."""
            level = jnp.sum(normal * point(multiplier))[None]
            plane = PiecewiseLinear(bounds[:, None])
            return _entrywise(plane, self.mu, level + reach * multiplier, reach) - level

        size = jnp.sum(jnp.abs(normal) * (jnp.abs(flat) + jnp.sqrt(self.mu * steps))) / reach
        unbounded = jnp.full_like(reach, jnp.inf)
        multiplier = _root(residual, jnp.zeros_like(reach), -unbounded, unbounded, size)
        return Space.of(z).unravel(point(multiplier))


def _entrywise(sides: PiecewiseLinear, mu: Array, z: Array, steps: Array) -> Array:
    """The prox of two sides for each entry, each hard or with a price."""
    prices = jnp.full_like(sides.bounds, jnp.inf) if sides.prices is None else sides.prices
    present = jnp.isfinite(sides.bounds) & (prices > 0)
    hard, sign = present & jnp.isinf(prices), jnp.array([[-1], [1]], z.dtype)
    bounds, prices = jnp.where(present, sides.bounds, 0), jnp.where(present & ~hard, prices, 0)
    equal = hard[0] & hard[1] & (bounds[0] == bounds[1])
    hard &= ~equal[None]

    def residual(x: Array) -> Array:
        """A side at the distance d has `d = μ / λ`, less `μ / (price - λ)` if it has a price."""
        distances = sign * (bounds - x[None])
        of_hard = jnp.where(hard, ratio(mu, jnp.where(hard, distances, 1), jnp.inf), 0)
        multipliers = of_hard + prices * jax.nn.sigmoid(-jnp.arcsinh(distances * prices / (2 * mu)))
        return x - z + steps * (multipliers[1] - multipliers[0])

    # Each side's own move, if it were alone: the sum leaves a start between hard ones.
    distances, spread = sign * (bounds - z[None]), mu * steps
    inside = LogBarrier(mu).prox(distances, steps[None])
    moves = jnp.where(hard, inside - distances, jnp.clip(-distances, 0, steps[None] * prices))
    low, high = jnp.where(hard, bounds, sign * jnp.inf)
    start = jnp.where(hard[0] & ~hard[1], bounds[0] + inside[0], z + moves[0] - moves[1])
    room = jnp.minimum(spread / (jnp.abs(z - start) + jnp.sqrt(spread)), (high - low) / 2) / 2
    start = jnp.clip(start, low + room, high - room)
    x = _root(residual, start, low, high, jnp.where(hard[0] | hard[1], 0, jnp.sqrt(spread)))
    return jnp.where(equal, jnp.where(z <= bounds[0], bounds[0], bounds[1]), x)


class _Search(NamedTuple):
    x: Array
    low: Array
    high: Array
    steps: Array
    done: Array


def _root(
    function: Callable[[Array], Array], start: Array, low: Array, high: Array, size: Array
) -> Array:
    """Of increasing functions of one entry each, to the rounding of `|x| + size`.

    It takes Newton steps, and bisects where one would leave the middle of the bracket.
    """
    start, low, high, size = jax.lax.stop_gradient((start, low, high, size))

    def search(function: Callable[[Array], Array], start: Array) -> Array:
        def advance(old: _Search) -> _Search:
            value, slope = jax.jvp(function, (old.x,), (jnp.ones_like(old.x),))
            low, high = jnp.where(value < 0, old.x, old.low), jnp.where(value > 0, old.x, old.high)
            move, width = -value / slope, high - low
            trusted = (jnp.abs(move) <= width / 2) | jnp.isinf(width)
            x = jnp.where(trusted, old.x + move, (low + high) / 2)
            still = ~(jnp.abs(x - old.x) > 4 * epsilon(x.dtype) * (jnp.abs(x) + size))
            x = jnp.where(old.done, old.x, x)
            return _Search(x, low, high, old.steps + 1, old.done | still)

        def going(state: _Search) -> Array:
            return ~every(state.done) & (state.steps < _MOST_ROOT_STEPS)

        first = _Search(start, low, high, jnp.int32(0), jnp.zeros(start.shape, bool))
        return jax.lax.while_loop(going, advance, first).x

    return jax.lax.custom_root(function, start, search, lambda g, y: y / g(jnp.ones_like(y)))
