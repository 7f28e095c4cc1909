"""The bounds Q and H on the Hessians of phi: the terms' own, or measured at sample points."""

import jax
import jax.numpy as jnp
from jax import Array

from .._model.model import Model
from .._tools.arrays import finite_or, noise, positive_or
from .._tools.reductions import inf_norm
from .._tools.space import ravel
from .._tools.vectors import cut
from ..operators._algebra import place
from ..operators._base import Operator
from ..operators._matrices import Diagonal
from ..smooth._base import Bounds, measured_hessian, zero_square
from . import convexity, tuning
from .scaling import typical_size
from .spectrum import extremes


def bounds_of(model: Model, local: bool = False) -> tuple[Bounds, Array]:
    """The bounds, and whether phi looks convex. If `local`, the start is the only sample."""
    w = model.first_point()
    if model.is_sampled:
        return _sampled(model, w, local)
    return model.phi.bounds(w, model.u.size), convexity.is_convex(model.phi, w, model.user_dtype)


def local_diagonal(model: Model, w: Array) -> Array:
    """The diagonal of phi's Hessian at w, exactly where that is affordable."""
    hessian = measured_hessian(model.phi, w, tuning.exact_diagonal)
    return finite_or(jnp.abs(hessian.diagonal(w.dtype)), 0)


def _sample_points(model: Model, start: Array) -> Array:
    if model.samples is not None:
        return jnp.stack([ravel(point) for point in model.samples]).astype(start.dtype)
    count, size = len(tuning.sample_distances), len(start)
    length = positive_or(inf_norm(start), size**-0.5)
    distances = jnp.array(tuning.sample_distances, start.dtype) * length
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
        diagonals = jax.lax.map(lambda w: jnp.abs(hessian(w).diagonal(w.dtype)), points)
        diagonals = finite_or(diagonals, 0)  # a sample outside the domain of phi says nothing
    limit = positive_or(tuning.most_growth * diagonals[0], jnp.inf)
    near = jnp.all(diagonals <= limit[None], axis=1) | (model.samples is not None)
    shape = jnp.max(jnp.where(near[:, None], diagonals, 0), axis=0)
    guess = tuning.flat_guess * positive_or(inf_norm(model.phi.gradient(start)), 1)
    typical = positive_or(typical_size(shape), guess)
    shape = jnp.where(shape > tuning.flat * typical, shape, typical)

    ends = jax.lax.map(lambda w: extremes(hessian(w), shape), points)
    least, greatest = (finite_or(values, 0) for values in ends)
    top = jnp.maximum(jnp.max(jnp.where(near, greatest, 0)), 1)
    diagonal = tuning.lanczos_margin * top * shape
    H = place(Diagonal.of(diagonal, len(used)), used, used, (size, size))
    rounding = tuning.concave_rounding(model.user_dtype)
    convex = jnp.all(least >= -rounding * jnp.maximum(greatest, top))
    return Bounds(zero_square(size), H, 0.5 if len(used) > model.u.size else 0.0), convex
