"""The one loop. A solve is a sequence of phases, each of which names the next:

    ADMM ──▶ REPLAN ──▶ FINISH (each Newton method) ──▶ REVIEW ──▶ ADMM again, or DONE

Any phase that reaches a verdict ends the solve. `run` goes through them in one compiled loop;
outside a trace, the driver calls `advance` instead, and so compiles only the phases that it needs.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._admm.guard import Guard
from .._admm.rounds import run_rounds
from .._admm.schedule import Acceleration
from .._admm.sigma import AdaptiveSigma
from .._admm.state import AdmmState, Cut
from .._geometry.plan import Plan
from .._geometry.setup import Setup, Units
from .._linear.sparse import SparseSolver
from .._model.settings import DEFAULT_MAX_ITER
from .._newton.active.steps import Factored
from .._newton.finish import Attempt, finishes, first_attempt, pursued
from .._tools.arrays import full_precision
from .._tools.batch import only_if
from .._tools.compile import while_loop
from .._tools.kept import kept_jit
from .._tools.tree import select
from .._tools.vectors import join, split
from .._verdict.certificates import can_find_rays, judge
from .._verdict.progress import Progress
from .._verdict.residuals import Residuals
from .._verdict.status import RUNNING, Best, is_undecided
from .._verdict.unbounded import Ray
from . import active, handover, tuning
from .start import Warm, first_state

DONE, ADMM, REPLAN, REVIEW, FINISH = range(-1, 4)
"""The phases. `FINISH + k` is that of the Newton method number k."""


class LoopState(NamedTuple):
    """All that changes during a solve, but for a new plan."""

    admm: AdmmState
    phase: Array
    pauses: Array
    tried: Array
    """Whether the finish has run before. Only its last method runs more than once."""
    direct: Array
    """For each Newton method, whether its systems are factored."""
    best: Best | None
    ray: Ray | None
    factorization: Array | None
    """The most nanoseconds of a sparse one, if the host was asked at the start."""

    @property
    def progress(self) -> Progress:
        return self.admm.progress

    def problem(self, setup: Setup) -> Setup:
        return setup if self.ray is None else self.ray.problem(setup)

    def with_progress(self, progress: Progress) -> "LoopState":
        return self._replace(admm=self.admm._replace(progress=progress))

    def with_cut(self, cut: Cut) -> "LoopState":
        assert self.admm.pace is not None
        return self._replace(admm=self.admm._replace(pace=self.admm.pace._replace(cut=cut)))


class Geometry(NamedTuple):
    """What `REPLAN` changes in a setup."""

    plan: Plan
    units: Units

    @staticmethod
    def of(setup: Setup) -> "Geometry":
        return Geometry(setup.plan, setup.units)

    def put_in(self, setup: Setup) -> Setup:
        return setup._replace(plan=self.plan, units=self.units)


class Outcome(NamedTuple):
    progress: Progress
    sigma: Array
    factored: Factored | None = None

    @staticmethod
    def of(carry: LoopState) -> "Outcome":
        """A solve that ends with no verdict returns the best point that it has seen."""
        progress, best = carry.progress, carry.best
        if best is not None:
            nearer = best.residuals.distance < progress.residuals.distance
            earlier = is_undecided(progress.status) & nearer
            point, residuals = select(earlier, best[:2], (progress.point, progress.residuals))
            progress = progress._replace(point=point, residuals=residuals)
        return Outcome(progress, carry.admm.penalty.sigma)

    @staticmethod
    def so_far(carry: LoopState) -> "Outcome":
        """Of a solve that may not be done. A status that awaits its review is no verdict."""
        progress = carry.progress
        if carry.ray is not None and carry.best is not None:
            is_ray = (carry.phase != DONE) & Ray.is_new(progress.status)
            point, residuals = select(is_ray, carry.best[:2], (progress.point, progress.residuals))
            status = jnp.where(carry.phase == DONE, progress.status, RUNNING)
            progress = progress._replace(point=point, residuals=residuals, status=status)
        return Outcome.of(carry.with_progress(progress))


def _are_direct(setup: Setup, factorization: Array | None) -> Array:
    """Sparse methods share a pattern. Until the host is asked, they count as factored."""
    fits = True if factorization is None else jnp.isfinite(factorization)
    solvers = [finish.solver for finish in finishes(setup)]
    return jnp.array([fits if x.is_sparse else not x.is_iterative for x in solvers], bool)


def _sparse_nanoseconds(setup: Setup, closely: bool = True) -> Array:
    solver, method = next((f.solver, f.method) for f in finishes(setup) if f.solver.is_sparse)
    assert isinstance(solver, SparseSolver)
    return solver.nanoseconds(method.system(setup.model), closely)


def _asks_late(setup: Setup) -> bool:
    """Whether the host's analysis of a sparse pattern waits for the finish, which may not come."""
    is_sparse = any(finish.solver.is_sparse for finish in finishes(setup))
    return is_sparse and Acceleration.of(setup).takes_strides


