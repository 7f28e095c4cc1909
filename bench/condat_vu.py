"""The primal-dual method of Condat and Vũ, as a step on the library's loop.

    w⁺ = prox(w - t (∇φ(w) + Cᵀx))        x⁺ = x + σ (C (2 w⁺ - w) - c)

It converges when 1/t > σ|C|² + L/2, where C = [A B] and L bounds the curvature of φ.
"""

import jax.numpy as jnp

from madmm_jax._admm.step import Iterate
from madmm_jax._geometry.spectrum import dominating_multiple
from madmm_jax._model.settings import Method
from madmm_jax._tools.vectors import split
from madmm_jax.baselines import _solve, _upper_bound
from madmm_jax.operators._algebra import add
from madmm_jax.operators._products import gram


def _step(setup, sigma, h_scale):
    model, C = setup.model, setup.model.w.operator
    bound = add(gram(C, sigma), _upper_bound(setup, h_scale) * 0.5)
    weight = dominating_multiple(bound, jnp.ones(model.w.size, model.dtype))

    def step(old, gradient, k):
        z = old.w - (gradient + C.rmv(old.x)) / weight
        w = model.w.prox(z, 1 / weight)
        r = old.r + C.mv(w - old.w)
        subgradients = split(weight * (z - w), model.u.size)
        return Iterate(*split(w, model.u.size), old.x + sigma * (2 * r - old.r), r, subgradients)

    return step


_METHOD = Method(_step)


def solve(problem, **settings):
    return _solve(problem, _METHOD, **settings)
