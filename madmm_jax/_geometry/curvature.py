"""The curvature of those p and q that have much of it: logarithms, entropy and log det."""

import jax
import jax.numpy as jnp
from chex import ArrayTree
from jax import Array

from .._model.model import Block
from .._tools.arrays import finite_or, ratio
from .._tools.space import Space, ravel
from .._tools.vectors import join
from ..prox._base import Prox, as_one_array
from ..prox._divergences import KullbackLeibler, Poisson
from ..prox._entrywise import Entropy, LogBarrier
from ..prox._rules import PlusQuadratic, Scale, SeparableSum, Shift
from ..prox._spectral import NegativeLogDet


def is_curved(block: Block) -> bool:
    return any(_is_curved(part.function) for part in block.parts)


def _is_curved(entry: Prox) -> bool:
    if isinstance(entry, SeparableSum):
        return any(map(_is_curved, entry._flat))
    if isinstance(entry, Scale | PlusQuadratic | Shift):
        return _is_curved(entry.inner)
    return isinstance(entry, Entropy | KullbackLeibler | LogBarrier | Poisson | NegativeLogDet)


def prox_curvature(block: Block, w: Array) -> Array:
    """About the diagonal of the Hessian of p + q at w; zero for the other kinds of function."""
    return finite_or(join(*block.map(_of, w)), 0)


def _of(entry: Prox, z: ArrayTree) -> Array:
    if isinstance(entry, SeparableSum):
        return ravel(entry._map(_of, z))
    if isinstance(entry, Scale):
        return entry.factor * _of(entry.inner, z)
    if isinstance(entry, PlusQuadratic):
        return entry.weight + _of(entry.inner, z)
    x = as_one_array(z)
    if isinstance(entry, Shift) and Space.of(entry.offset).is_array:
        return _of(entry.inner, jax.tree.map(lambda leaf: leaf - entry.offset, z))
    if isinstance(entry, Entropy | KullbackLeibler):
        return ratio(entry.weight, x).ravel()
    if isinstance(entry, Poisson):
        return ratio(entry.weight * entry.y, x**2).ravel()
    if isinstance(entry, LogBarrier):
        return ratio(entry.weight, x**2).ravel()
    if isinstance(entry, NegativeLogDet):
        diagonal = jnp.diagonal(x)
        return ratio(entry.inner.weight, jnp.outer(diagonal, diagonal)).ravel()  # type: ignore[attr-defined]
    return jnp.zeros(x.size, x.dtype)
