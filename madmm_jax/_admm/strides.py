"""A stride: a round of Halpern's iteration or Nesterov's, and then one plain step.

The plain step is in the model's own precision and with its exact prox, and only its result is
judged. So the others may be in float32, and may take a cheaper prox.
"""

import functools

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
from .state import AdmmState, Pace
from .step import Iterate, majorized_step
from .working import Leg, Position, WorkingProblem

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


def stride(setup: Setup, state: AdmmState, steps: Array, only_single: bool) -> AdmmState:
    """The result's point is not measured yet. With `only_single`, no float64 loop is compiled."""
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
        leg = Leg(progress.steps, steps, group, in_precision(sigmas, dtype), record)
        narrow = in_precision(start, dtype)._replace(records=start.records)
        return in_precision(method(WorkingProblem.of(setup, dtype), narrow, leg), model.dtype)

    w, y = split(state.iterate, model.w.size)
    carried = pace.companion, pace.share, pace.streak, pace.cautious
    start = Position(head(w, model.u.size), y, state.penalty.sigma, *carried, progress.records)
    single = pace.single
    if single is None:
        end = run(model.dtype, start)
    else:
        # A batch takes one precision, or it would pay for both.
        narrow = in_every_member(single | ~state.is_due(setup))
        in_single = functools.partial(run, _SINGLE)
        end = in_single(start) if only_single else only_if(narrow, in_single, start)
        finite = all_finite(end.u, end.y)
        single, end = single & finite, select(finite, end, start)
        if not only_single:
            end = only_if(~narrow, functools.partial(run, model.dtype), end)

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
        pace=Pace(end.companion, end.share, end.streak, end.cautious, single, pace.length),
    )


def paced(setup: Setup, old: AdmmState, new: AdmmState) -> AdmmState:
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
