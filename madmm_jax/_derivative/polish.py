"""Newton's method on the KKT equations, from a point that meets the tolerance down to rounding.

Near a solution it finds the active face and the point on it. On a wrong face it cannot converge,
so its success shows that the face is right, for data within the backward error that is left.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._tools.arrays import by_precision, epsilon
from .._tools.batch import only_if
from .._tools.tree import all_finite
from .kkt import Estimate, Pair, follows_its_copy
from .sensitivity import Goal, Sensitivity

# Backward errors, for float64 and float32.
_EXACT = (5e-14, 1e-6)
_EXACT_AFTER_A_SHORT_STEP = (1e-12, 1e-6)
_EXACT_IF_STALLED = (1e-11, 3e-5)

_MOST_ERROR_IF_STILL = 1e-5
_SHORT = 1e-5  # of the point
_DATA_ROUNDINGS = 4  # by which rows that are meant to be dependent may contradict each other
_MOST_STEPS = 15
_PATIENCE = 3  # steps in which the error must halve


class Polished(NamedTuple):
    at: Estimate
    exact: Array
    contradiction: Array
    """The error that is left, if the equations of the last face have no solution; else infinite."""


class Step(NamedTuple):
    """Where a Newton step has led."""

    y: Array
    z: Array
    """The prox's argument."""
    length: Array
    least_squares: Array

    @staticmethod
    def none(system: Sensitivity) -> "Step":
        at, length = system.at, jnp.full_like(system.units.sigma, jnp.inf)
        return Step(at.y, at.argument(system.units.step), length, jnp.array(False))

    @staticmethod
    def of(system: Sensitivity, residuals: Pair, goal: Array, wanted: Array) -> "Step":
        found = system.solve(jax.tree.map(jnp.negative, residuals), Goal(goal), wanted)
        (dy, force), at, step = found.solution, system.at, system.units.step
        z = at.argument(step) + (residuals.rows + system.composite.G(dy) + step * force)
        length = jnp.where(found.converged, system.units.size(found.solution), jnp.inf)
        return Step(at.y + dy, z, length, found.least_squares & found.converged)


class _State(NamedTuple):
    step: Step
    result: Polished
    error: Array
    milestone: Array
    """Half the least error so far."""
    stalled: Array
    steps: Array
    going: Array


@jax.jit
def polish(system: Sensitivity, wanted: Array) -> Polished:
    """From `system.at`, whose multiplier need not be an exact subgradient."""
    composite, units, dtype = system.composite, system.units, system.at.y.dtype
    sizes, exact = system.at.sizes(units), by_precision(dtype, *_EXACT)
    size = jnp.maximum(*sizes)

    def is_exact(residuals: Pair, error: Array, old: _State) -> tuple[Array, Array]:
        stalled = (error > old.error / 2) & (error < 2 * old.error)
        after_short = jnp.array(by_precision(dtype, *_EXACT_AFTER_A_SHORT_STEP), dtype)
        allowed = jnp.where(old.step.length <= _SHORT * size, after_short, exact)
        allowed = jnp.where(stalled, by_precision(dtype, *_EXACT_IF_STALLED), allowed)
        # Where phi is very steep, the rounding of y alone leaves a larger error.
        still = stalled & ~old.step.least_squares & (old.step.length <= allowed * size)
        allowed = jnp.where(still, jnp.maximum(allowed, _MOST_ERROR_IF_STILL), allowed)
        contradicted = stalled & old.step.least_squares
        rounding = _DATA_ROUNDINGS * epsilon(composite.model.user_dtype)
        dual, primal = units.residual_sizes(residuals)
        rounded = (dual <= rounding * sizes.columns) & (primal <= rounding * sizes.rows)
        return (error <= allowed) | (contradicted & rounded), contradicted

    def advance(old: _State) -> _State:
        at = Estimate.near(composite, old.step.y, old.step.z, units.step)
        residuals = at.residuals(composite)
        error = jnp.where(all_finite(residuals), units.residual_size(residuals) / size, jnp.inf)
        done, contradicted = is_exact(residuals, error, old)
        halved = error < old.milestone
        stalled = jnp.where(halved, 0, old.stalled + 1)
        hopeful = (stalled < _PATIENCE) & (old.steps < _MOST_STEPS) & (error < jnp.inf)
        going = wanted & ~done & hopeful
        # The linear solve should not be what limits the quadratic convergence.
        goal = size * jnp.maximum(0.9 * exact, jnp.minimum(error, 1e-3) ** 2 / 1e3)
        if follows_its_copy(composite):  # a steep phi magnifies what the rows are left to miss
            goal = size * exact / 1e3
        step = only_if(
            going, lambda _: Step.of(system._replace(at=at), residuals, goal, going), old.step
        )
        result = Polished(at, done, jnp.where(contradicted, error, jnp.inf))
        milestone = jnp.where(halved, error / 2, old.milestone)
        return _State(step, result, error, milestone, stalled, old.steps + 1, going)

    zero, unknown = jnp.int32(0), jnp.full_like(size, jnp.inf)
    result = Polished(system.at, jnp.array(False), unknown)
    first = _State(Step.none(system), result, unknown, unknown, zero, zero, jnp.array(True))
    return jax.lax.while_loop(lambda state: state.going, advance, first).result
