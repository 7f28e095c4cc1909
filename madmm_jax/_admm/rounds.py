"""A round of ADMM: steps, with Anderson updates between groups of them, then one check."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._geometry.metrics import ExactMetric
from .._geometry.setup import Point, Setup
from .._tools.batch import least_of_members
from .._tools.tree import select
from .._tools.vectors import join, split
from .._verdict.records import Records, announce
from .._verdict.residuals import measure
from .._verdict.status import guarded_status, status_of
from . import anderson, guard
from .penalty import adapt
from .state import State
from .step import Iterate, majorized_step


class _Steps(NamedTuple):
    iterate: Iterate
    gradient: Array | None
    """Of phi at the iterate, if a guard needed it."""
    guard: guard.Guard | None
    records: Records


def _take_steps(setup: Setup, state: State, steps: Array) -> State:
    """Plain steps from `state.ahead`. The result's point is not measured yet."""
    model, sigma, progress = setup.model, state.penalty.sigma, state.progress
    method = setup.settings.options.method
    make_step = method.step if method else majorized_step
    fixed_step = (
        None if state.guard else make_step(setup, sigma, setup.loosening(jnp.ones_like(sigma)))
    )

    def advance(i: Array, old: _Steps) -> _Steps:
        index, watch, gradient = progress.steps + i, old.guard, old.gradient
        if fixed_step is not None:
            new = fixed_step(old.iterate, model.phi.gradient(old.iterate.w), index)
        else:
            assert watch is not None and gradient is not None
            step = make_step(setup, sigma, setup.loosening(watch.repair))
            new = step(old.iterate, gradient, index)
            following = model.phi.gradient(new.w)
            points, gradients = (old.iterate.w, new.w), (gradient, following)
            watch, rejected = guard.inspect(setup, watch, points, gradients)
            new, gradient = select(rejected, (old.iterate, gradient), (new, following))
        x_tilde = old.iterate.x + sigma * setup.plan.weights * new.r
        records = old.records.add(setup, index, _point(setup, new), x_tilde, sigma)
        return _Steps(new, gradient, watch, records)

    first = Iterate.at(model, *split(state.ahead, model.w.size))._replace(extra=state.extra)
    gradient = None
    if state.guard:
        # Until a step is accepted there is no subgradient, so no residual can be claimed.
        first = first._replace(slopes=jax.tree.map(lambda s: s + jnp.inf, first.slopes))
        gradient = model.phi.gradient(first.w)
    carry = _Steps(first, gradient, state.guard, progress.records)
    last, _, watch, records = jax.lax.fori_loop(0, steps, advance, carry)
    point = _point(setup, last)
    if state.guard:
        point = select(jnp.all(jnp.isinf(point.slope)), progress.point, point)
    ahead = join(last.u, last.v, last.x)
    progress = progress._replace(point=point, steps=progress.steps + steps, records=records)
    return state._replace(
        progress=progress, ahead=ahead, move=ahead - state.ahead, guard=watch, extra=last.extra
    )


def _point(setup: Setup, iterate: Iterate) -> Point:
    return setup.point(iterate.w, iterate.x, join(*iterate.slopes))


def _norm_weights(setup: Setup, state: State) -> Array:
    """The square root of a diagonal that stands for the norm in which the step contracts."""
    sigma, (first, second) = state.penalty.sigma, setup.plan.metrics
    loosen = setup.loosening(state.guard.repair if state.guard else jnp.ones_like(sigma))
    # An exact first block forgets its past, but for the smooth term's share of the metric.
    u = first.diagonal(0 * sigma if isinstance(first, ExactMetric) else sigma, loosen)
    x = jnp.broadcast_to(1 / (setup.settings.tau * sigma * setup.plan.weights), setup.model.rows)
    return jnp.sqrt(join(u, second.diagonal(sigma, loosen), x))


