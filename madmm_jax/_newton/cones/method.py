"""Primal-dual interior steps on the homogeneous embedding of a cone program.

The embedding (Andersen and Ye, 1999; for a quadratic objective, Goulart and Chen, 2024) is

    P x + Aᵀz + q τ = 0        A x + s - b τ = 0        κ + qᵀx + bᵀz + xᵀPx / τ = 0

with s in the cone, z in its dual, and τ, κ >= 0. At its limit either (x, s, z) / τ is a solution,
or x or z is a certificate. Mehrotra's predictor and corrector follow its central path.

A move is written as a growth ω of the whole iterate plus a remainder. With r and p the residuals
of the first two equations, and η the share of them to remove, the remainder solves

    P dx + Aᵀdz = -(η + ω) r        A dx + ds = -(η + ω) p        R ds + R⁻ᵀdz = -defect - 2 ω λ

and the third equation becomes `<r, dx> - <p, dz> - ω gap = ` the corrector's second-order terms.
All of those terms shrink with μ, where the usual form subtracts numbers that grow as 1 / μ.

Off the central path, a point lies about √μ from the solution. So once the tolerance is met, a few
steps only centre the iterate, until its projection onto the cone's boundary meets it too. That
point is as near as μ, and exactly complementary, as derivatives need.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..._geometry.setup import Setup
from ..._model.model import Model
from ..._tools.arrays import by_precision, epsilon
from ..._tools.batch import only_if
from ..._tools.reductions import dot
from ..._tools.tree import all_finite, select
from ..._verdict.residuals import measure
from ..composite import Composite
from ..method import Candidate, NewtonMethod, Start
from . import system
from .form import ConicForm, Pair, conic_form, has_conic_form
from .product import Product, ProductScaling
from .system import Move
import os
TUNE={}
E_=lambda k,d: TUNE.get(k,d)

_MOST_CENTRINGS = 5
_REFINED_TO = 1e-4  # of the residuals


class Iterate(NamedTuple):
    x: Array
    s: Array
    z: Array
    tau: Array
    kappa: Array


class State(NamedTuple):
    iterate: Iterate
    caution: Array
    """Multiplies the regularization. It grows when a factorization breaks down."""
    centrings: Array
    """The points offered since the tolerance was first met."""
    sufficient: Pair
    """The last interior point that met it."""


class _Direction(NamedTuple):
    move: Move
    tau: Array
    kappa: Array
    crowding: Array


def init(setup: Setup, start: Start) -> State:
    """The centre of the cone, in the problem's own units. A warm start would lie off the path."""
    form, one = conic_form(setup), jnp.ones_like(start.sigma)
    centre = Product(form.cone).centre(one.dtype)
    s, z = form.length * centre / form.rows, form.force * centre * form.rows
    iterate = Iterate(jnp.zeros_like(form.q), s, z, one, form.length * form.force)
    return State(iterate, one, jnp.int32(0), Pair(start.point, one))


