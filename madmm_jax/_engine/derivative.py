"""A solve that is differentiated goes on until its active face is known.

A point that meets the tolerance may still be far from the solution, and on another face, where the
derivative is quite different. Where systems are factored, Newton's method polishes the point; and
if that fails, the solve resumes with a smaller tolerance. Elsewhere polishing would cost many
solves. There the solve resumes until the prox's Jacobian has all but stopped changing.

All of that is in the derivative's rule, and so costs other solves nothing.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from chex import ArrayTree
from jax import Array
from jax.custom_derivatives import SymbolicZero

from .._admm.sigma import AdaptiveSigma
from .._derivative import tuning
from .._derivative.face import Face, Linearization
from .._derivative.kkt import Estimate
from .._derivative.rules import differentiate
from .._geometry.setup import Point, Setup
from .._model.model import Model
from .._model.settings import Settings
from .._newton.active.problem import is_small
from .._newton.active.steps import Factored
from .._newton.composite import Composite
from .._newton.sides import Sides
from .._tools.arrays import full_precision
from .._tools.batch import in_every_member, with_members_of
from .._tools.compile import while_loop
from .._tools.tree import select
from .._tools.vectors import join
from .._verdict.progress import INNER_STEPS_PER_STEP, Progress
from .._verdict.status import has_point, is_differentiable, is_solved, running_if
from . import handover, loop, pool
from .loop import LoopState, Outcome


class Differentiable(NamedTuple):
    outcome: Outcome
    point: Point
    objective: Array
    no_face: Array


@jax.custom_jvp
def solve(model: Model, setup: Setup, carry: LoopState) -> Differentiable:
    """Run the loop. The point and its objective are functions of the model."""
    outcome = pool.run(setup, with_members_of(setup, carry))
    point = outcome.progress.point
    no_face = with_members_of(outcome, jnp.array(False))  # JAX needs it batched as the rule's is
    return Differentiable(outcome, point, point.objective(model), no_face)


@full_precision
def _solve_jvp(
    primals: tuple[Model, Setup, LoopState], tangents: ArrayTree
) -> tuple[Differentiable, Differentiable]:
    model, (setup, carry) = primals[0], jax.lax.stop_gradient(primals[1:])
    if setup.settings.smoothing is None:
        outcome, face = _solve_to_a_face(setup, carry)
    else:
        outcome = pool.run(setup, with_members_of(setup, carry))
        usable = is_differentiable(setup, outcome.progress.status)
        face = Linearization.of(setup, outcome.progress.point, usable).central_face()
    point = select(face.known, face.point, outcome.progress.point)
    values, changes = differentiate(model, tangents[0], setup, face, point)
    answer = Differentiable(outcome, *values, face.usable & ~face.known)
    zeros = jax.tree.map(lambda x: SymbolicZero(jax.typeof(x).to_tangent_aval()), answer)
    return answer, zeros._replace(point=changes[0], objective=changes[1])


solve.defjvp(_solve_jvp, symbolic_zeros=True)


class _Round(NamedTuple):
    number: Array
    limit: Array
    carry: LoopState
    """To run next, for at most `limit` steps."""
    first: Outcome
    """That of the user's own solve."""
    face: Face
    factored: Factored | None


def _more_steps(setup: Setup, progress: Progress) -> tuple[Array, Array]:
    """The length of a round without factors, as `max_iter` counts, and whether it is ADMM's.

    It is a share of the work so far, for the method that has done most of that.
    """
    each = handover.dearness(setup)
    of_cg = each * progress.inner_steps
    by_admm, work = progress.steps >= of_cg, progress.steps + of_cg
    steps = tuning.more_work * work / jnp.where(by_admm, 1, each * INNER_STEPS_PER_STEP)
    return jnp.maximum(steps, tuning.least_steps * each).astype(jnp.int32), by_admm


def _settings(setup: Setup, old: _Round) -> Settings:
    settings = setup.settings
    least = jnp.minimum(settings.tol, tuning.least_tolerance(setup.model.dtype))
    tol = jnp.maximum(settings.tol * tuning.tolerance_fall ** old.number.astype(least.dtype), least)
    options = dataclasses.replace(settings.options, path=False)  # each resumes from its own point
    return settings._replace(tol=tol, max_iter=old.limit, options=options)


