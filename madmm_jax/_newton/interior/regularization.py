"""The proximal terms of interior steps: softness on the multipliers, and damping on y."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._geometry.setup import Setup
from ..._model.model import Model
from ..._tools.arrays import by_precision, epsilon
from ..._tools.reductions import summarize
from ..._tools.vectors import pad
from . import tuning
from .direction import Linearized, Variables

_LEAST_ROUNDED_SOFTNESS = 1e-9  # below it, rows that only float32 rounding makes differ would act


class _Range(NamedTuple):
    """Of a proximal term, in units of σ. It changes tenfold in a step."""

    first: float
    least: float


def softness_range(model: Model) -> _Range:
    return _Range(by_precision(model.dtype, 1e-6, 1e-2), by_precision(model.dtype, 1e-16, 1e-6))


def damping_range(model: Model) -> _Range:
    if model.widened:  # rounding tilts a flat direction, down which y must not run far
        return _Range(1e-6, 1e-9)
    return _Range(by_precision(model.dtype, 1e-10, 1e-5), by_precision(model.dtype, 1e-15, 1e-7))


def unit_stiffness(setup: Setup) -> Array:
    """ADMM's natural σ falls far below phi's curvature if some variable is large."""
    return jnp.maximum(setup.natural_sigma, setup.plan.scaling.curvature)


def next_softness(
    setup: Setup, linear: Linearized, move: Variables, guard: Array, softness: Array
) -> Array:
    """Stiffer rows converge faster, but need a larger guard, which holds y back.

    So stiffen them when their softness is what keeps the primal residual up, and soften them when
    the guard keeps the dual residual up and that matters more to the objective.
    """
    sides, at, limits = linear.sides, linear.at, softness_range(setup.model)
    factors = sides.factors(setup.plan.scaling)
    columns = sides.composite.units(setup.plan.scaling)[1]
    residual = jnp.maximum(*jnp.abs(linear.primal)) + jnp.abs(linear.miss)
    change = jnp.maximum(*jnp.abs(move.multipliers[:2])) + jnp.abs(move.equalities)
    if setup.model.widened:
        forgiven = _explained_by_rounding(setup, linear, residual)
        change = jnp.where(forgiven & (softness <= _LEAST_ROUNDED_SOFTNESS), 0, change)
    image = jnp.abs(sides.image(at.y))
    maxima = [factors * residual, factors * linear.softness * change, factors * image]
    primal, primal_shift, size, primal_gap = summarize(maxima, [jnp.abs(at.net) * residual])
    shift = jnp.abs(guard * move.y)
    maxima = [columns * jnp.abs(linear.dual), columns * shift]
    dual, dual_shift, dual_gap = summarize(maxima, [shift * jnp.abs(at.y)])
    rounding = tuning.roundings * epsilon(softness.dtype) * size
    too_soft = primal_shift > jnp.maximum(primal / 10, rounding)
    too_stiff = (dual_shift > dual / 2) & (dual_gap > primal_gap)
    softness = jnp.where(too_stiff, 10 * softness, jnp.where(too_soft, softness / 10, softness))
    return jnp.clip(softness, limits.least, limits.first)


def _explained_by_rounding(setup: Setup, linear: Linearized, residual: Array) -> Array:
    """The hard rows whose residual is no more than rounding their data may have caused."""
    sides, y, model = linear.sides, linear.at.y, setup.model
    products = jnp.sqrt(setup.units.squares.mv(pad(y**2, range(len(y)), model.w.size)))
    sizes = jnp.maximum(pad(products, range(model.rows), len(residual)), jnp.abs(sides.image(y)))
    explained = residual <= 10 * epsilon(model.user_dtype) * sizes
    return explained if sides.prices is None else explained & ~jnp.any(sides.prices > 0, axis=0)
