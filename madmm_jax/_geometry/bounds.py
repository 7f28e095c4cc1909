"""The bounds Q and H on the Hessians of phi: the terms' own, or measured at sample points."""

import jax
import jax.numpy as jnp
from jax import Array

from .._model.model import Model
from .._tools.arrays import noise, positive_or
from .._tools.reductions import peak
from .._tools.space import ravel
from .._tools.vectors import cut
from ..operators._algebra import place
from ..operators._base import Operator
from ..operators._matrices import Diagonal
from ..smooth._base import Bounds, measured_hessian, zero_square
from . import convexity
from .scaling import typical_size
from .spectrum import MARGIN, extremes

_SAMPLE_DISTANCES = (0.0, 0.01, 0.1, 1.0)  # in each entry, relative to the start's size
_MOST_GROWTH = 100  # of the curvature from the start to a sample; beyond it the sample is too far
_EXACT_DIAGONAL_LIMIT = 2_000  # entries; a Newton step at that size writes the Hessian out anyway


def bounds_of(model: Model, local: bool = False) -> tuple[Bounds, Array]:
    """The bounds, and whether phi looks convex. If `local`, the start is the only sample."""
    w = model.first_point()
    if model.is_sampled:
        return _sampled(model, w, local)
    return model.phi.bounds(w, model.u.size), convexity.is_convex(model.phi, w, model.user_dtype)


def local_diagonal(model: Model, w: Array) -> Array:
    """The diagonal of phi's Hessian at w, exactly where that is affordable."""
    hessian = measured_hessian(model.phi, w, _EXACT_DIAGONAL_LIMIT)
    return _finite(jnp.abs(hessian.diagonal(w.dtype)))


def _sample_points(model: Model, start: Array) -> Array:
    if model.samples is not None:
        return jnp.stack([ravel(point) for point in model.samples]).astype(start.dtype)
    count, size = len(_SAMPLE_DISTANCES), len(start)
    distances = jnp.array(_SAMPLE_DISTANCES, start.dtype) * positive_or(peak(start), size**-0.5)
    offsets = distances[:, None] * noise(count * size, start.dtype).reshape(count, size)
    return jax.lax.map(model.w.into_domain, start[None] + offsets)


def _sampled(model: Model, start: Array, local: bool) -> tuple[Bounds, Array]:
    """Q = 0, which convexity guarantees, and a diagonal H above the sampled Hessians.

    Samples cannot support a larger Q: a Huber loss looks quadratic when all fall on one piece.
    """
    size = len(start)
    used = range(size if "v" in model.phi.blocks_used else model.u.size)
    points = start[None] if local else _sample_points(model, start)

    def hessian(point: Array) -> Operator:
        return measured_hessian(model.phi, point).window(used, used)

    if local:
        diagonals = cut(local_diagonal(model, start), used)[None]
    else:
        diagonals = _finite(jax.lax.map(lambda w: jnp.abs(hessian(w).diagonal(w.dtype)), points))
    # A sample far up an exponential, or next to a barrier, says nothing of the steps to come.
    limit = positive_or(_MOST_GROWTH * diagonals[0], jnp.inf)
    near = jnp.all(diagonals <= limit[None], axis=1) | (model.samples is not None)
    shape = jnp.max(jnp.where(near[:, None], diagonals, 0), axis=0)
    # Where all samples are flat, guess low: the loop raises a bound faster than it lowers one.
    typical = positive_or(
        typical_size(shape), 1e-3 * positive_or(peak(model.phi.gradient(start)), 1)
    )
    shape = jnp.where(shape > 1e-12 * typical, shape, typical)

    least, greatest = map(_finite, jax.lax.map(lambda w: extremes(hessian(w), shape), points))
    top = jnp.maximum(jnp.max(jnp.where(near, greatest, 0)), 1)
    spread = place(Diagonal.of(MARGIN * top * shape, len(used)), used, used, (size, size))
    convex = jnp.all(least >= -convexity.slack(model.user_dtype) * jnp.maximum(greatest, top))
    return Bounds(zero_square(size), spread, 0.5 if len(used) > model.u.size else 0.0), convex


def _finite(values: Array) -> Array:
    """A sample outside the domain of phi says nothing."""
    return jnp.where(jnp.isfinite(values), values, 0)
