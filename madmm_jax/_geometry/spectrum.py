"""Extreme eigenvalues of symmetric operators, from products alone."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from .._tools import lapack
from .._tools.arrays import epsilon, noise, ratio
from .._tools.reductions import dot
from ..operators._base import Operator
from . import tuning


def tridiagonalize(product: Callable[[Array], Array], start: Array, steps: int) -> Array:
    """The Lanczos matrix, whose extreme eigenvalues approach those of `product` from inside."""

    def step(state: tuple[Array, ...], _: None) -> tuple[tuple[Array, ...], tuple[Array, Array]]:
        previous, current, beta = state
        image = product(current) - beta * previous
        alpha = dot(current, image)
        image = image - alpha * current
        length = jnp.sqrt(dot(image, image))
        exhausted = length <= epsilon(start.dtype) * (jnp.abs(alpha) + beta)
        beta = jnp.where(exhausted, 0, length)
        return (current, ratio(image, beta), beta), (alpha, beta)

    unit = start * jax.lax.rsqrt(dot(start, start))
    state: tuple[Array, ...] = jnp.zeros_like(start), unit, jnp.zeros((), start.dtype)
    alphas, betas = jax.lax.scan(step, state, length=steps)[1]
    return jnp.diag(alphas) + jnp.diag(betas[:-1], 1) + jnp.diag(betas[:-1], -1)


def extremes(operator: Operator, diagonal: Array, steps: int = 0) -> tuple[Array, Array]:
    """Estimates of the least and greatest λ with `operator x = λ diagonal x`."""
    scale = ratio(1, jnp.sqrt(jnp.abs(diagonal)))
    start = noise(len(diagonal), diagonal.dtype, seed=1)
    steps = min(steps or tuning.lanczos_steps, len(start))
    matrix = tridiagonalize(lambda x: scale * operator.mv(scale * x), start, steps)
    values = lapack.eigh(matrix)[0]
    return values[0], values[-1]


def dominating_multiple(operator: Operator, shape: Array) -> Array:
    """A multiple of the diagonal `shape` that dominates a semidefinite operator."""
    return tuning.lanczos_margin * jnp.maximum(extremes(operator, shape)[1], 0) * shape