def start(setup: Setup, warm: Warm | None, valid: Array) -> LoopState:
    methods = finishes(setup)
    asks = any(finish.solver.is_sparse for finish in methods) and not _asks_late(setup)
    factorization = _sparse_nanoseconds(setup, closely=False) if asks else None
    direct = _are_direct(setup, factorization)
    pause_rule = handover.first_pause_rule(setup, methods, direct, warm is not None)
    state = first_state(setup, warm, valid, pause_rule)
    point, residuals = state.progress.point, state.progress.residuals
    return LoopState(
        admm=state,
        phase=jnp.where(state.progress.status == RUNNING, jnp.int32(ADMM), DONE),
        pauses=jnp.int32(0),
        tried=jnp.array(False),
        direct=direct,
        best=None if setup.settings.options.plain else Best(point, residuals, jnp.int32(0)),
        ray=Ray.none(point) if can_find_rays(setup) else None,
        factorization=factorization,
    )


def routed(setup: Setup, carry: LoopState, after: int) -> LoopState:
    """Set the phase that follows `after`."""
    progress, methods = carry.progress, finishes(setup)
    running, measured = progress.running(setup), jnp.isfinite(progress.residuals.distance)
    phase = jnp.int32(REVIEW)
    for k in reversed(range(max(after - FINISH + 1, 0), len(methods))):
        due = handover.may_start(setup, methods[k], carry.direct[k], carry.admm)
        its_turn = ~carry.tried | (k == len(methods) - 1)
        phase = jnp.where(running & measured & due & its_turn, FINISH + k, phase)
    if after == ADMM and setup.plan.replans:
        phase = jnp.where(running & measured & (carry.pauses < tuning.most_plans), REPLAN, phase)
    may_go_on = carry.admm.pace is not None or setup.slice is not None  # in float64, or a new slice
    if after == ADMM and may_go_on:
        phase = jnp.where(carry.admm.is_due(setup), ADMM, phase)
    unsettled = (progress.status == RUNNING) & (setup.settings.tol > 0)
    if any(not finish.solver.may_iterate for finish in methods):  # no last look for a certificate
        unsettled &= running
    if carry.ray is not None:
        unsettled |= carry.ray.must_review(progress.status)
    return carry._replace(phase=jnp.where(unsettled | (phase == ADMM), phase, DONE))


def _replanned(setup: Setup, carry: LoopState) -> tuple[Setup, LoopState]:
    """Measure the curvature again at the current point, and start ADMM afresh from there."""
    state, point = carry.admm, carry.progress.point
    setup = setup.planned_at(point.w)
    sigma = setup.natural_sigma if setup.settings.options.adapt else state.penalty.sigma
    guard = state.guard and Guard.first(sigma)
    state = state._replace(penalty=AdaptiveSigma.first(sigma), guard=guard)
    return setup, carry._replace(admm=state.resumed_at(join(point.w, point.x)))


