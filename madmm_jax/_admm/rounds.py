"""A round of ADMM: steps, with Anderson updates between groups of them, then one check."""

import functools
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._geometry.metrics import ExactMetric
from .._geometry.setup import Point, Setup
from .._model.settings import DEFAULT_MAX_ITER
from .._tools.batch import least_of_members
from .._tools.compile import scoped
from .._tools.tree import select
from .._tools.vectors import join, split
from .._verdict.records import Records, announce
from .._verdict.residuals import measure
from .._verdict.status import guarded_status, status_of
from . import anderson
from .guard import Guard, inspect_step, review_guard
from .images import has_images, images_at, step_with_images, with_fresh_images, with_rounded_Q
from .schedule import decomposes
from .sigma import adapt
from .state import AdmmState
from .step import Iterate, majorized_step
from .strides import next_length, stride


class _Steps(NamedTuple):
    iterate: Iterate
    gradient: Array | None
    """Of phi at the iterate, if a guard needed it."""
    guard: Guard | None
    records: Records


def _take_steps(setup: Setup, state: AdmmState, steps: Array | Literal[1]) -> AdmmState:
    """Plain steps from `state.iterate`. The result's point is not measured yet."""
    model, sigma, progress = setup.model, state.penalty.sigma, state.progress
    method = setup.settings.options.method
    own_step = step_with_images if has_images(setup) else majorized_step
    make_step = method.step if method else own_step
    fixed_step = None if state.guard else make_step(setup, sigma, setup.h_scale_at())

    def advance(i: Array, old: _Steps) -> _Steps:
        index, guard, gradient = progress.steps + i, old.guard, old.gradient
        if fixed_step is not None:
            new = fixed_step(old.iterate, model.phi.gradient(old.iterate.w), index)
        else:
            assert guard is not None and gradient is not None
            step = make_step(setup, sigma, setup.h_scale_at(guard.inflation))
            new = step(old.iterate, gradient, index)
            following = model.phi.gradient(new.w)
            points, gradients = (old.iterate.w, new.w), (gradient, following)
            guard, rejected = inspect_step(setup, guard, points, gradients)
            new, gradient = select(rejected, (old.iterate, gradient), (new, following))
        x_tilde = old.iterate.x + sigma * setup.plan.weights * new.r
        records = old.records.add(setup, index, _point(setup, new), x_tilde, sigma)
        return _Steps(new, gradient, guard, records)

    first = Iterate.at(model, *split(state.iterate, model.w.size))._replace(extra=state.extra)
    gradient = None
    if state.guard:
        # Until a step is accepted there is no subgradient, so no residual can be claimed.
        first = first._replace(subgradients=jax.tree.map(lambda s: s + jnp.inf, first.subgradients))
        gradient = model.phi.gradient(first.w)
    carry = _Steps(first, gradient, state.guard, progress.records)
    if isinstance(steps, int):
        carry = advance(jnp.int32(0), carry)
    else:
        carry = jax.lax.fori_loop(0, steps, advance, carry)
    last, _, guard, records = carry
    point = _point(setup, last)
    if state.guard:
        point = select(jnp.all(jnp.isinf(point.subgradient)), progress.point, point)
    iterate = join(last.u, last.v, last.x)
    progress = progress._replace(point=point, steps=progress.steps + steps, records=records)
    move = iterate - state.iterate
    return state._replace(
        progress=progress, iterate=iterate, move=move, guard=guard, extra=last.extra
    )


def _point(setup: Setup, iterate: Iterate) -> Point:
    return setup.point(iterate.w, iterate.x, join(*iterate.subgradients))


def _norm_weights(setup: Setup, state: AdmmState) -> Array:
    """The root of the diagonal of the norm in which the step is nonexpansive."""
    sigma, (first, second) = state.penalty.sigma, setup.plan.metrics
    h_scale = setup.h_scale_at(state.guard and state.guard.inflation)
    # With an exact u-step, σAᵀA drops out of the norm.
    u = first.diagonal(0 * sigma if isinstance(first, ExactMetric) else sigma, h_scale)
    x = jnp.broadcast_to(1 / (setup.settings.tau * sigma * setup.plan.weights), setup.model.rows)
    return jnp.sqrt(join(u, second.diagonal(sigma, h_scale), x))


def _accelerate(
    setup: Setup, old: AdmmState, new: AdmmState, slot: Array, weights: Array
) -> AdmmState:
    assert old.memory is not None
    trusted = jnp.array(True)
    if old.guard and new.guard:
        trusted = (new.guard.inflation == old.guard.inflation) & ~new.guard.concave
    residual = weights * new.move
    memory, following, accepted = anderson.update(old.memory, slot, new.output, residual, trusted)
    point, move, guard = select(
        accepted, *((x.progress.point, x.move, x.guard) for x in (new, old))
    )
    progress = new.progress._replace(point=point)
    return new._replace(progress=progress, move=move, guard=guard, memory=memory).at(following)


