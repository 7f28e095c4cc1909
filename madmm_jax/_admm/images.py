"""The paper's step with one product for each block of a large dense Q, and two each for A and B.

From an extrapolated point a step needs three products more, for r and for the gradient. But those
are affine in w, so Anderson extrapolates them with it, as the iterate's `extra`. A step adds Q
times its move to the gradient, and float32 suffices for that. Each check takes the gradient afresh,
or its errors would be extrapolated again and again.
"""

import functools

import jax.numpy as jnp
from jax import Array

from .._geometry.metrics import DiagonalMetric
from .._geometry.setup import Setup
from .._model.model import Model
from .._tools.arrays import positive_or
from .._tools.reductions import inf_norm
from .._tools.tree import map_nodes, nodes_of
from .._tools.vectors import cut, head, join, spans, split
from ..operators._algebra import add
from ..operators._base import Operator
from ..operators._matrices import Dense, Rounded
from ..operators._products import Quartered
from ..smooth._base import Term, zero_square
from .schedule import Acceleration
from .state import AdmmState
from .step import Iterate, Step


def _terms(model: Model, carried: bool) -> list[Term]:
    """The summands of phi whose gradient is among the images, or the others."""
    terms = model.phi.summands()
    return [t for t in terms if carried == bool(t.is_quadratic and nodes_of(t, Quartered))]


def has_images(setup: Setup) -> bool:
    model, by_anderson = setup.model, Acceleration.of(setup) == Acceleration.ANDERSON
    return by_anderson and not model.is_sampled and bool(_terms(model, carried=True))


def _Q(model: Model, carried: bool) -> Operator:
    """The part of Q that comes from these terms."""
    zero = jnp.zeros(model.w.size, model.dtype)
    bounds = (term.bounds(zero, model.u.size).Q for term in _terms(model, carried))
    return add(zero_square(len(zero)), *bounds)


def with_rounded_Q(setup: Setup) -> Setup:
    """Only if the metrics are diagonal: an exact one would magnify the errors by its condition."""
    model, plan = setup.model, setup.plan
    if model.dtype != jnp.float64 or not all(isinstance(x, DiagonalMetric) for x in plan.metrics):
        return setup
    rounded = functools.partial(Rounded.of, scale=positive_or(inf_norm(plan.diagonals[0]), 1))
    phi = map_nodes(lambda blocks: map_nodes(rounded, blocks, Dense), model.phi, Quartered)
    return setup._replace(rounded_Q=_Q(model._replace(phi=phi), carried=True))


def images_at(model: Model, iterate: Array) -> Array:
    """A u, B v, and the carried terms' gradient."""
    w = head(iterate, model.w.size)
    u, v = split(w, model.u.size)
    gradients = (term.gradient(w) for term in _terms(model, carried=True))
    return join(
        model.u.operator.mv(u), model.v.operator.mv(v), functools.reduce(jnp.add, gradients)
    )


def with_fresh_images(model: Model, state: AdmmState, stepped: Array) -> AdmmState:
    """After a step the point is Anderson's last output, and the check has taken its products."""
    assert state.memory is not None
    iterate, images = split(state.memory.output, len(state.iterate))
    error = jnp.where(stepped, images - images_at(model, state.progress.point.w), 0)
    memory = state.memory.with_output(join(iterate, images - error))
    return state._replace(memory=memory, extra=jnp.asarray(state.extra) - error)


def step_with_images(setup: Setup, sigma: Array, h_scale: Array) -> Step:
    """It ignores r and the gradient that it is given."""
    model, plan = setup.model, setup.plan
    A, B, c = model.u.operator, model.v.operator, model.c
    Q, blocks = setup.rounded_Q or _Q(model, carried=True), spans([model.u.size, model.v.size])
    Q11, Q12, Q21, Q22 = (Q.window(rows, columns) for rows in blocks for columns in blocks)
    Q21_of_others = _Q(model, carried=False).window(blocks[1], blocks[0])
    τ, σ = setup.settings.tau, sigma * plan.weights
    places = spans([model.rows, model.rows, model.w.size])
    solve_u = plan.metrics[0].at(model.u, sigma, h_scale)
    solve_v = plan.metrics[1].at(model.v, sigma, h_scale)

    def step(old: Iterate, _: Array, k: Array) -> Iterate:
        Au, Bv, carried = (cut(jnp.asarray(old.extra), at) for at in places)
        g = sum((term.gradient(old.w) for term in _terms(model, carried=False)), carried)
        g_u, g_v = split(g, model.u.size)
        u, ξ_u = solve_u(old.u, g_u + A.rmv(old.x + σ * (Au + Bv - c)))
        Au, du = A.mv(u), u - old.u
        coupling = Q21.mv(du)
        g_v += coupling + Q21_of_others.mv(du)
        v, ξ_v = solve_v(old.v, g_v + B.rmv(old.x + σ * (Au + Bv - c)))
        Bv, dv = B.mv(v), v - old.v
        carried += join(Q11.mv(du) + Q12.mv(dv), coupling + Q22.mv(dv))
        r = Au + Bv - c
        return Iterate(u, v, old.x + τ * σ * r, r, (ξ_u, ξ_v), join(Au, Bv, carried))

    return step
