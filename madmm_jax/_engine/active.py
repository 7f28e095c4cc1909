"""The rounds of a small QP: ADMM guesses the active set, Newton steps solve on it, then one check.

Each later round is twice as long, with σ from the last one's moves. If they all fail, the interior
steps start from the first one's point: where there is no solution, such a σ drives the iterates
far away.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._admm.state import AdmmState
from .._geometry.setup import Setup
from .._newton.active import tuning
from .._newton.active.guess import balanced, guess
from .._newton.active.problem import DenseProblem, Pair
from .._newton.active.steps import Factored, group_of, is_usable, search, seems_solved
from .._newton.composite import Composite
from .._newton.sides import Sides
from .._tools.batch import least_of_members
from .._tools.compile import scoped
from .._tools.queues import while_in_groups
from .._tools.tree import select
from .._verdict.progress import Progress
from .._verdict.records import announce
from .._verdict.residuals import measure
from .._verdict.status import is_solved, status_of


class _State(NamedTuple):
    """Only what a round changes, since a batch gathers all of it."""

    progress: Progress
    sigma: Array
    """That of the progress's point."""
    pause: Array
    is_warm: Array | None
    """Whether the point is a warm start that has not been tried."""
    factored: Factored | None
    start: Pair
    """Of the next round, as are `next_sigma` and `length`."""
    next_sigma: Array
    length: Array


def _is_due(setup: Setup, state: _State) -> Array:
    return state.progress.has_steps_before(setup, state.pause)


def _steps(setup: Setup, state: _State) -> tuple[Array, Array]:
    """The round's ADMM steps, and the most Newton steps. A warm start first tries its own set."""
    progress, due = state.progress, _is_due(setup, state)
    guesses = True if state.is_warm is None else ~state.is_warm
    room = jnp.minimum(progress.steps_left(setup), state.pause - progress.steps)
    is_brief = guesses & (state.length == tuning.first_steps) & (group_of(setup.model) > 1)
    newton = jnp.where(is_brief, tuning.first_if_tiny, tuning.most_steps)
    newton = jnp.where(setup.settings.tol > 0, jnp.minimum(newton, (room + 1) // 2), 0)
    # A round takes the rest too, if that would not make another as long.
    steps = jnp.where(guesses, jnp.where(room < 2 * state.length, room - newton, state.length), 0)
    # The members of a batch take the same number, so that no step needs a mask.
    steps = least_of_members(jnp.where(due, steps, jnp.iinfo(jnp.int32).max))
    return steps, jnp.where(due, newton, 0)


def _round(setup: Setup, state: _State) -> _State:
    old, start, sigma, length = state.progress, state.start, state.next_sigma, state.length
    sides = Sides.of(Composite(setup.model))
    problem, (steps, most) = DenseProblem.of(setup, sides), _steps(setup, state)

    guessed = functools.partial(guess, problem, start, sigma, steps, setup.model.user_dtype)
    if state.is_warm is None:
        rough = guessed()
    else:
        rough = jax.lax.cond(steps > 0, guessed, lambda: start)
        most = jnp.where(state.is_warm & seems_solved(setup, problem, start), 0, most)
    found = search(setup, problem, rough, most, state.factored)
    usable = is_usable(setup, problem, rough, found)
    point, slackness = sides.on_the_boundary(setup, *select(usable, found.pair, rough))

    residuals, count = measure(setup, point, slackness), old.steps + steps + most - found.left
    announce(setup, "Active", count, point, residuals, sigma)
    new = old._replace(point=point, residuals=residuals, status=status_of(setup, residuals))
    is_kept = (length == tuning.first_steps) | (setup.settings.tol == 0)
    is_kept |= usable | is_solved(new.status)
    progress, shown = select(is_kept, (new, sigma), (old, state.sigma))
    is_last = old.steps + steps + most >= state.pause  # spare Newton steps make no further round
    is_last |= usable & residuals.at_rounding  # no round can improve an exact point
    return _State(
        progress=progress._replace(steps=count),
        sigma=shown,
        pause=jnp.where(is_last, count, state.pause),
        is_warm=None if state.is_warm is None else jnp.array(False),
        factored=found.factored,
        start=rough,
        next_sigma=balanced(setup, problem, start, rough, sigma),
        length=jnp.where(steps > 0, 2 * jnp.minimum(length, tuning.longest // 2), length),
    )


@scoped("active")
def run_rounds(setup: Setup, admm: AdmmState) -> AdmmState:
    """Until the next pause, or a verdict."""
    start = Pair.at(Sides.of(Composite(setup.model)), admm.progress.point)
    pause = whole = admm.pause_rule.pause
    if setup.slice is not None:  # only with no tolerance can these rounds take long
        pause = jnp.where(setup.settings.tol > 0, whole, jnp.minimum(whole, setup.slice.until))
    first = _State(
        progress=admm.progress,
        sigma=admm.penalty.sigma,
        pause=pause,
        is_warm=admm.check_first,
        factored=admm.extra,
        start=start,
        next_sigma=admm.penalty.sigma,
        length=jnp.int32(tuning.first_steps),
    )
    tiny, size = group_of(setup.model) > 1, len(start.y)
    fitting = max(tuning.group_numbers // (size * (size + len(start.multiplier))), 1)

    def group(marks: Setup) -> int:
        is_shared = not any(jax.tree.leaves(marks.plan.scaling))
        return tuning.shared_group if is_shared and not tiny else min(fitting, tuning.group)

    last = while_in_groups(_is_due, _round, group)(setup, first)
    if setup.slice is not None:
        is_cut = (pause < whole) & (last.progress.steps >= pause)
        last = last._replace(pause=jnp.where(is_cut, whole, last.pause))
    return admm._replace(
        progress=last.progress,
        penalty=admm.penalty._replace(sigma=last.sigma),
        pause_rule=admm.pause_rule._replace(pause=last.pause),
        check_first=last.is_warm,
        extra=last.factored,
    )
