"""A piecewise linear function as interior steps see it: two bounds on each entry, and some planes.

To give a set or a penalty interior steps, register its `as_piecewise` here.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from chex import ArrayTree
from jax import Array
from jax.typing import ArrayLike

from ..._model.model import Block, Model
from ..._tools.space import Space, ravel
from ..._tools.vectors import cut, pad, spans
from ...prox._base import Prox, Zero, as_one_array
from ...prox._entrywise import L1, Hinge, Quantile
from ...prox._polyhedra import Box, BoxSection, Halfspace, Hyperplane, Simplex
from ...prox._rules import Scale, SeparableSum, Shift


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


def side_by_side(pieces: list[PiecewiseLinear]) -> PiecewiseLinear:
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
    """An entry has no facets."""


def _flat(parameter: ArrayLike, z: ArrayTree) -> Array:
    like = as_one_array(z)
    return jnp.broadcast_to(jnp.asarray(parameter, like.dtype), like.shape).ravel()


def _pair(first: ArrayLike, second: ArrayLike, z: ArrayTree) -> Array:
    return jnp.stack([_flat(first, z), _flat(second, z)])


def _plane(normal: ArrayLike, lower: ArrayLike, upper: ArrayLike, z: ArrayTree) -> tuple[Plane]:
    normal = _flat(normal, z)
    return (Plane(normal, jnp.array([lower, upper], normal.dtype)),)


@functools.singledispatch
def as_piecewise(entry: Prox, z: ArrayTree) -> PiecewiseLinear:
    """For a variable of the shape of z."""
    raise NotPolyhedral


@as_piecewise.register
def _of_zero(entry: Zero, z: ArrayTree) -> PiecewiseLinear:
    return PiecewiseLinear(_pair(-jnp.inf, jnp.inf, z))


@as_piecewise.register
def _of_box(entry: Box, z: ArrayTree) -> PiecewiseLinear:
    return PiecewiseLinear(_pair(entry.lower, entry.upper, z))


@as_piecewise.register
def _of_l1(entry: L1, z: ArrayTree) -> PiecewiseLinear:
    return PiecewiseLinear(_pair(0, 0, z), _pair(entry.weight, entry.weight, z))


@as_piecewise.register
def _of_hinge(entry: Hinge, z: ArrayTree) -> PiecewiseLinear:
    return PiecewiseLinear(_pair(1, jnp.inf, z), _pair(entry.weight, jnp.inf, z))


@as_piecewise.register
def _of_quantile(entry: Quantile, z: ArrayTree) -> PiecewiseLinear:
    prices = _pair(entry.weight * (1 - entry.level), entry.weight * entry.level, z)
    return PiecewiseLinear(_pair(0, 0, z), prices)


@as_piecewise.register
def _of_simplex(entry: Simplex, z: ArrayTree) -> PiecewiseLinear:
    return PiecewiseLinear(_pair(0, jnp.inf, z), None, _plane(1, entry.total, entry.total, z))


@as_piecewise.register
def _of_hyperplane(entry: Hyperplane, z: ArrayTree) -> PiecewiseLinear:
    lower = -jnp.inf if isinstance(entry, Halfspace) else entry.offset
    return PiecewiseLinear(
        _pair(-jnp.inf, jnp.inf, z), None, _plane(entry.normal, lower, entry.offset, z)
    )


@as_piecewise.register
def _of_box_section(entry: BoxSection, z: ArrayTree) -> PiecewiseLinear:
    return as_piecewise(entry.box, z)._replace(planes=as_piecewise(entry.plane, z).planes)


@as_piecewise.register
def _of_scale(entry: Scale, z: ArrayTree) -> PiecewiseLinear:
    inner = as_piecewise(entry.inner, z)
    return inner if inner.prices is None else inner._replace(prices=entry.factor * inner.prices)


@as_piecewise.register
def _of_shift(entry: Shift, z: ArrayTree) -> PiecewiseLinear:
    if Space.of(entry.offset).is_array:
        offset = ravel(jax.tree.map(lambda leaf: _flat(entry.offset, leaf), z))
    else:
        offset = ravel(jax.tree.map(_flat, entry.offset, z))
    return as_piecewise(entry.inner, z).mapped(offset, jnp.ones((), offset.dtype))


@as_piecewise.register
def _of_sum(entry: SeparableSum, z: ArrayTree) -> PiecewiseLinear:
    pieces: list[PiecewiseLinear] = []
    entry._map(lambda summand, x: pieces.append(as_piecewise(summand, x)), z)
    return side_by_side(pieces)


def _of_block(block: Block, dtype: jnp.dtype) -> PiecewiseLinear:
    zero = jnp.zeros(block.size, dtype)
    return side_by_side(
        [
            as_piecewise(part.function, part.space.unravel(cut(zero, at)))
            for part, at in block.pieces
        ]
    )


def function_g(model: Model) -> PiecewiseLinear:
    """Those of the function g of `Composite`."""
    if model.slack is None:
        rows = PiecewiseLinear(jnp.stack([model.c, model.c]))
    else:
        rows = _of_block(model.v, model.dtype).mapped(model.c, -model.slack)
    if model.kept.is_smooth:
        return rows
    return side_by_side([rows, _of_block(model.kept, model.dtype)])


def is_polyhedral(model: Model) -> bool:
    try:
        jax.eval_shape(function_g, model)
    except NotPolyhedral:
        return False
    return True
