"""Newton's method on the KKT equations, from a point that meets the tolerance down to rounding.

Near a solution it finds the active face and the point on it. On a wrong face it cannot converge,
so its success shows that the face is right, for data within the backward error that is left.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._newton.active.problem import is_small
from .._tools.arrays import epsilon
from .._tools.batch import only_if
from .._tools.compile import while_loop
from .._tools.kept import kept_jit
from .._tools.tree import all_finite
from . import tuning
from .kkt import Estimate, KktVector, follows_its_copy
from .sensitivity import Goal, Sensitivity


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
    def of(system: Sensitivity, residuals: KktVector, goal: Array, wanted: Array) -> "Step":
        found = system.solve(jax.tree.map(jnp.negative, residuals), Goal(goal), wanted)
        (dy, d_lambda), at, step = found.solution, system.at, system.units.step
        z = at.argument(step) + (residuals.rows + system.composite.G(dy) + step * d_lambda)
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


@kept_jit
def polish(system: Sensitivity, wanted: Array) -> Polished:
    """From `system.at`, whose multiplier need not be an exact subgradient."""
    composite, units, dtype = system.composite, system.units, system.at.y.dtype
    sizes, exact = system.at.sizes(units), tuning.exact(dtype)
    size = jnp.maximum(*sizes)

    def is_exact(residuals: KktVector, error: Array, old: _State) -> tuple[Array, Array]:
        stalled = (error > old.error / 2) & (error < 2 * old.error)
        after_short = jnp.array(tuning.exact_after_a_short_step(dtype), dtype)
        allowed = jnp.where(old.step.length <= tuning.short_step * size, after_short, exact)
        allowed = jnp.where(stalled, tuning.exact_if_stalled(dtype), allowed)
        still = stalled & ~old.step.least_squares & (old.step.length <= allowed * size)
        allowed = jnp.where(still, jnp.maximum(allowed, tuning.most_error_if_still), allowed)
        contradicted = stalled & old.step.least_squares
        rounding = tuning.data_roundings * epsilon(composite.model.user_dtype)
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
        hopeful = (stalled < tuning.polish_patience) & (old.steps < tuning.most_polish_steps)
        going = wanted & ~done & (hopeful & (error < jnp.inf))
        square = jnp.minimum(error, 1 / tuning.forcing) ** 2
        goal = size * jnp.maximum(0.9 * exact, square / tuning.forcing)
        if follows_its_copy(composite):  # a steep phi magnifies what the rows are left to miss
            goal = size * exact / tuning.forcing
        here = system._replace(at=at)
        step = only_if(going, lambda _: Step.of(here, residuals, goal, going), old.step)
        result = Polished(at, done, jnp.where(contradicted, error, jnp.inf))
        milestone = jnp.where(halved, error / 2, old.milestone)
        return _State(step, result, error, milestone, stalled, old.steps + 1, going)

    zero, unknown = jnp.int32(0), jnp.full_like(size, jnp.inf)
    result = Polished(system.at, jnp.array(False), unknown)
    first = _State(Step.none(system), result, unknown, unknown, zero, zero, jnp.array(True))
    last = while_loop(lambda state: state.going, advance, first, lean=is_small(composite.model))
    return last.result
