"""Run a batch of solves.

Members step together, through `vmap` of the one loop, in which each piece of work is skipped unless
some member needs it. On an accelerator that is all. A CPU has little to gain from wide batches, and
much to lose while many members wait for a few. So there:

- small QPs, and small members that share their matrices, queue for each phase, as `small` says;
- other small members step together in groups that fit its cache;
- larger members that share their matrices take ADMM rounds in a pool, which finished ones leave;
- all others, and those that the pool leaves unfinished, run one after another.

In the last two ways, the members of a `path` start from their neighbours.
"""

import functools
import operator
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_batching import custom_vmap

from .._admm.rounds import run_round
from .._admm.state import AdmmState
from .._geometry.setup import Setup
from .._newton.active.steps import Factored
from .._tools.aliases import Marks
from .._tools.arrays import full_precision
from .._tools.batch import axes, map_in_groups, spread, take, unbatched_on_cpu
from .._tools.kept import kept_jit
from .._tools.platform import by_platform
from .._tools.tree import select
from .._verdict.status import RUNNING, is_solved
from . import loop, path, small, tuning
from .loop import LoopState, Outcome
from .members import Batch, with_normal_equations, with_whole_matrices


def alone(setup: Setup) -> Setup:
    return setup._replace(plan=setup.plan.for_one_solve())


@custom_vmap
def _run(setup: Setup, carry: LoopState) -> Outcome:
    return loop.run(alone(setup), carry)


@_run.def_vmap
def _run_members(
    size: int, batched: Marks, setup: Setup, carry: LoopState
) -> tuple[Outcome, Marks]:
    marks, carries = batched[0], spread(carry, batched[1], size)

    def on_cpu(setup: Setup, carries: LoopState) -> Outcome:
        return _under_further_batches(marks)(setup, carries)

    def elsewhere(setup: Setup, carries: LoopState) -> Outcome:
        batch = Batch(setup, marks, carries)
        return _race(batch) if setup.settings.options.race else _together(batch)

    outcome = by_platform(on_cpu, elsewhere, setup, carries)
    return outcome, jax.tree.map(lambda _: True, outcome)


def _under_further_batches(marks: Setup) -> Callable[[Setup, LoopState], Outcome]:
    """A further `vmap` around this one runs a batch for each of its own members.

    But if only its members share their metrics, as the weights around folds do, they are the batch.
    """
    in_turn = unbatched_on_cpu(lambda both: _on_cpu(Batch(both[0], marks, both[1])))
    run = custom_vmap(lambda setup, carries: in_turn((setup, carries)))

    @run.def_vmap
    def rule(size: int, batched: Marks, setup: Setup, carries: LoopState) -> tuple[Outcome, Marks]:
        outer, carries = batched[0], spread(carries, batched[1], size)
        own, of_outer = (any(jax.tree.leaves(x.plan.metrics)) for x in (marks, outer))
        if own and not of_outer and setup.model.kept.size > tuning.small_member:
            both = jax.tree.map(operator.and_, marks, outer)
            setup = jax.tree.map(lambda x, swaps: x.swapaxes(0, 1) if swaps else x, setup, both)
            turned = jax.vmap(_under_further_batches(outer), (axes(marks), 1), 1)
            outcome = turned(setup, carries)
        else:
            outcome = jax.vmap(lambda *x: in_turn(x), (axes(outer), 0))(setup, carries)
        return outcome, jax.tree.map(lambda _: True, outcome)

    return run


@kept_jit
def run(setup: Setup, carry: LoopState, room: Factored | None = None) -> Outcome:
    """With `room`, the outcome of a small QP has its active set's factor."""
    if setup.settings.options.active_set:
        return small.run(setup, carry, room)
    return _run(setup, carry)