def _direction(
    form: ConicForm, scaling: ProductScaling, state: State, centring: Array
) -> tuple[_Direction, Array]:
    x, s, z, tau, kappa = state.iterate
    point, count = scaling.point, Product(form.cone).degree + 1
    dual = form.P.mv(x) + form.A.rmv(z) + tau * form.q
    primal = form.A.mv(x) + s - tau * form.b
    gap = dot(point, point) + tau * kappa
    mu = gap / count
    relative = mu / (form.length * form.force)
    solve = system.factor(form, scaling, state.caution)
    size = jnp.maximum(form.size_of(dual, primal), relative)
    no_dual, no_primal = jnp.zeros_like(dual), jnp.zeros_like(primal)
    restoring, error, first_error = solve(-dual, -primal, no_primal, E_("REF",1e-3) * size)

    def work(move: Move) -> Array:
        return dot(dual, move.x) - dot(primal, move.z)

    def attempt(number: Array, carry: tuple[Move, _Direction]) -> tuple[Move, _Direction]:
        """The predictor, then the corrector: as two turns of a loop, they are compiled once."""
        shrinking, last = carry
        predicting = number == 0
        reached = 1 / jnp.maximum(last.crowding, 1)
        sigma = jnp.where(predicting, 0, jnp.where(centring, E_("CS",1), (1 - reached) ** 3))
        weight = jnp.where(centring, 0, 1).astype(mu.dtype)
        ds, dz = weight * last.move.s_scaled, last.move.z_scaled
        defect, bend = scaling.defect(sigma * mu, ds, dz), weight * last.tau * last.kappa
        aimed = solve(no_dual, no_primal, defect, E_("REF",1e-3) * size).move
        shrinking = select(predicting, aimed, shrinking)  # the predictor's defect is λ

        excess = dot(point, defect) + tau * kappa + bend - sigma * mu - (1 - sigma) * gap
        known = excess - work(aimed) - (1 - sigma) * work(restoring)
        growth = known / (work(restoring) + 2 * work(shrinking) - gap)
        move = jax.tree.map(
            lambda own, a, b, c: growth * (own + a + 2 * b) + (1 - sigma) * a + c,
            Move(x, s, z, point, point),
            restoring,
            shrinking,
            aimed,
        )
        d_kappa = (sigma * mu - bend) / tau - (1 + growth) * kappa
        crowding = scaling.crowding(move.s_scaled, move.z_scaled)
        crowding = jnp.maximum(crowding, jnp.maximum(-growth, -d_kappa / kappa))
        return shrinking, _Direction(move, growth * tau, d_kappa, crowding)

    nothing, zero = jax.tree.map(jnp.zeros_like, restoring), jnp.zeros_like(mu)
    direction = jax.lax.fori_loop(0, 2, attempt, (nothing, _Direction(nothing, zero, zero, zero)))[1]
    TUNE["log"]=(relative,size,error/size,first_error/size,1/direction.crowding,tau,kappa/(form.length*form.force),state.caution,state.centrings)
    return direction, error / size, first_error / size


def _on_the_boundary(setup: Setup, pair: Pair) -> Pair:
    """The nearest pair that is exactly complementary."""
    composite, units = Composite(setup.model), setup.units
    y, multiplier, image = composite.from_point(pair.point)
    step = units.length / units.force / composite.units(setup.plan.scaling)[0] ** 2
    excess, w = composite.resolve(image + step * multiplier, step)
    return Pair(composite.to_point(y, excess / step, w), jnp.zeros_like(pair.slackness))


def step(setup: Setup, state: State) -> tuple[State, Candidate]:
    form, old = conic_form(setup), state.iterate
    cone = Product(form.cone)
    direction, error, first_error = _direction(form, cone.scaling(old.s, old.z), state, state.centrings > 0)
    move, longest = direction.move, 1 / jnp.maximum(direction.crowding, 0.5)
    length = jnp.minimum(longest * (E_("F0",0.9) + E_("F1",0.09) * jnp.minimum(longest, 1)), 1)
    change = Iterate(move.x, move.s, move.z, direction.tau, direction.kappa)
    new = jax.tree.map(lambda value, d: value + length * d, old, change)
    sound = all_finite(new) & ((error < 0.5) | (first_error < E_('UN',3)))
    x, s, z, tau, kappa = new = select(sound, new, old)

    # Near a certificate, dividing by τ would give a point so far away that it hides the proof.
    divisor = jnp.maximum(tau, kappa / (form.length * form.force))
    inner = form.pair_of(x / divisor, s / divisor, z / divisor)
    enough = measure(setup, *inner).worst <= setup.settings.tol
    centrings = state.centrings + (enough | (state.centrings > 0))
    centrings = jnp.where((state.centrings > 0) & (direction.crowding < 0.2), jnp.maximum(centrings, _MOST_CENTRINGS), centrings)
    sufficient = select(enough, inner, state.sufficient)
    offered = select(centrings > _MOST_CENTRINGS, sufficient, inner)
    polishing = (centrings > 0) & (centrings <= _MOST_CENTRINGS)
    offered = only_if(polishing, lambda pair: _on_the_boundary(setup, pair), offered)
    caution = state.caution * jnp.where(sound, jnp.where(error > 1e-2, jnp.where(first_error < 1.5, E_('DEC',0.3), 3), 1), 10)
    caution = jnp.maximum(caution, 1e-3)
    candidate = Candidate(offered.point, x, form.multiplier_of(z), offered.slackness)
    return State(new, caution, centrings, sufficient), candidate


def _suits(model: Model) -> bool:
    return has_conic_form(model)


METHOD = NewtonMethod(_suits, init, step, patience=30)
