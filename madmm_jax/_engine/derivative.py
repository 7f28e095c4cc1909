"""A solve that is differentiated goes on until its active face is known.

A point that meets the tolerance may still be far from the solution, and on another face, where the
derivative is quite different. Where systems are factored, Newton's method polishes the point; and
if that fails, the solve resumes with a smaller tolerance. Elsewhere polishing would cost many
solves. There the solve resumes until the prox's Jacobian has all but stopped changing.

All of that is in the derivative's rule, and so costs other solves nothing.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero

from .._admm.penalty import Penalty
from .._derivative.face import Face, Sighting
from .._derivative.kkt import Estimate
from .._derivative.rules import differentiate
from .._geometry.setup import Point, Setup
from .._model.model import Model
from .._model.settings import Settings
from .._tools.arrays import by_precision, full_precision
from .._tools.batch import in_every_member, with_members_of
from .._tools.tree import select
from .._tools.vectors import join
from .._verdict.progress import Progress
from .._verdict.status import has_point, is_differentiable, is_solved, running_if
from . import loop, pool
from .handover import STEPS_BEFORE_CG
from .loop import Course, Outcome

_MOST_ROUNDS = 5
_TOLERANCE_FALL = 1e-2  # in each
_LEAST_TOLERANCE = (1e-12, 1e-6)  # in float64 and float32
_STEPS_WITH_FACTORS = 1000  # of a round: enough for several Newton finishes
_MOST_GROWTH = 10  # of the multipliers, after the first round
_BETTER = 0.03  # of a contradiction: a smaller error shows that it was only the face's

# Without a factorization. docs/differentiation.md says what these leave of the error.
_MORE_STEPS = 0.6  # of all so far, in each round
_MORE_STEPS_WITH_CG = 0.2  # ten of its steps count as one, but may take as long as three
_LEAST_STEPS = 50
_STEPS_BEFORE_A_FINISH = 20
_PROGRESS = 0.7  # the KKT residual must fall to this share, or a still Jacobian shows nothing
_SETTLED = 1e-2  # the Jacobian's change in a round
_SETTLED_IF_DEAR = 0.3  # that of total variation keeps changing by 0.1 to 0.2, to little effect
_DEAR = 5e6  # steps times variables: about a quarter of a second


class Answer(NamedTuple):
    outcome: Outcome
    point: Point
    objective: Array
    no_face: Array
    """Whether a derivative was asked of a solution whose active face could not be found."""


@jax.custom_jvp
def solve(model: Model, setup: Setup, course: Course) -> Answer:
    """Run the loop. The point and its objective are functions of the model."""
    outcome = pool.run(setup, with_members_of(setup, course))
    point = outcome.progress.point
    no_face = with_members_of(outcome, jnp.array(False))  # JAX needs it batched as the rule's is
    return Answer(outcome, point, model.users_objective(point.w, point.slope), no_face)


@full_precision
def _solve_jvp(primals: Any, tangents: Any) -> tuple[Answer, Answer]:
    model, (setup, course) = primals[0], jax.lax.stop_gradient(primals[1:])
    if setup.settings.smoothing is None:
        outcome, face = _solve_to_a_face(setup, course)
    else:
        outcome = pool.run(setup, with_members_of(setup, course))
        usable = is_differentiable(setup, outcome.progress.status)
        face = Sighting.of(setup, outcome.progress.point, usable).central_face()
    point = select(face.known, face.point, outcome.progress.point)
    values, changes = differentiate(model, tangents[0], setup, face, point)
    answer = Answer(outcome, *values, face.usable & ~face.known)
    zeros = jax.tree.map(lambda x: SymbolicZero(jax.typeof(x).to_tangent_aval()), answer)
    return answer, zeros._replace(point=changes[0], objective=changes[1])


solve.defjvp(_solve_jvp, symbolic_zeros=True)


class _Round(NamedTuple):
    number: Array
    course: Course
    """To run next."""
    first: Outcome
    """That of the user's own solve."""
    face: Face


def _more_steps(taken: Array) -> Array:
    share = jnp.where(taken < STEPS_BEFORE_CG, _MORE_STEPS, _MORE_STEPS_WITH_CG)
    return jnp.maximum((share * taken.astype(share.dtype)).astype(jnp.int32), _LEAST_STEPS)


def _settings(setup: Setup, old: _Round, direct: Array) -> Settings:
    settings, taken = setup.settings, old.course.progress.steps
    least = jnp.minimum(settings.tol, by_precision(setup.model.dtype, *_LEAST_TOLERANCE))
    tol = jnp.maximum(settings.tol * _TOLERANCE_FALL ** old.number.astype(least.dtype), least)
    steps = jnp.where(direct, _STEPS_WITH_FACTORS, taken + _more_steps(taken))
    return select(old.number > 0, settings._replace(tol=tol, max_iter=steps), settings)