@scoped("admm")
def run_round(setup: Setup, state: AdmmState, only_single: bool = False) -> AdmmState:
    """Take at most a round's steps and check the result. A warm start is first only checked."""
    schedule, progress = state.schedule, state.progress
    due = jnp.minimum(progress.steps_left(setup), state.pause_rule.pause - progress.steps)
    if state.check_first is not None:
        due = jnp.where(state.check_first, 0, due)
    # The members of a batch take the same number, so that no step needs a mask.
    length = schedule.length if state.pace is None else next_length(state)
    idle = schedule.length if state.pace is None else DEFAULT_MAX_ITER  # it must shorten no other's
    due = jnp.where(state.is_due(setup), jnp.minimum(due, length), idle)
    steps = least_of_members(due)
    if state.pace is not None:
        return stride(setup, state, steps, functools.partial(_check, setup), only_single)
    if state.memory is None:
        return _check(setup, _take_steps(setup, state, steps), steps)
    weights = _norm_weights(setup, state)

    def group(slot: Array, old: AdmmState) -> AdmmState:
        left = steps - slot * schedule.steps
        count: Array | Literal[1] = 1 if schedule.steps == 1 else jnp.minimum(schedule.steps, left)
        return _accelerate(setup, old, _take_steps(setup, old, count), slot, weights)

    groups = jax.lax.div(steps + schedule.steps - 1, jnp.int32(schedule.steps))
    return _check(setup, jax.lax.fori_loop(jnp.int32(0), groups, group, state), steps)


def _check(setup: Setup, state: AdmmState, taken: Array) -> AdmmState:
    settings, progress = setup.settings, state.progress
    residuals = measure(setup, progress.point)
    announce(setup, "ADMM", progress.steps, progress.point, residuals, state.penalty.sigma)
    status = status_of(setup, residuals)
    if state.guard is not None:
        status = guarded_status(status, state.guard.inflation, state.guard.concave, state.accepted)
    progress = progress._replace(residuals=residuals, status=status)
    rule = state.pause_rule.after_round(taken, progress.steps, residuals.distance, settings.tol)
    if setup.plan.replans and decomposes(setup.model):  # a new plan costs some ten such steps
        rule = rule.unless_nearly_done(progress.steps, state.schedule.length, settings.tol)
    check_first = None if state.check_first is None else jnp.array(False)
    state = state._replace(progress=progress, pause_rule=rule, check_first=check_first)
    if has_images(setup):
        state = with_fresh_images(setup.model, state, taken > 0)
    if state.memory is None:
        return state
    penalty, guard = state.penalty, state.guard and review_guard(state.guard)
    if settings.options.adapt and setup.model.rows:
        adapted = adapt(setup, penalty, residuals, progress.steps)
        penalty = select(progress.running(setup), adapted, penalty)
    changed = penalty.sigma != state.penalty.sigma
    if guard and state.guard:
        changed |= guard.inflation != state.guard.inflation
    following = jnp.where(changed, state.memory.output, state.output)
    memory = state.memory.cleared(changed)
    return state._replace(penalty=penalty, guard=guard, memory=memory).at(following)


@scoped("admm")
def run_rounds(setup: Setup, state: AdmmState, only_single: bool = False) -> AdmmState:
    """Rounds until the next pause, or a verdict; with `only_single`, or the end of float32."""

    def with_one_factorization(state: AdmmState) -> AdmmState:
        sigma = state.penalty.sigma
        plan = setup.plan.factored(sigma, setup.h_scale_at())

        def going(state: AdmmState) -> Array:
            fresh = state.penalty.sigma == sigma if setup.plan.holds_one_sigma else True
            if only_single and state.pace is not None and state.pace.single is not None:
                fresh &= state.pace.single
            return state.has_time(setup) & fresh

        one_round = functools.partial(run_round, setup._replace(plan=plan), only_single=only_single)
        return jax.lax.while_loop(going, one_round, state)

    if has_images(setup):  # it may have been resumed elsewhere
        state = state._replace(extra=images_at(setup.model, state.iterate))
        setup = with_rounded_Q(setup)
    if not setup.plan.holds_one_sigma or state.memory is None:
        return with_one_factorization(state)
    if setup.slice is None:
        return jax.lax.while_loop(lambda state: state.is_due(setup), with_one_factorization, state)
    # A slice of no steps factors too, since it is taken to learn what a slice costs.
    going = lambda pair: pair[0] | pair[1].has_time(setup)  # noqa: E731
    again = lambda pair: (jnp.array(False), with_one_factorization(pair[1]))  # noqa: E731
    return jax.lax.while_loop(going, again, (state.is_due(setup), state))[1]
