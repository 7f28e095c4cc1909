"""The duality gap of a large problem in which `minimize` has split off a penalty.

With the Lagrangian L = φ + p + q + <x, r>, and the residuals r and d of `residuals`,

    optimum ≥ L(w, x) + min over z of <d, z - w> + ½|z - w|² in the modulus of strong convexity.

So a column with a modulus μ costs the objective at most d² / 2μ. The rows of a finite penalty are
no constraints of the user's, and cost what the objective at the user's x exceeds L by. Neither
needs a test of its own, which one slow pixel would fail long after the objective is right.
"""

import jax.numpy as jnp
import numpy as np
from chex import ArrayTree
from jax import Array

from .._geometry.setup import Point, Setup
from .._model.model import Model
from .._tools.arrays import error_size, ratio
from .._tools.matrices import is_positive_definite, is_symmetric
from .._tools.reductions import dot
from .._tools.space import Space, ravel
from .._tools.tree import nodes_of
from .._tools.vectors import cut, head, join, replaced, spans, split
from ..operators._algebra import summands
from ..prox._base import Prox, Zero, as_one_array
from ..prox._custom import lacks_value
from ..prox._entrywise import ElasticNet, SquaredL2
from ..prox._rules import PlusQuadratic, Scale, SeparableSum, Shift
from ..prox._spectral import NegativeLogDet
from . import tuning


def penalty_rows(model: Model) -> list[range]:
    """Those that the gap judges. In a small problem there are none: its x is cheap to refine."""
    if model.copies is None or model.u.size < tuning.gap_from or lacks_value(model.w):
        return []
    (slack,) = model.v.parts
    sizes, finite = zip(*_summands(slack.function, slack.space.abstract(np.float32)), strict=True)
    # The constraints are judged at u. So an x that is read from a copy of u must be near it.
    copies = [copy for _, copy in model.copies]
    rows = (at for at, is_finite in zip(spans(sizes), finite, strict=True) if is_finite)
    return [at for at in rows if not any(at.start in copy for copy in copies)]


def _summands(entry: Prox, z: ArrayTree) -> list[tuple[int, bool]]:
    """The size of each, and whether its domain is open: all of space, or the definite matrices."""
    if isinstance(entry, SeparableSum):
        return [summand for inner in entry.each(_summands, z) for summand in inner]
    return [(Space.of(z).size, isinstance(entry.domain, Zero) or isinstance(entry, NegativeLogDet))]


def without(model: Model, w: Array, rows: list[range], errors: Array) -> Array:
    """The errors, with zeros in these rows, provided that u leaves their penalties finite."""
    others, (slack,) = errors, model.v.parts
    for at in rows:
        others = replaced(others, at, jnp.zeros(len(at), errors.dtype))
    if not nodes_of(slack.function, NegativeLogDet):
        return others
    image = split(model.completed(head(w, model.u.size)), model.u.size)[1]
    return jnp.where(_is_inside(slack.function, slack.space.unravel(image)), others, errors)


def _is_inside(entry: Prox, z: ArrayTree) -> Array:
    if isinstance(entry, SeparableSum):
        return jnp.all(jnp.stack(entry.each(_is_inside, z)))
    if not isinstance(entry, NegativeLogDet):
        return jnp.array(True)
    return is_symmetric(as_one_array(z)) & is_positive_definite(as_one_array(z))


def cost_of_rows(model: Model, point: Point, rows: list[range], errors: Array) -> Array:
    """For these rows, what the objective at the user's x exceeds the Lagrangian by. The others
    have `errors`, at the price of their multipliers."""
    w, x, subgradient = point
    u, v = split(w, model.u.size)
    r = model.u.operator.mv(u) + model.v.operator.mv(v) - model.c
    lagrangian = model.objective(w, subgradient) + sum(dot(cut(x, at), cut(r, at)) for at in rows)
    return dot(errors, jnp.abs(x)) + error_size(model.users_objective(w, subgradient) - lagrangian)


def cost_of_columns(setup: Setup, w: Array, errors: Array, reach: Array) -> tuple[Array, Array]:
    """With the entries whose modulus bounds it better than `reach`, a guess of |w - w*|."""
    by_curvature = ratio(errors, 2 * _strong_convexity(setup, w), jnp.inf)
    return dot(errors, jnp.minimum(by_curvature, reach)), by_curvature < reach


def _strong_convexity(setup: Setup, w: Array) -> Array:
    """For each entry of u, a curvature that the objective has everywhere."""
    model, size = setup.model, setup.model.u.size
    modulus = join(*model.u.map(_modulus, head(w, size)))
    if setup.plan.separable_quadratic:
        return modulus + jnp.maximum(head(setup.plan.diagonals[0], size), 0)
    if model.is_sampled or model.phi.unproven(w):  # one summand may take back another's curvature
        return modulus
    diagonals = (Q for Q in summands(model.phi.bounds(w, len(w)).Q) if Q.is_diagonal)
    return sum((head(Q.diagonal(w.dtype), size) for Q in diagonals), modulus)


def _modulus(entry: Prox, z: ArrayTree) -> Array:
    if isinstance(entry, SeparableSum):
        return join(*entry.each(_modulus, z))
    if isinstance(entry, Scale):
        return entry.factor * _modulus(entry.inner, z)
    if isinstance(entry, PlusQuadratic):
        return entry.weight + _modulus(entry.inner, z)
    if isinstance(entry, Shift):
        return _modulus(entry.inner, z)
    if isinstance(entry, SquaredL2 | ElasticNet):
        weight = entry.ridge if isinstance(entry, ElasticNet) else entry.weight
        return jnp.broadcast_to(weight, as_one_array(z).shape).ravel()
    return jnp.zeros_like(ravel(z))
