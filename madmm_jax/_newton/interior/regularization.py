"""The proximal terms of interior steps: dual regularization on λ, and primal on y."""

import jax.numpy as jnp
from jax import Array

from ..._geometry.setup import Setup
from ..._model.model import Model
from ..._tools.arrays import epsilon
from ..._tools.reductions import summarize
from ..._tools.vectors import pad
from . import tuning
from .direction import Linearized, Variables


def primal_range(model: Model) -> tuple[float, float]:
    """The first primal regularization, and the least."""
    own = tuning.first_primal(model.dtype), tuning.least_primal(model.dtype)
    return tuning.widened_primal if model.widened else own


def next_dual_regularization(
    setup: Setup, linear: Linearized, move: Variables, diagonal_shift: Array, delta: Array
) -> Array:
    """Less of it converges faster, but makes the Newton matrix larger, and so its `shift` too.

    So it falls if it is what keeps the primal residual up. It rises if the shift keeps the dual
    residual up, and that matters more to the objective.
    """
    sides, at, dtype = linear.sides, linear.at, setup.model.dtype
    factors = sides.factors(setup.plan.scaling)
    columns = sides.composite.units(setup.plan.scaling)[1]
    residual = jnp.maximum(*jnp.abs(linear.primal)) + jnp.abs(linear.violation)
    change = jnp.maximum(*jnp.abs(move.multipliers[:2])) + jnp.abs(move.equalities)
    if setup.model.widened:
        forgiven = _explained_by_rounding(setup, linear, residual)
        change = jnp.where(forgiven & (delta <= tuning.least_rounded_dual), 0, change)
    image = jnp.abs(sides.image(at.y))
    maxima = [factors * residual, factors * linear.delta * change, factors * image]
    primal, primal_shift, size, primal_gap = summarize(maxima, [jnp.abs(at.net) * residual])
    shift = jnp.abs(diagonal_shift * move.y)
    maxima = [columns * jnp.abs(linear.dual), columns * shift]
    dual, dual_shift, dual_gap = summarize(maxima, [shift * jnp.abs(at.y)])
    rounding = tuning.roundings * epsilon(delta.dtype) * size
    too_large = primal_shift > jnp.maximum(primal / tuning.explained_part, rounding)
    too_small = (dual_shift > dual / 2) & (dual_gap > primal_gap)
    lowered = jnp.where(too_large, delta / tuning.change, delta)
    delta = jnp.where(too_small, tuning.change * delta, lowered)
    return jnp.clip(delta, tuning.least_dual(dtype), tuning.first_dual(dtype))


def _explained_by_rounding(setup: Setup, linear: Linearized, residual: Array) -> Array:
    """The hard rows whose residual is no more than rounding their data may have caused."""
    sides, y, model = linear.sides, linear.at.y, setup.model
    products = jnp.sqrt(setup.units.squares.mv(pad(y**2, range(len(y)), model.w.size)))
    sizes = jnp.maximum(pad(products, range(model.rows), len(residual)), jnp.abs(sides.image(y)))
    explained = residual <= tuning.roundings * epsilon(model.user_dtype) * sizes
    return explained if sides.prices is None else explained & ~jnp.any(sides.prices > 0, axis=0)