def _asked(setup: Setup, carry: LoopState, k: int) -> tuple[LoopState, Array]:
    """Ask the host about the sparse pattern, and so learn whether method k is due."""
    methods, nanoseconds = finishes(setup), _sparse_nanoseconds(setup)
    is_sparse = np.array([finish.solver.is_sparse for finish in methods])
    carry = carry._replace(direct=jnp.where(is_sparse, jnp.isfinite(nanoseconds), carry.direct))
    due = handover.may_start(setup, methods[k], carry.direct[k], carry.admm)
    if is_sparse[k]:
        due &= ~carry.direct[k] | handover.has_earned(setup, nanoseconds, carry.admm)
    return carry, due


def _first_attempt(setup: Setup, carry: LoopState, k: int) -> tuple[LoopState, Attempt]:
    methods = finishes(setup)
    attempt = first_attempt(methods[k], setup, carry.progress, carry.admm.penalty.sigma)
    return carry._replace(tried=carry.tried | (k == len(methods) - 1)), attempt


def _pursued(
    setup: Setup, carry: LoopState, attempt: Attempt, k: int
) -> tuple[Attempt, Array | bool]:
    sigma, rival = carry.admm.penalty.sigma, handover.rival(setup, carry.admm)
    return pursued(finishes(setup)[k], setup, attempt, sigma, carry.direct[k], rival)


def _finished(setup: Setup, carry: LoopState, k: int) -> LoopState:
    def attempted(carry: LoopState) -> LoopState:
        carry, attempt = _first_attempt(setup, carry, k)
        return carry.with_progress(_pursued(setup, carry, attempt, k)[0].progress)

    if not _asks_late(setup):
        return attempted(carry)
    carry, due = _asked(setup, carry, k)
    return only_if(due, attempted, carry)


def opened(setup: Setup, carry: LoopState, k: int) -> tuple[LoopState, Attempt]:
    """The start of method k, for `continued`. If it is not due after all, the phase moves on."""
    problem = carry.problem(setup)
    if not _asks_late(problem):
        return _first_attempt(problem, carry, k)
    carry, due = _asked(problem, carry, k)
    begun = functools.partial(_first_attempt, problem, carry, k)
    blank = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), jax.eval_shape(begun)[1])
    return jax.lax.cond(due, begun, lambda: (routed(setup, carry, FINISH + k), blank))


def continued(
    setup: Setup, carry: LoopState, attempt: Attempt, k: int
) -> tuple[LoopState, Attempt]:
    """One slice of it. The attempt that comes back lacks its constants, which do not change."""
    attempt, is_cut = _pursued(carry.problem(setup), carry, attempt, k)
    carry = carry.with_progress(attempt.progress)
    phase = jnp.where(is_cut, FINISH + k, routed(setup, carry, FINISH + k).phase)
    return carry._replace(phase=phase), attempt


def _with_certificate(setup: Setup, carry: LoopState) -> LoopState:
    """Look for one in ADMM's last move, unless Newton steps have offered far better ones."""
    if any(not finish.solver.may_iterate for finish in finishes(setup)):
        return carry
    progress, point = carry.progress, carry.progress.point
    certificate = judge(setup, point, point.w, *split(carry.admm.move, setup.model.w.size))
    stuck = carry.tried | (progress.steps_left(setup) <= 0) | (not finishes(setup))
    return carry.with_progress(progress.with_certificate(setup, certificate, stuck))


def _restarted(setup: Setup, state: AdmmState) -> AdmmState:
    """From the start, for the search of a feasible point."""
    point = setup.cold_point()
    sigma = setup.natural_sigma if setup.settings.options.adapt else state.penalty.sigma
    state = state._replace(penalty=state.penalty._replace(sigma=sigma))
    return state.resumed_at(join(point.w, point.x))


