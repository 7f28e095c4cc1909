"""The bounds Q and H on the Hessians of phi: the terms' own, or measured at sample points."""

import jax
import jax.numpy as jnp
from jax import Array

from .._model.model import Model
from .._tools.arrays import noise, positive_or
from .._tools.reductions import mean, peak
from .._tools.space import ravel
from ..operators._algebra import place
from ..operators._base import Operator
from ..operators._matrices import Diagonal
from ..smooth._base import Bounds, measured_hessian, zero_square
from . import convexity
from .spectrum import MARGIN, extremes

_SAMPLE_DISTANCES = (0.0, 0.01, 0.1, 1.0)  # in each entry, relative to the start's size


def bounds_of(model: Model) -> tuple[Bounds, Array]:
    """The bounds, and whether phi looks convex."""
    w = model.first_point()
    if "sampled" in model.phi.origins:
        return _sampled(model, w)
    split = model.u.size
    return model.phi.bounds(w, split), convexity.is_convex(model.phi, w)


def _sample_points(model: Model, start: Array) -> Array:
    if model.samples is not None:
        return jnp.stack([ravel(point) for point in model.samples])
    count, size = len(_SAMPLE_DISTANCES), len(start)
    distances = jnp.array(_SAMPLE_DISTANCES, start.dtype) * positive_or(peak(start), size**-0.5)
    offsets = distances[:, None] * noise(count * size, start.dtype).reshape(count, size)
    return jax.lax.map(model.w.into_domain, start[None] + offsets)


def _sampled(model: Model, start: Array) -> tuple[Bounds, Array]:
    """Q = 0, which convexity guarantees, and a diagonal H above every sampled Hessian.

    Samples cannot support a larger Q: a Huber loss looks quadratic when all fall on one piece.
    """
    points = _sample_points(model, start)
    used = len(start) if "v" in model.phi.blocks_used else model.u.size

    def diagonal(point: Array) -> Array:
        return jnp.abs(_hessian(model, point, used).diagonal(start.dtype))

    shape = jnp.max(_finite(jax.lax.map(diagonal, points)), axis=0)
    # Where all samples are flat, guess low: the loop raises a bound faster than it lowers one.
    typical = positive_or(mean(shape), 1e-3 * positive_or(peak(model.phi.gradient(start)), 1))
    shape = jnp.where(shape > 1e-12 * typical, shape, typical)
    least, greatest = jax.lax.map(lambda w: extremes(_hessian(model, w, used), shape), points)
    top = jnp.maximum(jnp.max(_finite(greatest)), 1)
    size = len(start)
    spread = place(Diagonal.of(MARGIN * top * shape, used), range(used), range(used), (size, size))
    convex = jnp.min(_finite(least)) >= -convexity.slack(start.dtype) * top
    return Bounds(zero_square(size), spread, 0.5 if used > model.u.size else 0.0), convex


def _hessian(model: Model, point: Array, used: int) -> Operator:
    return measured_hessian(model.phi, point).window(range(used), range(used))


def _finite(values: Array) -> Array:
    """A sample outside the domain of phi says nothing."""
    return jnp.where(jnp.isfinite(values), values, 0)