def _resumed(
    setup: Setup, carry: LoopState, last: Outcome, direct: Array, wanted: Array
) -> tuple[LoopState, Array]:
    """With its limit. With factors it starts afresh, for a prompt finish. Without, it counts on."""
    point, state = last.progress.point, carry.admm
    more, by_admm = _more_steps(setup, last.progress)
    steps, inner = (
        jnp.where(direct, 0, n) for n in (last.progress.steps, last.progress.inner_steps)
    )
    progress = state.progress._replace(point=point, steps=steps, inner_steps=inner)
    rule = state.pause_rule.until(steps + jnp.where(by_admm, more, tuning.steps_before_a_finish))
    rule = select(by_admm, rule, rule.stalled_at(last.progress.residuals.distance))
    state = state.resumed_at(join(point.w, point.x))._replace(
        progress=progress._replace(status=running_if(wanted)),
        pause_rule=select(direct, state.pause_rule, rule),
        penalty=AdaptiveSigma.first(last.sigma),
    )
    if state.pace is not None and state.pace.single is not None:  # the face needs every digit
        state = state._replace(pace=state.pace._replace(single=jnp.array(False)))
    limit = jnp.where(direct, tuning.steps_with_factors, progress.steps_taken + more)
    phase = jnp.where(wanted, jnp.int32(loop.ADMM), loop.DONE)
    return carry._replace(admm=state, phase=phase), limit


def _has_settled(linear: Linearization, old: _Round, face: Face, progress: Progress) -> Array:
    """Whether a face that no Newton step has proved can be trusted."""
    solved, residuals = is_solved(progress.status), progress.residuals
    before, now = (linear.error(at) for at in (old.face.at, face.at))
    advanced = solved | residuals.at_rounding | (now <= tuning.progress * before)
    # Where steps are cheap, or gain digits fast, it pays to wait for a face that is quite still.
    work = progress.steps_taken.astype(residuals.distance.dtype) * len(progress.point.w)
    dear = (~solved & (work > tuning.dear)) | (old.number == tuning.most_rounds - 1)
    change = linear.jacobian_change(old.face.at, face.at)
    allowed = jnp.where(dear, tuning.settled_if_dear, tuning.settled)
    return (old.number > 0) & advanced & (change <= allowed)


def _next_face(setup: Setup, old: _Round, progress: Progress, usable: Array) -> tuple[Face, Array]:
    """The best face after a round, and whether another round may improve it."""
    again, solved = old.number > 0, is_solved(progress.status)
    resumed = again & (old.carry.phase != loop.DONE)
    fresh = ~again | (resumed & has_point(progress.status))
    linear = Linearization.of(setup, progress.point, usable)
    error = progress.residuals.backward if setup.settings.options.active_set else None
    face, system = linear.face(fresh, setup.settings.tol, ~again & solved, error), linear.system
    if system.solver.may_iterate:
        settled = ~system.direct & _has_settled(linear, old, face, progress)
        face = face._replace(known=face.known | settled)
    if setup.model.widened:
        # Rows that are meant to be dependent can be made to agree, but only by huge multipliers.
        earlier = Estimate.of(system.composite, old.first.progress.point)
        before, now = (at.sizes(face.units).columns for at in (earlier, face.at))
        face = face.refused_if(again & (now > tuning.most_growth * before))
    # If no better point can be had, the data contradict each other by less than the tolerance.
    better = fresh & (progress.residuals.backward < tuning.better * old.face.contradiction)
    contradicted = resumed & ~solved & ~better & jnp.isfinite(old.face.contradiction)
    stays = ~fresh | (contradicted & ~face.known)
    face = select(stays, old.face._replace(known=old.face.known | contradicted), face)
    return face, fresh & face.usable & ~face.known


def _room_for_a_factor(setup: Setup) -> Factored | None:
    """The derivative treats a plane as part of the prox, and so needs another matrix."""
    options = setup.settings.options
    if not options.active_set or options.backward == "iterative" or not is_small(setup.model):
        return None
    sides = Sides.of(Composite(setup.model))
    return Factored.none(sides) if sides.planes is None else None


def _solve_to_a_face(setup: Setup, carry: LoopState) -> tuple[Outcome, Face]:
    """The solve is inside the loop of rounds, so that it is compiled once."""
    start = Linearization.of(setup, carry.progress.point, jnp.array(True))
    direct, kept = start.system.direct, _room_for_a_factor(setup)

    def advance(old: _Round) -> _Round:
        outcome = pool.run(setup._replace(settings=_settings(setup, old)), old.carry, old.factored)
        factored, outcome = outcome.factored, outcome._replace(factored=None)
        first, progress = select(old.number > 0, old.first, outcome), outcome.progress
        usable = is_differentiable(setup, first.progress.status)
        face, hopeful = _next_face(setup, old, progress, usable)
        resumed, limit = _resumed(setup, carry, outcome, direct, hopeful)
        if not start.system.solver.may_iterate:  # a batch then shares it, and is traced only once
            limit = jnp.int32(tuning.steps_with_factors)
        return _Round(old.number + 1, limit, resumed, first, face, factored)

    def going(state: _Round) -> Array:
        finished = in_every_member(state.carry.phase == loop.DONE)
        return (state.number == 0) | (~finished & (state.number < tuning.most_rounds))

    blank = jax.tree.map(jnp.zeros_like, start.unknown_face())
    first = with_members_of(setup, (carry, Outcome.of(carry), blank, kept))
    last = while_loop(going, advance, _Round(jnp.int32(0), setup.settings.max_iter, *first))
    return last.first, last.face._replace(factored=last.factored)
