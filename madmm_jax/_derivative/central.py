"""The point of the central path at a given μ, by damped Newton steps from the solution.

With barriers inside the prox, the KKT equations are smooth everywhere, and no step need stay inside
a cone: B. Chen and P. T. Harker, A non-interior-point continuation method for linear
complementarity problems, 1993.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._tools.batch import only_if
from .._tools.kept import kept_jit
from .._tools.tree import select
from . import tuning
from .kkt import Estimate
from .polish import Polished, Step
from .sensitivity import Sensitivity


class _State(NamedTuple):
    best: Estimate
    error: Array
    origin: Step
    """The best point."""
    target: Step
    """The whole Newton step from it."""
    share: Array
    steps: Array
    trials: Array
    going: Array


@kept_jit
def centre(system: Sensitivity, wanted: Array) -> Polished:
    """For a system whose proxes are `smoothed`."""
    composite, units, dtype = system.composite, system.units, system.at.y.dtype
    size, enough = jnp.maximum(*system.at.sizes(units)), tuning.central_enough(dtype)
    exact = jnp.where(system.direct, jnp.array(tuning.central(dtype), dtype), enough)

    def is_enough(error: Array, step: Step) -> Array:
        return (error <= enough) | (step.least_squares & (error <= tuning.central_in_least_squares))

    def advance(old: _State) -> _State:
        y = old.origin.y + old.share * (old.target.y - old.origin.y)
        z = old.origin.z + old.share * (old.target.z - old.origin.z)
        at = Estimate.near(composite, y, z, units.step)
        residuals = at.residuals(composite)
        error = units.residual_norm(residuals) / size
        accepted = error <= (1 - tuning.armijo * old.share) * old.error
        crawls = error > tuning.crawl * old.error
        best, error, origin = select(accepted, (at, error, old.origin._replace(y=y, z=z)), old[:3])
        share = jnp.where(accepted, 1, old.share / 2)
        steps, trials = old.steps + accepted, old.trials + 1
        done = ~(error > exact) | (crawls & is_enough(error, old.target))
        hopeful = (share > tuning.shortest_step) & (steps < tuning.most_central_steps)
        going = wanted & ~done & (hopeful & (trials < tuning.most_central_trials))
        # It is held to the largest residual, which may be far below their norm.
        goal = units.residual_size(residuals) * jnp.clip(error, *tuning.central_forcing)

        def newton(_: Step) -> Step:
            return Step.of(system._replace(at=at), residuals, goal, going & accepted)

        target = only_if(going & accepted, newton, old.target)
        return _State(best, error, origin, target, share, steps, trials, going)

    start, unknown, zero = Step.none(system), jnp.full_like(size, jnp.inf), jnp.int32(0)
    whole, yes = jnp.ones_like(size), jnp.array(True)
    first = _State(system.at, unknown, start, start, whole, zero, zero, yes)
    last = jax.lax.while_loop(lambda state: state.going, advance, first)
    return Polished(last.best, is_enough(last.error, last.target), unknown)