def _on_cpu(batch: Batch) -> Outcome:
    model, options = batch.setup.model, batch.setup.settings.options
    if options.race:
        return _race(batch)
    if model.kept.size <= tuning.small_member and batch.has_own_metrics:
        each = model.kept.size * (model.kept.size + model.rows)
        return _in_groups(batch, max(tuning.group_numbers // each, 1))
    if batch.size >= tuning.fewest_pooled and _pooling_pays(batch):
        if small.suits(batch.setup):
            return jax.vmap(small.run, (axes(batch.marks), 0))(batch.setup, batch.carries)
        width = min(batch.size, tuning.path_width if batch.is_a_path else tuning.pool_width)
        return _one_by_one(_pooled(with_normal_equations(batch), width, tuning.fewest_pooled))
    return _one_by_one(batch)


def _run_member(batch: Batch, setup: Setup, carry: LoopState) -> Outcome:
    return loop.run(alone(setup) if batch.has_own_metrics else setup, carry)


def _together(batch: Batch) -> Outcome:
    run_all = jax.vmap(functools.partial(_run_member, batch), (axes(batch.marks), 0))
    return run_all(batch.setup, batch.carries)


def _in_groups(batch: Batch, most: int) -> Outcome:
    if batch.size <= most:
        return _together(batch)
    return map_in_groups(lambda index: _together(batch.members(index)), batch.size, most)


def _race(batch: Batch) -> Outcome:
    return _one_by_one(_pooled(batch, batch.size, 1))


def _race_is_won(setup: Setup, states: AdmmState) -> Array:
    return jnp.any(is_solved(states.progress.status)) & setup.settings.options.race


def _pooling_pays(batch: Batch) -> bool:
    """Not if members have matrices of their own, or a sparse factorization for each σ."""
    setup = batch.setup
    leaves = zip(jax.tree.leaves(setup), jax.tree.leaves(batch.marks), strict=True)
    own = sum(leaf.size // batch.size for leaf, has_members in leaves if has_members)
    vectors = tuning.own_vectors * (setup.model.w.size + setup.model.rows)
    return not setup.plan.solves_systems and own <= tuning.own_numbers + vectors


def _in_turn(batch: Batch, waiting: Array) -> Array:
    """The members, with those that wait first."""
    if not batch.is_a_path:
        return jnp.argsort(~waiting)
    return jnp.argsort(jnp.where(waiting, path.ranks(batch.size), batch.size))


def _one_by_one(batch: Batch) -> Outcome:
    states = batch.carries.admm
    undecided = (states.progress.status == RUNNING) & ~_race_is_won(batch.setup, states)
    order = _in_turn(batch, undecided)

    def complete(position: Array, outcomes: Outcome) -> Outcome:
        index = order[position]
        member = batch.members(index)
        carry = member.carries
        if batch.is_a_path:
            warm = path.between_neighbours(outcomes.progress, outcomes.sigma, index)
            carry = carry._replace(admm=path.started_at(member.setup, carry.admm, warm))
        outcome = _run_member(batch, member.setup, carry)
        return jax.tree.map(lambda all, one: all.at[index].set(one), outcomes, outcome)

    so_far = Outcome(states.progress, states.penalty.sigma)
    return jax.lax.fori_loop(0, jnp.sum(undecided), complete, so_far)


@full_precision
def _pooled(batch: Batch, width: int, fewest: int) -> Batch:
    """Run ADMM on `width` members at a time, while at least `fewest` have steps to take."""
    setup, marks, carries = with_whole_matrices(batch)
    in_axes = axes(marks), 0

    def busy(setup: Setup, states: AdmmState) -> Array:
        due = jax.vmap(lambda setup, state: state.is_due(setup), in_axes)(setup, states)
        return due & ~_race_is_won(setup, states)

    def shift(states: AdmmState) -> AdmmState:
        chosen = _in_turn(batch, busy(setup, states))[:width]
        members = take(setup, marks, chosen)
        pool = jax.tree.map(lambda leaf: leaf[chosen], states)
        if batch.is_a_path:
            between = functools.partial(
                path.between_neighbours, states.progress, states.penalty.sigma
            )
            pool = jax.vmap(path.started_at, (*in_axes, 0))(
                members, pool, jax.vmap(between)(chosen)
            )
        # Refill once a quarter has left; with nobody waiting, only the last few matter.
        waiting = jnp.sum(busy(setup, states)) > width
        enough = jnp.where(waiting, max(width - width // 4, fewest), fewest)
        pool = jax.lax.while_loop(
            lambda pool: jnp.sum(busy(members, pool)) >= enough,
            lambda pool: jax.vmap(_round_if_busy, in_axes)(members, pool),
            pool,
        )
        return jax.tree.map(
            lambda all, some: all.at[chosen].set(some, unique_indices=True), states, pool
        )

    states = jax.lax.while_loop(
        lambda states: jnp.sum(busy(setup, states)) >= fewest, shift, carries.admm
    )
    return batch._replace(carries=carries._replace(admm=states))


def _round_if_busy(setup: Setup, state: AdmmState) -> AdmmState:
    new, busy = run_round(setup, state), state.is_due(setup)
    if state.memory is not None and new.memory is not None:
        # An idle member never reads its tables again before it refills them: spare the copy.
        tables = {name: getattr(new.memory, name) for name in ("outputs", "residuals")}
        state = state._replace(memory=state.memory._replace(**tables))
    return select(busy, new, state)