def _resumed(course: Course, last: Outcome, direct: Array, early: Array, wanted: Array) -> Course:
    """With factors it starts afresh, for a prompt finish. Without, its steps count on.

    An `early` round then takes only ADMM steps: Newton-CG steps could cost several solves.
    """
    point, state = last.progress.point, course.admm
    status = running_if(wanted)
    steps = jnp.where(direct, 0, last.progress.steps_taken)
    pause = steps + jnp.where(early, _more_steps(steps), _STEPS_BEFORE_A_FINISH)
    state = state.resumed_at(join(point.w, point.x))._replace(
        progress=state.progress._replace(point=point, status=status, steps=steps),
        pace=select(direct, state.pace, state.pace.until(pause)),
        penalty=Penalty.first(last.sigma),
    )
    return course._replace(admm=state, phase=jnp.where(wanted, jnp.int32(loop.ADMM), loop.DONE))


def _has_settled(sighting: Sighting, old: _Round, face: Face, progress: Progress) -> Array:
    """Whether a face that no Newton step has proved can be trusted."""
    solved, residuals = is_solved(progress.status), progress.residuals
    before, now = (sighting.error(at) for at in (old.face.at, face.at))
    advanced = solved | residuals.at_rounding | (now <= _PROGRESS * before)
    # Where steps are cheap, or gain digits fast, it pays to wait for a face that is quite still.
    work = progress.steps_taken.astype(residuals.distance.dtype) * len(progress.point.w)
    dear = (~solved & (work > _DEAR)) | (old.number == _MOST_ROUNDS - 1)
    change = sighting.jacobian_change(old.face.at, face.at)
    return (old.number > 0) & advanced & (change <= jnp.where(dear, _SETTLED_IF_DEAR, _SETTLED))


def _next_face(setup: Setup, old: _Round, progress: Progress, usable: Array) -> tuple[Face, Array]:
    """The best face after a round, and whether another round may improve it."""
    again, solved = old.number > 0, is_solved(progress.status)
    resumed = again & (old.course.phase != loop.DONE)
    fresh = ~again | (resumed & has_point(progress.status))
    sighting = Sighting.of(setup, progress.point, usable)
    face, system = sighting.face(fresh, setup.settings.tol, ~again & solved), sighting.system
    if system.solver.may_iterate:
        settled = ~system.direct & _has_settled(sighting, old, face, progress)
        face = face._replace(known=face.known | settled)
    if setup.model.widened:
        # Rows that are meant to be dependent can be made to agree, but only by huge multipliers.
        earlier = Estimate.of(system.composite, old.first.progress.point)
        before, now = (at.sizes(face.units).columns for at in (earlier, face.at))
        face = face.refused_if(again & (now > _MOST_GROWTH * before))
    # If no better point can be had, the data contradict each other by less than the tolerance.
    better = fresh & (progress.residuals.backward < _BETTER * old.face.contradiction)
    contradicted = resumed & ~solved & ~better & jnp.isfinite(old.face.contradiction)
    stays = ~fresh | (contradicted & ~face.known)
    face = select(stays, old.face._replace(known=old.face.known | contradicted), face)
    return face, fresh & face.usable & ~face.known


def _solve_to_a_face(setup: Setup, course: Course) -> tuple[Outcome, Face]:
    """The solve is inside the loop of rounds, so that it is compiled once."""
    start = Sighting.of(setup, course.progress.point, jnp.array(True))
    direct = start.system.direct

    def advance(old: _Round) -> _Round:
        outcome = pool.run(setup._replace(settings=_settings(setup, old, direct)), old.course)
        first, progress = select(old.number > 0, old.first, outcome), outcome.progress
        face, hopeful = _next_face(
            setup, old, progress, is_differentiable(setup, first.progress.status)
        )
        steps = jnp.where(old.number < 2, first.progress.steps_taken, progress.steps_taken)
        onward = _resumed(course, outcome, direct, steps < STEPS_BEFORE_CG, hopeful)
        return _Round(old.number + 1, onward, first, face)

    def going(state: _Round) -> Array:
        finished = in_every_member(state.course.phase == loop.DONE)
        return (state.number == 0) | (~finished & (state.number < _MOST_ROUNDS))

    blank = jax.tree.map(jnp.zeros_like, start.unknown_face())
    first = with_members_of(setup, (course, Outcome.of(course), blank))
    last = jax.lax.while_loop(going, advance, _Round(jnp.int32(0), *first))
    return last.first, last.face
