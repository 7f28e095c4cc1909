"""A piecewise linear function as interior steps see it: two bounds on each entry, and some planes.

To give a set or a penalty interior steps, add it to `as_piecewise`.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from chex import ArrayTree
from jax import Array
from jax.typing import ArrayLike

from .._model.model import Block, Model
from .._tools.space import ravel
from .._tools.vectors import pad, spans
from ..prox._base import Prox, Zero, as_one_array
from ..prox._entrywise import L1, Hinge, Quantile
from ..prox._polyhedra import Box, BoxSection, Halfspace, Hyperplane, Simplex
from ..prox._rules import Scale, SeparableSum, Shift, for_each_leaf


class Plane(NamedTuple):
    """`bounds[0] <= <normal, z> <= bounds[1]`."""

    normal: Array
    bounds: Array


class PiecewiseLinear(NamedTuple):
    """`<prices[0], (bounds[0] - z)₊> + <prices[1], (z - bounds[1])₊>`, on the planes."""

    bounds: Array
    """Row 0 has the lower ones, and row 1 the upper; likewise in `prices`."""
    prices: Array | None = None
    """Infinite for a hard bound; None if all are."""
    planes: tuple[Plane, ...] = ()

    @property
    def size(self) -> int:
        return self.bounds.shape[1]

    def mapped(self, offset: Array, factor: Array) -> "PiecewiseLinear":
        """As a function of `offset + factor * z`, for a scalar factor."""

        def ordered(pair: Array) -> Array:
            return jnp.where(factor > 0, pair, pair[::-1])

        offset = jnp.broadcast_to(offset, self.size)
        prices = None if self.prices is None else ordered(self.prices) / jnp.abs(factor)
        planes = tuple(
            Plane(normal / factor, bounds + jnp.vdot(normal, offset) / factor)
            for normal, bounds in self.planes
        )
        return PiecewiseLinear(ordered(offset[None] + factor * self.bounds), prices, planes)


def _joined(pieces: list[PiecewiseLinear]) -> PiecewiseLinear:
    pieces = [piece for piece in pieces if piece.size] or pieces[:1]
    places = spans(piece.size for piece in pieces)
    planes = tuple(
        Plane(pad(plane.normal, at, places[-1].stop), plane.bounds)
        for piece, at in zip(pieces, places, strict=True)
        for plane in piece.planes
    )
    bounds = jnp.concatenate([piece.bounds for piece in pieces], axis=1)
    if all(piece.prices is None for piece in pieces):
        return PiecewiseLinear(bounds, None, planes)
    prices = [jnp.full_like(x.bounds, jnp.inf) if x.prices is None else x.prices for x in pieces]
    return PiecewiseLinear(bounds, jnp.concatenate(prices, axis=1), planes)


class NotPolyhedral(Exception):
    """An entry is not piecewise linear."""


def _flat(parameter: ArrayLike, z: ArrayTree) -> Array:
    like = as_one_array(z)
    return jnp.broadcast_to(jnp.asarray(parameter, like.dtype), like.shape).ravel()


def _pair(first: ArrayLike, second: ArrayLike, z: ArrayTree) -> Array:
    return jnp.stack([_flat(first, z), _flat(second, z)])


def _plane(normal: ArrayLike, lower: ArrayLike, upper: ArrayLike, z: ArrayTree) -> tuple[Plane]:
    normal = _flat(normal, z)
    return (Plane(normal, jnp.array([lower, upper], normal.dtype)),)


POLYHEDRAL = Box, L1, Hinge, Quantile, Simplex, Hyperplane, BoxSection
"""The entries that `as_piecewise` takes, beside zero and what the rules make of them."""


def as_piecewise(entry: Prox, z: ArrayTree) -> PiecewiseLinear:
    """For a variable of the shape of z."""
    match entry:
        case Zero():
            return PiecewiseLinear(_pair(-jnp.inf, jnp.inf, z))
        case Box():
            return PiecewiseLinear(_pair(entry.lower, entry.upper, z))
        case L1():
            return PiecewiseLinear(_pair(0, 0, z), _pair(entry.weight, entry.weight, z))
        case Hinge():
            return PiecewiseLinear(_pair(1, jnp.inf, z), _pair(entry.weight, jnp.inf, z))
        case Quantile():
            below, above = entry.weight * (1 - entry.level), entry.weight * entry.level
            return PiecewiseLinear(_pair(0, 0, z), _pair(below, above, z))
        case Simplex():
            planes = _plane(1, entry.total, entry.total, z)
            return PiecewiseLinear(_pair(0, jnp.inf, z), None, planes)
        case Hyperplane():
            lower = -jnp.inf if isinstance(entry, Halfspace) else entry.offset
            planes = _plane(entry.normal, lower, entry.offset, z)
            return PiecewiseLinear(_pair(-jnp.inf, jnp.inf, z), None, planes)
        case BoxSection():
            return as_piecewise(entry.box, z)._replace(planes=as_piecewise(entry.plane, z).planes)
        case Scale():
            inner = as_piecewise(entry.inner, z)
            prices = inner.prices
            return inner if prices is None else inner._replace(prices=entry.factor * prices)
        case Shift():
            offset = ravel(for_each_leaf(lambda leaf, x: _flat(x, leaf), z, entry.offset))
            return as_piecewise(entry.inner, z).mapped(offset, jnp.ones((), offset.dtype))
        case SeparableSum():
            return _joined(entry.each(as_piecewise, z))
    raise NotPolyhedral


def _of_block(block: Block, dtype: jnp.dtype) -> PiecewiseLinear:
    return _joined(block.map(as_piecewise, jnp.zeros(block.size, dtype)))


def function_g(model: Model) -> PiecewiseLinear:
    """Those of the function g of `Composite`."""
    if model.slack is None:
        rows = PiecewiseLinear(jnp.stack([model.c, model.c]))
    else:
        rows = _of_block(model.v, model.dtype).mapped(model.c, -model.slack)
    if model.kept.is_smooth:
        return rows
    return _joined([rows, _of_block(model.kept, model.dtype)])


def is_polyhedral(model: Model) -> bool:
    try:
        jax.eval_shape(function_g, model)
    except NotPolyhedral:
        return False
    return True