def _accelerate(setup: Setup, old: State, new: State, slot: Array, weights: Array) -> State:
    assert old.memory is not None
    trusted = jnp.array(True)
    if old.guard and new.guard:
        trusted = (new.guard.repair == old.guard.repair) & ~new.guard.concave
    memory, ahead, accepted = anderson.update(
        old.memory, slot, new.ahead, weights * new.move, trusted
    )
    point, move, watch = select(
        accepted,
        (new.progress.point, new.move, new.guard),
        (old.progress.point, old.move, old.guard),
    )
    progress = new.progress._replace(point=point)
    return new._replace(progress=progress, ahead=ahead, move=move, guard=watch, memory=memory)


def in_admm(setup: Setup, state: State) -> Array:
    """Whether it has steps to take before its next pause."""
    return state.progress.running(setup) & (state.progress.steps < state.pace.pause)


def run_round(setup: Setup, state: State) -> State:
    """Take at most a round's steps and check the result. A warm start is first only checked."""
    rhythm, progress = state.rhythm, state.progress
    due = jnp.minimum(progress.steps_left(setup), state.pace.pause - progress.steps)
    if state.check_first is not None:
        due = jnp.where(state.check_first, 0, due)
    # The members of a batch take the same number, so that no step needs a mask.
    due = jnp.where(in_admm(setup, state), jnp.minimum(due, rhythm.length), rhythm.length)
    steps = least_of_members(due)
    if state.memory is None:
        return _check(setup, _take_steps(setup, state, steps), steps)
    weights = _norm_weights(setup, state)

    def group(slot: Array, old: State) -> State:
        new = _take_steps(setup, old, jnp.minimum(rhythm.steps, steps - slot * rhythm.steps))
        return _accelerate(setup, old, new, slot, weights)

    groups = jax.lax.div(steps + rhythm.steps - 1, jnp.int32(rhythm.steps))
    return _check(setup, jax.lax.fori_loop(jnp.int32(0), groups, group, state), steps)


def _check(setup: Setup, state: State, taken: Array) -> State:
    settings, progress = setup.settings, state.progress
    residuals = measure(setup, progress.point)
    announce(setup, "ADMM", progress.steps, residuals, state.penalty.sigma)
    status = status_of(setup, residuals)
    if state.guard is not None:
        status = guarded_status(status, state.guard.repair, state.guard.concave, state.accepted)
    progress = progress._replace(residuals=residuals, status=status)
    state = state._replace(
        progress=progress,
        pace=state.pace.after_round(taken, progress.steps, residuals.distance, settings.tol),
        check_first=None if state.check_first is None else jnp.array(False),
    )
    if state.memory is None:
        return state
    penalty, watch = state.penalty, state.guard and guard.review(state.guard)
    if settings.options.adapt and setup.model.rows:
        adapted = adapt(setup, penalty, residuals, progress.steps)
        penalty = select(progress.running(setup), adapted, penalty)
    changed = penalty.sigma != state.penalty.sigma
    if watch and state.guard:
        changed |= watch.repair != state.guard.repair
    ahead = jnp.where(changed, state.memory.output, state.ahead)
    return state._replace(
        ahead=ahead, penalty=penalty, guard=watch, memory=state.memory.cleared(changed)
    )


def run_rounds(setup: Setup, state: State) -> State:
    """Rounds until the next pause, or a verdict."""

    def with_one_factorization(state: State) -> State:
        sigma = state.penalty.sigma
        plan = setup.plan.factored(sigma, setup.loosening(jnp.ones_like(sigma)))

        def going(state: State) -> Array:
            fresh = state.penalty.sigma == sigma if setup.plan.holds_one_sigma else True
            return in_admm(setup, state) & fresh

        one_round = functools.partial(run_round, setup._replace(plan=plan))
        return jax.lax.while_loop(going, one_round, state)

    if not setup.plan.holds_one_sigma or state.memory is None:
        return with_one_factorization(state)
    return jax.lax.while_loop(functools.partial(in_admm, setup), with_one_factorization, state)
