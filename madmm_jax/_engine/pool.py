"""Run a batch of solves.

Members step together, through `vmap` of the one loop, in which each piece of work is skipped unless
some member needs it. On an accelerator that is all. A CPU has little to gain from wide batches, and
much to lose while many members wait for a few. So there:

- small QPs, and small members that share their matrices, queue for each phase, as `small` says;
- other small members step together in groups that fit its cache;
- larger members that share their matrices take ADMM rounds in a pool, which finished ones leave;
- all others, and those that the pool leaves unfinished, run one after another.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_batching import custom_vmap

from .._admm.images import has_images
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
from ..operators._products import in_one_piece
from . import loop, small, tuning
from .loop import LoopState, Outcome


class _Batch(NamedTuple):
    setup: Setup
    marks: Setup
    """For each leaf of the setup, whether it has an axis of members."""
    carries: LoopState

    @property
    def size(self) -> int:
        return len(self.carries.phase)

    @property
    def has_own_metrics(self) -> bool:
        return any(jax.tree.leaves(self.marks.plan.metrics))

    def members(self, index: Array) -> "_Batch":
        carries = jax.tree.map(lambda leaf: leaf[index], self.carries)
        return _Batch(take(self.setup, self.marks, index), self.marks, carries)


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
        # A further `vmap` around this one runs a batch for each of its own members.
        in_turn = unbatched_on_cpu(lambda both: _on_cpu(_Batch(both[0], marks, both[1])))
        return in_turn((setup, carries))

    def elsewhere(setup: Setup, carries: LoopState) -> Outcome:
        batch = _Batch(setup, marks, carries)
        return _race(batch) if setup.settings.options.race else _together(batch)

    outcome = by_platform(on_cpu, elsewhere, setup, carries)
    return outcome, jax.tree.map(lambda _: True, outcome)


@kept_jit
def run(setup: Setup, carry: LoopState, room: Factored | None = None) -> Outcome:
    """With `room`, the outcome of a small QP has its active set's factor."""
    if setup.settings.options.active_set:
        return small.run(setup, carry, room)
    return _run(setup, carry)


def _on_cpu(batch: _Batch) -> Outcome:
    model, options = batch.setup.model, batch.setup.settings.options
    if options.race:
        return _race(batch)
    if model.kept.size <= tuning.small_member and batch.has_own_metrics:
        each = model.kept.size * (model.kept.size + model.rows)
        return _in_groups(batch, max(tuning.group_numbers // each, 1))
    if batch.size >= tuning.fewest_pooled and _pooling_pays(batch):
        if small.suits(batch.setup):
            return jax.vmap(small.run, (axes(batch.marks), 0))(batch.setup, batch.carries)
        return _one_by_one(_pooled(batch, min(batch.size, tuning.pool_width), tuning.fewest_pooled))
    return _one_by_one(batch)


def _run_member(batch: _Batch, setup: Setup, carry: LoopState) -> Outcome:
    return loop.run(alone(setup) if batch.has_own_metrics else setup, carry)


def _together(batch: _Batch) -> Outcome:
    run_all = jax.vmap(functools.partial(_run_member, batch), (axes(batch.marks), 0))
    return run_all(batch.setup, batch.carries)


def _in_groups(batch: _Batch, most: int) -> Outcome:
    if batch.size <= most:
        return _together(batch)
    return map_in_groups(lambda index: _together(batch.members(index)), batch.size, most)


def _race(batch: _Batch) -> Outcome:
    return _one_by_one(_pooled(batch, batch.size, 1))


def _race_is_won(setup: Setup, states: AdmmState) -> Array:
    return jnp.any(is_solved(states.progress.status)) & setup.settings.options.race


def _pooling_pays(batch: _Batch) -> bool:
    """Not if members have matrices of their own, or a sparse factorization for each σ."""
    setup = batch.setup
    leaves = zip(jax.tree.leaves(setup), jax.tree.leaves(batch.marks), strict=True)
    own = sum(leaf.size // batch.size for leaf, has_members in leaves if has_members)
    vectors = tuning.own_vectors * (setup.model.w.size + setup.model.rows)
    return not setup.plan.solves_systems and own <= tuning.own_numbers + vectors


def _one_by_one(batch: _Batch) -> Outcome:
    states = batch.carries.admm
    undecided = (states.progress.status == RUNNING) & ~_race_is_won(batch.setup, states)
    order = jnp.argsort(~undecided)

    def complete(position: Array, outcomes: Outcome) -> Outcome:
        index = order[position]
        member = batch.members(index)
        outcome = _run_member(batch, member.setup, member.carries)
        return jax.tree.map(lambda all, one: all.at[index].set(one), outcomes, outcome)

    so_far = Outcome(states.progress, states.penalty.sigma)
    return jax.lax.fori_loop(0, jnp.sum(undecided), complete, so_far)


def _with_whole_matrices(batch: _Batch) -> _Batch:
    """A single solve stores a large quadratic by blocks. Products with many vectors want one."""
    setup, marks, carries = batch
    if any(jax.tree.leaves(marks.model.phi)) or has_images(setup):
        return batch
    phi = in_one_piece(setup.model.phi, setup.model.dtype)
    shared = jax.tree.map(lambda _: False, phi)
    setup = setup._replace(model=setup.model._replace(phi=phi))
    return _Batch(setup, marks._replace(model=marks.model._replace(phi=shared)), carries)


@full_precision
def _pooled(batch: _Batch, width: int, fewest: int) -> _Batch:
    """Run ADMM on `width` members at a time, while at least `fewest` have steps to take."""
    setup, marks, carries = _with_whole_matrices(batch)
    in_axes = axes(marks), 0

    def busy(setup: Setup, states: AdmmState) -> Array:
        due = jax.vmap(lambda setup, state: state.is_due(setup), in_axes)(setup, states)
        return due & ~_race_is_won(setup, states)

    def shift(states: AdmmState) -> AdmmState:
        chosen = jnp.argsort(~busy(setup, states))[:width]
        members = take(setup, marks, chosen)
        # Refill once a quarter has left; with nobody waiting, only the last few matter.
        waiting = jnp.sum(busy(setup, states)) > width
        enough = jnp.where(waiting, max(width - width // 4, fewest), fewest)
        pool = jax.lax.while_loop(
            lambda pool: jnp.sum(busy(members, pool)) >= enough,
            lambda pool: jax.vmap(_round_if_busy, in_axes)(members, pool),
            jax.tree.map(lambda leaf: leaf[chosen], states),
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
