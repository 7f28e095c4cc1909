"""The rounds of a small QP: ADMM guesses the active set, Newton steps solve on it, then one check.

The second round is a trial of another σ. If it fails, the interior steps start from the first
one's point: where there is no solution, a σ that follows the iterates drives them far away.
"""

import functools

import jax
import jax.numpy as jnp
from jax import Array

from .._admm.state import AdmmState
from .._geometry.setup import Setup
from .._newton.active import tuning
from .._newton.active.guess import balanced, guess
from .._newton.active.problem import DenseProblem, Pair
from .._newton.active.steps import group_of, is_usable, search, seems_solved
from .._newton.composite import Composite
from .._newton.sides import Sides
from .._tools.batch import least_of_members
from .._tools.compile import scoped
from .._tools.queues import while_in_groups
from .._tools.tree import select
from .._verdict.records import announce
from .._verdict.residuals import measure
from .._verdict.status import is_solved, status_of


def _length(setup: Setup, state: AdmmState) -> tuple[Array, Array]:
    """The round's ADMM steps, and the most Newton steps. A warm start first tries its own set."""
    progress, due = state.progress, state.is_due(setup)
    room = jnp.minimum(progress.steps_left(setup), state.pause_rule.pause - progress.steps)
    newton = jnp.where(setup.settings.tol > 0, jnp.minimum(tuning.most_steps, (room + 1) // 2), 0)
    steps = jnp.minimum(jnp.maximum(progress.steps, tuning.first_steps), room - newton)
    if state.check_first is not None:
        steps = jnp.where(state.check_first, 0, steps)
    # The members of a batch take the same number, so that no step needs a mask.
    steps = least_of_members(jnp.where(due, steps, jnp.iinfo(jnp.int32).max))
    return steps, jnp.where(due, newton, 0)


def _round(setup: Setup, state: AdmmState) -> AdmmState:
    old, (old_sigma, rounds, _) = state.progress, state.penalty
    sides = Sides.of(Composite(setup.model))
    problem, start = DenseProblem.of(setup, sides), Pair.at(sides, old.point)
    steps, most = _length(setup, state)
    is_trial = (rounds == 1) & (setup.settings.tol > 0)
    adapts = is_trial | ((rounds > 0) & (setup.settings.tol == 0))
    sigma = jnp.where(adapts, balanced(setup, problem, start, old_sigma), old_sigma)

    guessed = functools.partial(guess, problem, start, sigma, steps, setup.model.user_dtype)
    if state.check_first is None:
        rough = guessed()
    else:
        rough = jax.lax.cond(steps > 0, guessed, lambda: start)
        most = jnp.where(state.check_first & seems_solved(setup, problem, start), 0, most)
    found = search(setup, problem, rough, most, state.extra)
    usable = is_usable(setup, problem, rough, found)
    point, slackness = sides.on_the_boundary(setup, *select(usable, found.pair, rough))

    residuals, count = measure(setup, point, slackness), old.steps + steps + most - found.left
    announce(setup, "Active", count, residuals, sigma)
    new = old._replace(point=point, residuals=residuals, status=status_of(setup, residuals))
    failed = is_trial & ~usable & ~is_solved(new.status)
    progress, sigma = select(failed, (old, old_sigma), (new, sigma))
    return state._replace(
        progress=progress._replace(steps=count),
        penalty=state.penalty._replace(sigma=sigma, changes=rounds + (steps > 0).astype(jnp.int32)),
        check_first=None if state.check_first is None else jnp.array(False),
        extra=found.factored,
    )


def _is_due(setup: Setup, state: AdmmState) -> Array:
    return state.is_due(setup)


@scoped("active")
def run_rounds(setup: Setup, state: AdmmState) -> AdmmState:
    """Until the next pause, or a verdict."""
    group = group_of(setup.model)
    return while_in_groups(_is_due, _round, group if group > 1 else tuning.round_group)(
        setup, state
    )