def _reviewed(setup: Setup, carry: LoopState) -> LoopState:
    """End a pause: with a verdict, or with ADMM ready to go on from the best point."""
    carry = _with_certificate(setup, carry)
    if carry.best is None:  # a plain solve pauses only at its end
        return carry._replace(phase=jnp.int32(DONE))
    state, progress, ray, tried = carry.admm, carry.progress, carry.ray, carry.tried
    point, residuals, steps = progress.point, progress.residuals, progress.steps
    best = carry.best.after(point, residuals)
    status = best.status(progress.status, jnp.any(carry.direct), None if ray is None else ray.found)
    progress, measured = progress._replace(status=status), jnp.isfinite(residuals.distance)
    resumed = state.resumed_at(jnp.where(measured, join(point.w, point.x), state.accepted))
    rate = state.pause_rule.rate
    if state.pace is not None and rate is not None:  # a stride's own iterate is worth much
        resumed = select(tuning.worth_resuming * residuals.distance < rate.best, resumed, state)
    state = resumed
    if ray is not None:
        state = select(Ray.is_new(status), _restarted(setup, state), state)
        had_ray, (progress, ray) = ray.found, ray.update(setup, progress)
        unknown = Residuals.unknown(point.w)
        best = best._replace(residuals=select(ray.found, unknown, best.residuals))
        tried &= ray.found == had_ray
    stretch = jnp.maximum(jnp.where(residuals.at_rounding, steps // 2, steps), tuning.least_stretch)
    state = state._replace(progress=progress, pause_rule=state.pause_rule.until(steps + stretch))
    going = progress.running(setup)
    if setup.settings.options.open_ended:
        going &= (steps < DEFAULT_MAX_ITER) | (best.stalls < tuning.most_stalls)
    phase = jnp.where(going, jnp.int32(ADMM), DONE)
    carry = carry._replace(admm=state, phase=phase, pauses=carry.pauses + 1)
    return carry._replace(tried=tried, best=best, ray=ray)


@full_precision
def advance(
    phase: int, setup: Setup, carry: LoopState, only_single: bool = False
) -> tuple[Setup, LoopState]:
    """Go through one phase. With `only_single`, ADMM ends where its float32 steps do."""
    problem = carry.problem(setup)
    if phase == REVIEW:
        return setup, _reviewed(problem, carry)
    if phase == ADMM and setup.settings.options.active_set:
        carry = carry._replace(admm=active.run_rounds(problem, carry.admm))
    elif phase == ADMM:
        carry = carry._replace(admm=run_rounds(problem, carry.admm, only_single))
    elif phase == REPLAN:
        setup, carry = _replanned(setup, carry)
    else:
        carry = _finished(problem, carry, phase - FINISH)
    return setup, routed(setup, carry, phase)


def pauses_of(setup: Setup) -> list[int]:
    """The phases that may follow ADMM, in their order."""
    replan = [REPLAN] if setup.plan.replans else []
    return [*replan, *(FINISH + k for k in range(len(finishes(setup)))), REVIEW]


class _Carried(NamedTuple):
    carry: LoopState
    geometry: Geometry | None
    """None if it never changes."""


@kept_jit
def run(setup: Setup, carry: LoopState) -> Outcome:
    """Go through the phases until one of them ends the solve."""

    def through(phase: int, old: _Carried) -> _Carried:
        now = setup if old.geometry is None else old.geometry.put_in(setup)
        now, carry = advance(phase, now, old.carry)
        return _Carried(carry, old.geometry and Geometry.of(now))

    def stage(carried: _Carried) -> _Carried:
        carried = through(ADMM, carried)
        for phase in pauses_of(setup):
            its_turn = carried.carry.phase == phase
            carried = only_if(its_turn, functools.partial(through, phase), carried)
        return carried

    first = _Carried(carry, Geometry.of(setup) if setup.plan.replans else None)
    last = while_loop(lambda carried: carried.carry.phase != DONE, stage, first)
    return Outcome.of(last.carry)
