"""The paper's step with one product for each block of a large dense Q, and two each for A and B.

From an extrapolated point a step needs three products more, for r and for the gradient. But those
are affine in w, so Anderson extrapolates them with it, as the iterate's `extra`. Each step takes
them afresh at its result: errors in updated ones would be extrapolated again and again.
"""

import functools

import jax.numpy as jnp
from jax import Array

from .._geometry.setup import Setup
from .._model.model import Model
from .._tools.tree import nodes_of
from .._tools.vectors import cut, head, join, spans, split
from ..operators._algebra import add
from ..operators._base import Operator
from ..operators._products import Quartered
from ..smooth._base import Term, zero_square
from .schedule import Acceleration
from .step import Iterate, Step


def _terms(model: Model, carried: bool) -> list[Term]:
    """The summands of phi whose gradient is among the images, or the others."""
    terms = model.phi.summands()
    return [t for t in terms if carried == bool(t.is_quadratic and nodes_of(t, Quartered))]


def has_images(setup: Setup) -> bool:
    model, by_anderson = setup.model, Acceleration.of(setup) == Acceleration.ANDERSON
    return by_anderson and not model.is_sampled and bool(_terms(model, carried=True))


def _coupling(model: Model, carried: bool) -> Operator:
    """The part of Q21 that comes from these terms."""
    zero, (u, v) = jnp.zeros(model.w.size, model.dtype), spans([model.u.size, model.v.size])
    bounds = (term.bounds(zero, len(u)).Q for term in _terms(model, carried))
    return add(zero_square(len(zero)), *bounds).window(v, u)


def images_at(model: Model, iterate: Array) -> Array:
    """A u, B v, and the carried terms' gradient without its part Q21 u."""
    w = head(iterate, model.w.size)
    u, v = split(w, model.u.size)
    gradients = (term.gradient(w) for term in _terms(model, carried=True))
    g_u, g_v = split(functools.reduce(jnp.add, gradients), len(u))
    g_v -= _coupling(model, carried=True).mv(u)
    return join(model.u.operator.mv(u), model.v.operator.mv(v), g_u, g_v)


def step_with_images(setup: Setup, sigma: Array, h_scale: Array) -> Step:
    """It ignores r and the gradient that it is given. XLA shares its products with `images_at`."""
    model, plan = setup.model, setup.plan
    A, B, c = model.u.operator, model.v.operator, model.c
    Q21, Q21_of_others = _coupling(model, carried=True), _coupling(model, carried=False)
    τ, σ = setup.settings.tau, sigma * plan.weights
    places = spans([model.rows, model.rows, model.w.size])
    solve_u = plan.metrics[0].at(model.u, sigma, h_scale)
    solve_v = plan.metrics[1].at(model.v, sigma, h_scale)

    def step(old: Iterate, _: Array, k: Array) -> Iterate:
        Au, Bv, g = (cut(jnp.asarray(old.extra), at) for at in places)
        g = sum((term.gradient(old.w) for term in _terms(model, carried=False)), g)
        g_u, g_v = split(g, model.u.size)
        u, ξ_u = solve_u(old.u, g_u + A.rmv(old.x + σ * (Au + Bv - c)))
        Au, g_v = A.mv(u), g_v + Q21.mv(u) + Q21_of_others.mv(u - old.u)
        v, ξ_v = solve_v(old.v, g_v + B.rmv(old.x + σ * (Au + Bv - c)))
        r = Au + B.mv(v) - c
        return Iterate(u, v, old.x + τ * σ * r, r, (ξ_u, ξ_v), images_at(model, join(u, v)))

    return step
