"""A round of a small QP: ADMM guesses the active set, Newton steps solve on it, then one check."""

import functools

import jax
import jax.numpy as jnp
from jax import Array

from .._admm.state import AdmmState
from .._geometry.setup import Setup
from .._newton.active import tuning
from .._newton.active.guess import balanced, guess
from .._newton.active.problem import DenseProblem, Pair
from .._newton.active.steps import group_of, search, seems_solved
from .._newton.composite import Composite
from .._newton.sides import Sides
from .._tools.batch import least_of_members
from .._tools.compile import scoped
from .._tools.queues import while_in_groups
from .._tools.tree import select
from .._verdict.records import announce
from .._verdict.residuals import measure
from .._verdict.status import status_of


def _length(setup: Setup, state: AdmmState) -> tuple[Array, Array]:
    """The round's ADMM steps, and the most Newton steps. A warm start first tries its own set."""
    progress = state.progress
    room = jnp.minimum(progress.steps_left(setup), state.pause_rule.pause - progress.steps)
    newton = jnp.where(setup.settings.tol > 0, jnp.minimum(tuning.most_steps, (room + 1) // 2), 0)
    steps = jnp.minimum(jnp.maximum(progress.steps, tuning.first_steps), room - newton)
    if state.check_first is not None:
        steps = jnp.where(state.check_first, 0, steps)
    # The members of a batch take the same number, so that no step needs a mask.
    due = state.is_due(setup)
    return least_of_members(jnp.where(due, steps, jnp.iinfo(jnp.int32).max)), due * newton


def _round(setup: Setup, state: AdmmState) -> AdmmState:
    progress, sigma, dtype = state.progress, state.penalty.sigma, setup.model.dtype
    sides = Sides.of(Composite(setup.model))
    problem, start = DenseProblem.of(setup, sides), Pair.at(sides, progress.point)
    steps, most = _length(setup, state)

    guessed = functools.partial(guess, problem, start, sigma, steps)
    if state.check_first is None:
        rough = guessed()
    else:
        rough = jax.lax.cond(steps > 0, guessed, lambda: start)
        most = jnp.where(state.check_first & seems_solved(setup, problem, start), 0, most)
    found = search(setup, problem, rough, most, state.extra)
    pair = select(found.error <= tuning.usable(dtype), found.pair, rough)
    point, slackness = sides.on_the_boundary(setup, *pair)

    residuals, count = measure(setup, point, slackness), progress.steps + steps + most - found.left
    announce(setup, "Active", count, residuals, sigma)
    status = status_of(setup, residuals)
    progress = progress._replace(point=point, residuals=residuals, status=status, steps=count)
    reach, natural = tuning.sigma_range(dtype), setup.natural_sigma
    adapted = jnp.clip(balanced(problem, rough, sigma), natural / reach, natural * reach)
    penalty = state.penalty._replace(sigma=jnp.where(progress.running(setup), adapted, sigma))
    check_first = None if state.check_first is None else jnp.array(False)
    return state._replace(
        progress=progress, penalty=penalty, check_first=check_first, extra=found.factored
    )


@scoped("active")
def run_rounds(setup: Setup, state: AdmmState) -> AdmmState:
    """Until the next pause, or a verdict."""
    group = group_of(setup.model)
    group = group if group > 1 else tuning.round_group
    return while_in_groups(lambda setup, state: state.is_due(setup), _round, group)(setup, state)
