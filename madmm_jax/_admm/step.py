"""One step of the majorized ADMM of Cui, Li, Sun and Toh.

    u⁺ = argmin p(u) + <g_u, u - uᵏ> + ½|u - uᵏ|² in the metric Q11 + D1 + σAᵀA + S
    v⁺ = argmin q(v) + <g_v, v - vᵏ> + ½|v - vᵏ|² in the metric Q22 + D2 + σBᵀB + T
    x⁺ = xᵏ + τσ (A u⁺ + B v⁺ - c)

It converges for 0 < τ < (1 + √5) / 2 when S and T meet Theorem 4.1, as the metrics see to.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from chex import ArrayTree
from jax import Array

from .._geometry.setup import Setup
from .._model.model import Model
from .._tools.vectors import join, split


class Iterate(NamedTuple):
    u: Array
    v: Array
    x: Array
    r: Array
    """A u + B v - c."""
    subgradients: tuple[Array, Array]
    """Subgradients of p at u and of q at v, once a step has been taken."""
    extra: ArrayTree = None
    """What a method of `baselines` keeps besides, or the products of `images`."""

    @staticmethod
    def at(model: Model, w: Array, x: Array) -> "Iterate":
        u, v = split(w, model.u.size)
        r = model.u.operator.mv(u) + model.v.operator.mv(v) - model.c
        return Iterate(u, v, x, r, (jnp.zeros_like(u), jnp.zeros_like(v)))

    @property
    def w(self) -> Array:
        return join(self.u, self.v)


Step = Callable[[Iterate, Array, Array], Iterate]
"""From an iterate, the gradient of phi there and the step's number, to the next iterate."""


def majorized_step(setup: Setup, sigma: Array, h_scale: Array) -> Step:
    model, plan = setup.model, setup.plan
    A, B, Q21 = model.u.operator, model.v.operator, plan.Q21
    τ, σ = setup.settings.tau, sigma * plan.weights
    solve_u = plan.metrics[0].at(model.u, sigma, h_scale)
    solve_v = plan.metrics[1].at(model.v, sigma, h_scale)

    def step(old: Iterate, g: Array, k: Array) -> Iterate:
        g_u, g_v = split(g, model.u.size)
        u, ξ_u = solve_u(old.u, g_u + A.rmv(old.x + σ * old.r))
        r = old.r + A.mv(u - old.u)
        v, ξ_v = solve_v(old.v, g_v + Q21.mv(u - old.u) + B.rmv(old.x + σ * r))
        r = r + B.mv(v - old.v)
        return Iterate(u, v, old.x + τ * σ * r, r, (ξ_u, ξ_v))

    return step
