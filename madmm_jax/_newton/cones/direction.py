"""Mehrotra's predictor and corrector, on the homogeneous embedding of a cone program.

The embedding (Andersen and Ye, 1999; for a quadratic objective, Goulart and Chen, 2024) is

    P x + Aᵀz + q τ = 0        A x + s - b τ = 0        κ + qᵀx + bᵀz + xᵀPx / τ = 0

with s in the cone, z in its dual, and τ, κ >= 0. At its limit either (x, s, z) / τ is a solution,
or x or z is a certificate.

A move is written as a growth ω of the whole iterate plus a remainder. With r and p the residuals
of the first two equations, and η the share of them to remove, the remainder solves

    P dx + Aᵀdz = -(η + ω) r        A dx + ds = -(η + ω) p        R ds + R⁻ᵀdz = -defect - 2 ω λ

and the third equation becomes `<r, dx> - <p, dz> - ω gap = ` the corrector's second-order terms.
All of those terms shrink with μ, where the usual form subtracts numbers that grow as 1 / μ.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..._tools.arrays import epsilon, ratio
from ..._tools.reductions import dot, inf_norm, inf_norms
from ..._tools.tree import select
from . import system, tuning
from .form import ConicForm
from .product import Product
from .system import Move


class EmbeddedPoint(NamedTuple):
    x: Array
    s: Array
    z: Array
    tau: Array
    kappa: Array


class Direction(NamedTuple):
    change: EmbeddedPoint
    inverse_step: Array
    """One over the step length that reaches the boundary."""
    mu: Array
    """The iterate's, in equilibrated units."""
    error: Array
    """Of the linear solve that removes the residuals, as a share of them."""
    first_error: Array
    """The same before refinement."""


class _Attempt(NamedTuple):
    move: Move
    tau: Array
    kappa: Array
    inverse_step: Array
    shrinking: Move
    """The solution for the defect λ alone."""


def _sigma(form: ConicForm, iterate: EmbeddedPoint) -> Array:
    """Toward a distant solution z outgrows s, which a fixed dual regularization would swamp.

    It is never lowered: x would then drift along any ray of the feasible set.
    """
    primal, dual = inf_norms(form.rows * iterate.s, iterate.z / form.rows)
    return jnp.maximum(form.sigma, ratio(dual, primal) / tuning.balanced)


def direction(
    form: ConicForm, iterate: EmbeddedPoint, regularization: Array, centring: Array
) -> Direction:
    """Towards the solution; or if `centring`, towards the central point with the same μ."""
    x, s, z, tau, kappa = iterate
    cone = Product(form.cone)
    scaling = cone.scaling(s, z)
    point = scaling.point
    dual = form.P.mv(x) + form.A.rmv(z) + tau * form.q
    primal = form.A.mv(x) + s - tau * form.b
    gap = dot(point, point) + tau * kappa
    mu = gap / (cone.degree + 1)
    relative_mu = mu / (form.primal * form.dual)
    size = jnp.maximum(form.size_of(dual, primal), relative_mu)

    sigma = _sigma(form, iterate)
    solve = system.factor(form, scaling, regularization, sigma, tuning.refined * size)
    no_dual, no_primal = jnp.zeros_like(dual), jnp.zeros_like(primal)
    restoring, error, first_error = solve(-dual, -primal, no_primal)

    def pairing(move: Move) -> Array:
        return dot(dual, move.x) - dot(primal, move.z)

    def attempt(number: Array, last: _Attempt) -> _Attempt:
        """The predictor, then the corrector: as two turns of a loop, they are compiled once."""
        predicting = number == 0
        reached = 1 / jnp.maximum(last.inverse_step, 1)
        sigma = jnp.where(predicting, 0, jnp.where(centring, 1, (1 - reached) ** 3))
        predicted = jnp.where(centring, 0, last.move.s_scaled)
        defect = scaling.defect(sigma * mu, predicted, last.move.z_scaled)
        product_wanted = sigma * mu - jnp.where(centring, 0, last.tau * last.kappa)
        aimed = solve(no_dual, no_primal, defect).move
        shrinking = select(predicting, aimed, last.shrinking)  # the predictor's defect is λ

        second_order = dot(point, defect) + tau * kappa - product_wanted - (1 - sigma) * gap
        known = second_order - pairing(aimed) - (1 - sigma) * pairing(restoring)
        growth = known / (pairing(restoring) + 2 * pairing(shrinking) - gap)

        def combined(own: Array, restore: Array, shrink: Array, aim: Array) -> Array:
            return growth * (own + restore + 2 * shrink) + (1 - sigma) * restore + aim

        move = jax.tree.map(combined, Move(x, s, z, point, point), restoring, shrinking, aimed)
        d_kappa = product_wanted / tau - (1 + growth) * kappa
        inverse_step = scaling.inverse_step(move.s_scaled, move.z_scaled)
        inverse_step = jnp.maximum(inverse_step, jnp.maximum(-growth, -d_kappa / kappa))
        return _Attempt(move, growth * tau, d_kappa, inverse_step, shrinking)

    nothing, zero = jax.tree.map(jnp.zeros_like, restoring), jnp.zeros_like(mu)
    last = jax.lax.fori_loop(0, 2, attempt, _Attempt(nothing, zero, zero, zero, nothing))
    change = EmbeddedPoint(last.move.x, last.move.s, last.move.z, last.tau, last.kappa)
    # Near a distant solution the residuals fall below what rounding leaves in the largest entries.
    magnitude = inf_norm(z / (form.rows * form.dual), s * form.rows / form.primal)
    size = jnp.maximum(size, tuning.roundings * epsilon(x.dtype) * magnitude)
    return Direction(change, last.inverse_step, relative_mu, error / size, first_error / size)
