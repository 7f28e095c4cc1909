"""A stride: a round of Halpern's iteration or Nesterov's, and then one plain step.

The plain step is in the model's own precision and with its exact prox, and only its result is
judged. So the others may be in float32, and may take a cheaper prox.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._geometry.setup import Point, Setup
from .._tools.arrays import epsilon
from .._tools.batch import in_every_member, only_if
from .._tools.reductions import dot, every
from .._tools.tree import all_finite, select
from .._tools.vectors import head, join, split
from .._tracing.closure import in_precision
from .._verdict.records import Records
from . import tuning
from .halpern import reflected_steps
from .momentum import momentum_steps
from .schedule import Acceleration, Schedule
from .state import AdmmState, Cut, Pace
from .step import Iterate, majorized_step
from .working import Anchor, Leg, Position, WorkingProblem

_SINGLE = np.dtype(np.float32)


def first_pace(setup: Setup, iterate: Array) -> Pace:
    model, one = setup.model, jnp.ones((), iterate.dtype)
    at_u = Acceleration.of(setup) == Acceleration.HALPERN and setup.plan.separable_quadratic
    sizes = jnp.stack([setup.units.primal, setup.units.dual])
    in_range = every((sizes < tuning.single_range) & (sizes > 1 / tuning.single_range))
    return Pace(
        companion=None if at_u else head(iterate, model.u.size),
        share=one,
        streak=0 * one,
        cautious=jnp.array(False),
        single=in_range if model.widened else None,
        length=jnp.int32(Schedule.of(setup).length),
    )


def next_length(state: AdmmState) -> Array:
    """Before a finish that may come soon, two checks must show ADMM's rate."""
    assert state.pace is not None
    length, rate = state.pace.length, state.pause_rule.rate
    if rate is None:
        return length
    half = jnp.minimum(jnp.ceil(rate.earliest / 2), length.astype(rate.earliest.dtype))
    early = state.progress.steps.astype(half.dtype) < rate.earliest
    return jnp.where(early, half.astype(jnp.int32), length)


def _plain_step(setup: Setup, u: Array, y: Array, sigma: Array) -> Point:
    """From the iterate whose u-step sees the multiplier y."""
    model = setup.model
    first = Iterate.at(model, model.completed(u), y)
    if model.slack is None:
        first = first._replace(x=y - sigma * setup.plan.weights * first.r)
    step = majorized_step(setup, sigma, setup.h_scale_at())
    last = step(first, model.phi.gradient(first.w), jnp.int32(0))
    return setup.point(last.w, last.x, join(*last.subgradients))


def _sigma_limits(setup: Setup, state: AdmmState) -> tuple[Array, Array]:
    """Once the rows or the columns meet the tolerance, σ moves only in the others' favour.

    By then the moves that steer it are partly rounding, or a drift among equal solutions.
    """
    residuals, sigma, tol = state.progress.residuals, state.penalty.sigma, setup.settings.tol
    natural, reach = setup.natural_sigma, tuning.sigma_range_of_moves(sigma.dtype)
    lowest = jnp.where(residuals.of_columns <= tol, sigma, jnp.minimum(sigma, natural / reach))
    highest = jnp.where(residuals.of_rows <= tol, sigma, jnp.maximum(sigma, natural * reach))
    return lowest, highest


def _start(setup: Setup, state: AdmmState) -> Position:
    model, pace = setup.model, state.pace
    assert pace is not None
    w, y = split(state.iterate, model.w.size)
    carried = pace.companion, pace.share, pace.streak, pace.cautious
    return Position(head(w, model.u.size), y, state.penalty.sigma, *carried, state.progress.records)


def no_cut(setup: Setup, state: AdmmState) -> Cut:
    """At the start of a stride."""
    start = _start(setup, state)._replace(records=Records(None, None))
    if Acceleration.of(setup) == Acceleration.HALPERN:
        point, unknown = (start.u, start.y, start.companion), jnp.full_like(start.sigma, jnp.inf)
        start = start._replace(anchor=Anchor(point, jnp.int32(0), unknown, unknown))
    return Cut(jnp.int32(0), start)


