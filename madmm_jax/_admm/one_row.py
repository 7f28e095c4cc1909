"""A proximal gradient step that keeps one equality, `a u = c`, by a search for its multiplier.

It is the u-step with the whole of σAᵀA in the metric, for a very large σ. So it has an answer even
if no point of p's domain meets the equality, and the multiplier then grows as a certificate's does.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._geometry.metrics import BlockSolver
from .._tools.arrays import epsilon, ratio
from .._tools.reductions import dot, totals
from . import tuning


class _Search(NamedTuple):
    """For the change of the multiplier, in the direction in which it must move."""

    low: Array
    high: Array
    now: Array
    last: Array
    last_excess: Array
    tries: Array


def multiplier_of_step(
    solve: BlockSolver, u: Array, gradient: Array, row: tuple[Array, Array], y: Array, steps: Array
) -> Array:
    """By secants, inside a bracket. `row` is a and c, and `y` the last step's multiplier."""
    a, c = row
    steepest = dot(a * a, steps)
    softness = steepest / tuning.penalty_of_one_row

    def residual(change: Array) -> tuple[Array, Array]:
        terms = a * solve(u, gradient + (y + change) * a)[0]
        total, size = totals(terms, jnp.abs(terms))
        return total - c - softness * change, epsilon(u.dtype) * size

    first, rounding = residual(jnp.zeros_like(y))
    sign, excess = jnp.sign(first), jnp.abs(first)

    def narrowed(old: _Search) -> _Search:
        excess = sign * residual(sign * old.now)[0]
        low, high = (
            jnp.where(excess > 0, old.now, old.low),
            jnp.where(excess > 0, old.high, old.now),
        )
        secant = old.now + excess * (old.now - old.last) / (old.last_excess - excess)
        following = jnp.where((secant > low) & (secant < high), secant, jnp.sqrt(low * high))
        return _Search(low, high, following, old.now, excess, old.tries + 1)

    def going(search: _Search) -> Array:
        return (jnp.abs(search.last_excess) > rounding) & (search.tries < tuning.most_secants)

    least, most = ratio(excess, steepest + softness), ratio(excess, softness)
    start = _Search(least, most, least, jnp.zeros_like(y), excess, jnp.int32(0))
    return y + sign * jax.lax.while_loop(going, narrowed, start).last
