"""Run a batch of solves through a pool of fixed width, which finished members leave.

A plain `vmap` of the loop would keep every member busy until the slowest ends, and run the Newton
finish for all if one needs it. Here members that share their matrices take ADMM rounds together,
as matrix-matrix products, and those left over continue alone.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_batching import custom_vmap

from .._admm.rounds import run_round
from .._admm.state import Progress, State
from .._geometry.metrics import ExactMetric
from .._geometry.setup import Setup
from .._model.solution import Status
from .._tools.arrays import full_precision
from .._tools.batch import axes, on_cpu, take, unbatched_on_cpu
from .._tools.tree import select
from .._verdict.certificates import RUNNING
from ..operators._products import in_one_piece
from . import loop

_WIDTH = 32  # members; wider products are no faster, and their state leaves the cache
_FEWEST = 3  # members for which a product of that width still beats separate ones

Outcome = tuple[Progress, Array]
"""The final progress and σ."""


def _outcome(state: State) -> Outcome:
    return state.progress, state.penalty.sigma


@custom_vmap
def run(setup: Setup, state: State) -> Outcome:
    return _outcome(loop.run(_alone(setup), state))


def _alone(setup: Setup) -> Setup:
    return setup._replace(plan=setup.plan.for_one_solve())


@run.def_vmap
def _run_members(size: int, batched: Any, setup: Setup, state: State) -> tuple[Outcome, Any]:
    states = jax.tree.map(
        lambda leaf, has: leaf if has else jnp.broadcast_to(leaf, (size, *jnp.shape(leaf))),
        state,
        batched[1],
    )
    # A further `vmap` around this one runs a pool for each of its own members.
    outcome = unbatched_on_cpu(lambda both: _run_batch(both[0], both[1], batched[0]))(
        (setup, states)
    )
    return outcome, jax.tree.map(lambda _: True, outcome)


@full_precision
def _run_batch(setup: Setup, states: State, marks: Setup) -> Outcome:
    size, race = len(states.pause), setup.settings.options.race
    if race or not on_cpu():
        states = _pooled(setup, marks, states, size, 1)
    elif size >= _FEWEST and _pooling_pays(setup, marks):
        states = _pooled(setup, marks, states, min(size, _WIDTH), _FEWEST)
    elif any(jax.tree.leaves(marks.plan.metrics)):
        return _one_by_one(setup, marks, states, _alone)
    if on_cpu() or race:
        return _one_by_one(setup, marks, states)
    return _outcome(jax.vmap(loop.run, (axes(marks), 0))(setup, states))


def _race_is_won(setup: Setup, progress: Progress) -> Array:
    return jnp.any(progress.status == int(Status.SOLVED)) & setup.settings.options.race


def _pooling_pays(setup: Setup, marks: Setup) -> bool:
    """Not if members have matrices of their own, or a sparse factorization for each σ."""
    leaves = zip(jax.tree.leaves(setup), jax.tree.leaves(marks), strict=True)
    own = sum(leaf[0].size for leaf, has in leaves if has)
    sparse = any(type(metric) is ExactMetric for metric in setup.plan.metrics)
    return not sparse and own <= 2_000 + 20 * (setup.model.w.size + setup.model.rows)


def _member(states: State, index: Array) -> State:
    return jax.tree.map(lambda leaf: leaf[index], states)


def _one_by_one(
    setup: Setup, marks: Setup, states: State, adjust: Callable[[Setup], Setup] = lambda own: own
) -> Outcome:
    undecided = (states.progress.status == RUNNING) & ~_race_is_won(setup, states.progress)
    order = jnp.argsort(~undecided)

    def complete(position: Array, outcomes: Outcome) -> Outcome:
        index = order[position]
        outcome = _outcome(loop.run(adjust(take(setup, marks, index)), _member(states, index)))
        return jax.tree.map(lambda all, one: all.at[index].set(one), outcomes, outcome)

    return jax.lax.fori_loop(0, jnp.sum(undecided), complete, _outcome(states))


def _together(setup: Setup, marks: Setup) -> tuple[Setup, Setup]:
    """Join the blocks of a quadratic, if the members share them."""
    model = setup.model
    if any(jax.tree.leaves(marks.model.phi)):
        return setup, marks
    phi = in_one_piece(model.phi, model.dtype)
    unmarked = marks.model._replace(phi=jax.tree.map(lambda _: False, phi))
    return setup._replace(model=model._replace(phi=phi)), marks._replace(model=unmarked)


def _pooled(setup: Setup, marks: Setup, states: State, width: int, fewest: int) -> State:
    """Run ADMM on `width` members at a time, while at least `fewest` have steps to take."""
    setup, marks = _together(setup, marks)
    in_axes = axes(marks), 0

    def busy(setup: Setup, states: State) -> Array:
        return jax.vmap(loop.in_admm, in_axes)(setup, states) & ~_race_is_won(
            setup, states.progress
        )

    def shift(states: State) -> State:
        chosen = jnp.argsort(~busy(setup, states))[:width]
        members, pool = take(setup, marks, chosen), _member(states, chosen)
        # Refill once a quarter has left; with nobody waiting, only the last few matter.
        waiting = jnp.sum(busy(setup, states)) > width
        enough = jnp.where(waiting, max(width - width // 4, fewest), fewest)

        def one_round(pool: State) -> State:
            active = busy(members, pool)
            due = jax.vmap(loop.steps_due, in_axes)(members, pool)
            steps = jnp.min(jnp.where(active, due, jnp.max(due)))
            return jax.vmap(_masked_round, (*in_axes, None, 0))(
                members, pool, steps, active & ((due == 0) | (steps > 0))
            )

        pool = jax.lax.while_loop(
            lambda pool: jnp.sum(busy(members, pool)) >= enough, one_round, pool
        )
        return jax.tree.map(
            lambda all, some: all.at[chosen].set(some, unique_indices=True), states, pool
        )

    return jax.lax.while_loop(lambda states: jnp.sum(busy(setup, states)) >= fewest, shift, states)


def _masked_round(setup: Setup, state: State, steps: Array, active: Array) -> State:
    new = run_round(setup, state, steps)
    if state.memory is not None and new.memory is not None:
        # An idle member never reads its tables again before it refills them: spare the copy.
        tables = {name: getattr(new.memory, name) for name in ("outputs", "residuals")}
        state = state._replace(memory=state.memory._replace(**tables))
    return select(active, new, state)
