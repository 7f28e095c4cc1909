"""The KKT residuals, which alone decide success.

    primal   |A u + B v - c|     over  1 + the largest of |A u|, |B v|, |c|
    dual     |∇φ + Cᵀx + ξ|      over  1 + the largest of |∇φ|, |Cᵀx|, |ξ|

Here C = [A B], ξ is a subgradient of p + q at the point, and norms are maximum norms. Both must
meet the tolerance twice: as written, and in the equilibrated problem with `Units` in place of 1.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._geometry.setup import Point, Setup
from .._tools.arrays import epsilon, ratio
from .._tools.reductions import peaks, totals
from .._tools.vectors import split

_ROUNDING = 30  # roundings that a sum may lose; the tolerance cannot ask for less


class Residuals(NamedTuple):
    primal: Array
    dual: Array
    worst: Array
    """The largest measure that the tolerance covers."""
    scaled_primal: Array
    scaled_dual: Array

    @staticmethod
    def unknown(like: Array) -> "Residuals":
        return Residuals(*[jnp.full_like(like, jnp.inf)] * 5)


def _relative(error: Array, terms: Array, factors: Array, unit: Array) -> tuple[Array, Array]:
    """The relative error in the user's units, and in the equilibrated ones."""
    error = jnp.where(jnp.isnan(error), jnp.inf, jnp.abs(error))  # a maximum may drop a NaN
    sizes = peaks(error, terms, factors * error, factors * terms)
    return sizes[0] / (1 + sizes[1]), sizes[2] / (unit + sizes[3])


def _largest(*terms: Array) -> Array:
    largest = jnp.abs(terms[0])
    for term in terms[1:]:
        largest = jnp.maximum(largest, jnp.abs(term))
    return largest


def measure(setup: Setup, point: Point, slackness: Array | float = 0.0) -> Residuals:
    model, scaling, units, (w, x, slope) = setup.model, setup.plan.scaling, setup.units, point
    length = jnp.minimum(units.length, 1)
    u, v = split(w, model.u.size)
    Au, Bv = model.u.operator.mv(u), model.v.operator.mv(v)
    primal = _relative(Au + Bv - model.c, _largest(Au, Bv, model.c), scaling.rows, length)

    gradient, pull = model.phi.gradient(w), model.w.operator.rmv(x)
    gap: tuple[Array, ...] = ()
    if setup.settings.options.gap:
        linear = units.linear
        terms = _largest(gradient - linear, linear, pull)
        parts = totals((gradient - linear) * w, linear * w, slope * w)
        gap = (jnp.abs(sum(parts)) / (jnp.minimum(length * units.force, 1) + _largest(*parts)),)
    else:
        # The products inside the gradient cancel at a minimum, but their rounding does not.
        reachable = jnp.minimum(ratio(_ROUNDING * epsilon(w.dtype), setup.settings.tol), 1)
        terms = _largest(gradient, pull, slope, reachable * setup.plan.diagonals[0] * w)
    terms = jnp.where(jnp.arange(len(w)) < model.kept.size, terms, 0)
    dual = _relative(gradient + pull + slope, terms, scaling.columns, units.force)
    worst = _largest(*primal, *dual, *gap, slackness / (1 + jnp.abs(model.phi.value(w))))
    return Residuals(primal[0], dual[0], worst, primal[1], dual[1])
