"""The Newton finish, which takes over where ADMM is slow: which methods, and for how long."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from chex import ArrayTree
from jax import Array

from .._geometry.setup import DenseConstants, Point, Setup, has_derivatives
from .._linear.choose import solver_for
from .._linear.system import LinearSolver
from .._model.model import Model
from .._tools.batch import only_if
from .._tools.compile import scoped, while_loop
from .._tools.tree import Tree, select, static
from .._verdict.certificates import FarkasCertificate, judge
from .._verdict.progress import Progress
from .._verdict.records import announce
from .._verdict.residuals import Residuals, measure
from .._verdict.status import RUNNING
from . import tuning
from .active.problem import is_small
from .composite import Composite
from .cones.method import CONE_STEPS
from .interior.method import INTERIOR_STEPS
from .method import Candidate, NewtonMethod, Start
from .semismooth.method import SEMISMOOTH_STEPS

METHODS: tuple[NewtonMethod[Any], ...] = (CONE_STEPS, INTERIOR_STEPS, SEMISMOOTH_STEPS)
"""In the order in which the finish tries those that suit a problem."""


class Finish(Tree):
    """A method that suits a problem, and how its systems will be solved."""

    method: NewtonMethod = static()
    solver: LinearSolver = static()
    multiplications: float | None = static()
    """Of one factorization, if shapes tell."""


def finishes(setup: Setup) -> list[Finish]:
    """In the order in which to try them. They follow from shapes, so no arithmetic is done."""
    if setup.settings.options.plain or not has_derivatives(setup.model):
        return []
    return jax.eval_shape(_finishes, setup.model)


def _finishes(model: Model) -> list[Finish]:
    found = []
    for method in (method for method in METHODS if method.suits(model)):
        solver = solver_for(system := method.system(model))
        if method.needs_direct and solver.is_iterative:
            continue
        found.append(Finish(method, solver, solver.multiplications(system)))
        if not solver.may_iterate and method.suffices(model):
            break
    return found


class Attempt(NamedTuple):
    """Newton steps from one start."""

    state: ArrayTree
    progress: Progress
    milestones: Array
    """Half the least distance so far, and of each residual. Passing one counts as progress."""
    stalled: Array
    """The steps since the last progress."""
    since_nearer: Array
    """The steps since the last progress in the distance."""
    certificate: FarkasCertificate
    """The strongest so far."""
    start: tuple[Array, Array] | None = None
    """The distance and the inner steps at its start."""
    constants: DenseConstants | None = None


class Rival(NamedTuple):
    """ADMM, which steps by conjugate gradients must outrun. Its work is counted in such steps."""

    speed: Array
    """By how much the logarithm of the distance falls in one."""
    head_start: Array
    """Those that may pass before there is anything to show."""

    def is_outrun(self, distance: Array, inner_steps: Array, now: Progress) -> Array:
        """Since a point at that distance, after so many steps."""
        gain = jnp.log(distance / now.residuals.distance)
        work = (now.inner_steps - inner_steps).astype(gain.dtype) - self.head_start
        return (work <= 0) | (gain >= self.speed * work)


@scoped("finish")
def first_attempt(finish: Finish, setup: Setup, progress: Progress, sigma: Array) -> Attempt:
    if finish.solver.is_dense:
        setup = setup._replace(constants=Composite(setup.model).dense_constants(setup.plan.scaling))
    residuals = progress.residuals
    normwise = jnp.maximum(residuals.scaled_primal, residuals.scaled_dual)
    state = finish.method.init(setup, Start(progress.point, normwise, sigma))
    milestones, zero = jnp.full(3, jnp.inf, sigma.dtype), jnp.int32(0)
    none, start = FarkasCertificate.none(progress.point), (residuals.distance, progress.inner_steps)
    return Attempt(state, progress, milestones, zero, zero, none, start, setup.constants)


@scoped("finish")
def pursued(
    finish: Finish, setup: Setup, first: Attempt, sigma: Array, direct: Array, rival: Rival | None
) -> tuple[Attempt, Array | bool]:
    """Take Newton steps until there is a verdict or they stall, and keep the best point.

    Also return whether it is only the slice that has ended.
    """
    method, setup = finish.method, setup._replace(constants=first.constants)

    def advance(old: Attempt) -> Attempt:
        state, candidate = method.step(setup, old.state)
        progress, residuals = _measured(setup, old.progress, candidate, sigma)
        measures = jnp.stack([residuals.distance, residuals.scaled_primal, residuals.scaled_dual])
        advanced = measures < old.milestones
        active = advanced[0] | advanced[1] | advanced[2] | candidate.polishing
        stalled = jnp.where(active, 0, old.stalled + 1)
        since_nearer = jnp.where(advanced[0], 0, old.since_nearer + 1)
        suspect = (since_nearer >= tuning.steps_before_judging) | candidate.exhausted
        suspect &= progress.status == RUNNING
        judged = functools.partial(_judged, setup, candidate, progress.point)
        certificate = only_if(suspect, judged, old.certificate)
        ended = candidate.exhausted | certificate.is_exact
        stalled = jnp.where(ended, jnp.iinfo(jnp.int32).max, stalled)
        milestones = jnp.where(advanced, measures / 2, old.milestones)
        return Attempt(state, progress, milestones, stalled, since_nearer, certificate)

    def going(attempt: Attempt) -> Array:
        patience = jnp.where(direct, method.patience, tuning.patience_with_cg)
        held = attempt.certificate.status != RUNNING
        patience = jnp.where(held, tuning.patience_with_certificate, patience)
        at_rounding = attempt.progress.residuals.at_rounding
        patience = jnp.where(at_rounding, tuning.patience_at_rounding, patience)
        ahead = jnp.array(True)
        if rival is not None and first.start is not None and finish.solver.may_iterate:
            ahead = direct | held | rival.is_outrun(*first.start, attempt.progress)
        return attempt.progress.running(setup) & (attempt.stalled < patience) & ahead

    def has_time(attempt: Attempt) -> Array:
        return going(attempt) & setup.has_time_at(attempt.progress.steps)

    changing = first._replace(start=None, constants=None)
    last = while_loop(has_time, advance, changing, lean=is_small(setup.model))
    is_cut = setup.slice is not None and going(last)
    progress = last.progress.with_certificate(setup, last.certificate, last.progress.running(setup))
    progress = progress if is_cut is False else select(is_cut, last.progress, progress)
    return last._replace(progress=progress, start=first.start), is_cut


def _measured(
    setup: Setup, old: Progress, candidate: Candidate, sigma: Array
) -> tuple[Progress, Residuals]:
    """The progress after one more step, and that step's own residuals."""
    point = candidate.point
    residuals = measure(setup, point, candidate.slackness)
    announce(setup, "Newton", old.steps + 1, point, residuals, sigma)
    records = old.records.add(setup, old.steps, point, point.x, sigma)
    old = old._replace(inner_steps=old.inner_steps + candidate.inner_steps, records=records)
    return old.after_newton_step(setup, point, residuals), residuals


def _judged(
    setup: Setup, candidate: Candidate, best: Point, old: FarkasCertificate
) -> FarkasCertificate:
    moves = Composite(setup.model).moves(candidate)
    return old.or_stronger(judge(setup, best, candidate.point.w, *moves))