def _accelerated(
    setup: Setup,
    state: AdmmState,
    start: Position,
    steps: Array,
    part: tuple[Array, Array],
    only_single: bool,
) -> tuple[Position, Array | None]:
    """Those of the stride's steps that are in `part`, and whether float32 still serves."""
    model, pace, progress = setup.model, state.pace, state.progress
    assert pace is not None
    method = reflected_steps if Acceleration.of(setup) == Acceleration.HALPERN else momentum_steps
    sigmas, group = _sigma_limits(setup, state), state.schedule.steps

    def record(records: Records, index: Array, u: Array, y: Array, sigma: Array) -> Records:
        if records.history is None and records.sums is None:
            return records
        u, y, sigma = in_precision((u, y, sigma), model.dtype)
        point = _plain_step(setup, u, y, sigma)
        return records.add(setup, progress.steps + index, point, point.x, sigma)

    def run(dtype: np.dtype, start: Position) -> Position:
        leg = Leg(progress.steps, steps, part, group, in_precision(sigmas, dtype), record)
        narrow = in_precision(start, dtype)._replace(records=start.records)
        return in_precision(method(WorkingProblem.of(setup, dtype), narrow, leg), model.dtype)

    if pace.single is None:
        return run(model.dtype, start), None
    # A batch takes one precision, or it would pay for both.
    narrow = in_every_member(pace.single | ~state.is_due(setup))
    in_single = functools.partial(run, _SINGLE)
    end = in_single(start) if only_single else only_if(narrow, in_single, start)
    finite = all_finite(end.u, end.y)
    end = select(finite, end, start)
    if not only_single:
        end = only_if(~narrow, functools.partial(run, model.dtype), end)
    return end, pace.single & finite


def _ended(
    setup: Setup, state: AdmmState, end: Position, single: Array | None, steps: Array
) -> AdmmState:
    """After the plain step. Its point is not measured yet."""
    model, pace, progress = setup.model, state.pace, state.progress
    assert pace is not None
    point = _plain_step(setup, end.u, end.y, end.sigma)
    u, v = split(point.w, model.u.size)
    if single is not None:  # a step within float32's rounding of u is lost in it
        rounding = tuning.single_roundings * epsilon(_SINGLE)
        single &= dot(u - end.u, u - end.u) >= rounding**2 * dot(u, u)
    if state.check_first is not None:
        point = select(steps > 0, point, progress.point)
    iterate = join(end.u, v, end.y)
    return state._replace(
        progress=progress._replace(point=point, steps=progress.steps + steps, records=end.records),
        iterate=iterate,
        move=iterate - state.iterate,
        penalty=state.penalty._replace(sigma=end.sigma),
        pace=Pace(
            end.companion, end.share, end.streak, end.cautious, single, pace.length, pace.cut
        ),
    )


def stride(
    setup: Setup,
    state: AdmmState,
    steps: Array,
    check: Callable[[AdmmState, Array], AdmmState],
    only_single: bool,
) -> AdmmState:
    """With `check` of its steps at its end. With `only_single`, no float64 loop is compiled."""
    pace, start, group = state.pace, _start(setup, state), state.schedule.steps
    assert pace is not None
    if pace.cut is None or setup.slice is None:
        end, single = _accelerated(setup, state, start, steps, (jnp.int32(0), steps), only_single)
        return _paced(setup, state, check(_ended(setup, state, end, single, steps), steps))
    done, position = select(pace.cut.done > 0, pace.cut, no_cut(setup, state))
    room = jnp.minimum(setup.slice.until - state.progress.steps, steps)
    stop = jnp.minimum(jax.lax.div(room + group - 1, jnp.int32(group)) * group, steps)
    steps = jnp.where(jnp.asarray(setup.slice.is_last), stop, steps)
    start = position._replace(records=start.records)
    end, single = _accelerated(setup, state, start, steps, (done, stop), only_single)
    cut = Cut(jnp.where(stop < steps, stop, 0), end._replace(records=position.records))
    progress = state.progress._replace(records=end.records)
    state = state._replace(progress=progress, pace=pace._replace(cut=cut))
    return jax.lax.cond(
        stop < steps,
        lambda: state._replace(pace=pace._replace(single=single, cut=cut)),
        lambda: _paced(setup, state, check(_ended(setup, state, end, single, steps), steps)),
    )


def _paced(setup: Setup, old: AdmmState, new: AdmmState) -> AdmmState:
    """After the check of a stride: choose the length and the precision of the next."""
    pace, taken, usual = new.pace, new.progress.steps, new.schedule.length
    assert pace is not None and old.pace is not None
    before, now = old.progress.residuals, new.progress.residuals
    steps = (taken - old.progress.steps).astype(now.worst.dtype)
    left = steps * jnp.log(now.worst / setup.settings.tol) / jnp.log(before.worst / now.worst)
    longest = jnp.maximum(usual, taken // tuning.stride_growth)
    expected = jnp.clip(tuning.stride_margin * left, usual // 2, longest).astype(jnp.int32)
    pace = pace._replace(length=jnp.where(left > 0, expected, longest))
    if pace.single is not None and old.pace.single is not None:
        stalled = ~(now.distance < tuning.single_progress * before.distance) & (steps >= usual // 2)
        stalled &= (now.backward < tuning.single_backward) | (taken >= tuning.single_patience)
        single = pace.single & ~stalled
        # It may have been rounding that made the steps cautious.
        pace = pace._replace(single=single, cautious=pace.cautious & (single == old.pace.single))
    return new._replace(pace=pace)
