"""All the arguments of one solve, the set-up that follows from them, and the report."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._admm.schedule import decomposes
from .._admm.tuning import halpern_from, momentum_from
from .._geometry.plan import NO_PROXIMAL, Plan, Proximal, make_plan
from .._geometry.setup import Point, Setup, Units
from .._model.model import Model
from .._model.rounding_rows import without_rounding_rows
from .._model.settings import Numbers, Options, Settings
from .._model.solution import Ergodic, Solution
from .._model.sparsity import without_stencils_entries
from .._tools.arrays import full_precision
from .._tools.compile import scoped
from .._tools.faults import Check, Fault
from .._tools.mesh import spread
from .._tools.tree import Tree, static
from .._tracing.closure import in_precision
from .._verdict.status import final_status
from . import handover, loop, path
from .loop import LoopState, Outcome
from .start import Warm


class Task(Tree):
    """What a compiled call is given: a job, or less, from which it makes one."""

    def job(self) -> "Job":
        raise NotImplementedError

    def result(self, solution: Solution, fault: Fault) -> tuple[Tree, Fault]:
        """What the call returns."""
        return solution, fault

    @property
    def is_large(self) -> bool:
        return False

    @property
    def passes_dominate(self) -> bool:
        return False

    @property
    def limits(self) -> tuple[Array, Array]:
        """`tol` and `max_iter`."""
        raise NotImplementedError

    @property
    def is_verbose(self) -> bool:
        raise NotImplementedError


class Job(Task):
    model: Model
    settings: Settings
    warm: Warm | None = None
    proximal: Proximal = NO_PROXIMAL
    plan: Plan | None = None

    def job(self) -> "Job":
        return self

    @property
    def is_large(self) -> bool:
        return self.model.is_large

    @property
    def passes_dominate(self) -> bool:
        """Whether its time goes to passes over long vectors."""
        return self.is_large and not decomposes(self.model)

    @property
    def limits(self) -> tuple[Array, Array]:
        return self.settings.tol, self.settings.max_iter

    @property
    def is_verbose(self) -> bool:
        return self.settings.options.verbose


def with_own_choices(options: Options, numbers: Numbers, size: int) -> Options:
    """Note what the user left to the solver. In a small problem it would only compile anew."""
    if path.is_wanted() and not options.plain and options.history is None:
        options = dataclasses.replace(options, path=True)
    if size < momentum_from:
        return options
    open_ended = numbers.max_iter is None and options.history is None
    keeps_anderson = numbers.tau is not None and size >= halpern_from
    return dataclasses.replace(options, keeps_anderson=keeps_anderson, open_ended=open_ended)


def ready(model: Model) -> tuple[Model, list[Check]]:
    """The model as it is solved, with the checks of its values."""
    model, checks = (without_stencils_entries(model) if spread.get() else model).ready()
    return without_rounding_rows(model), checks


class Signature(NamedTuple):
    """What two problems must share for one's plan to run on the other."""

    parts: tuple[object, ...]
    first_block: int
    rows: int
    has_slack: bool
    is_sampled: bool
    dtype: np.dtype
    plain: bool

    @staticmethod
    def of(model: Model, plain: bool) -> "Signature":
        parts = tuple((p.space, p.is_smooth, p.function.separable) for p in model.w.parts)
        kind = model.slack is not None, model.is_sampled
        return Signature(parts, len(model.u.parts), model.rows, *kind, model.dtype, plain)


class Prepared(Tree):
    """The scaling and factorizations of a problem, for reuse by `solve` or `solve_qp`."""

    _plan: Plan
    _signature: Signature = static()

    @staticmethod
    @full_precision
    def of(model: Model, plain: bool) -> tuple["Prepared", Fault]:
        solved, checks = ready(model)
        plan = make_plan(jax.lax.stop_gradient(solved), plain)[0]._replace(reused=True)
        return Prepared(plan, Signature.of(model, plain)), Fault.first(checks)


def plan_of(prepared: Prepared | None, model: Model, plain: bool) -> Plan | None:
    if prepared is None:
        return None
    if not isinstance(prepared, Prepared):
        raise TypeError(
            f"prepared must come from prepare or prepare_qp, not {type(prepared).__name__}"
        )
    wanted = Signature.of(model, plain)
    if prepared._signature == wanted._replace(is_sampled=True) != wanted:
        return None  # an earlier release sampled this phi, and so made a plan of another form
    if prepared._signature != wanted:
        raise ValueError("prepared was made for a problem of other shapes, precision or kind")
    return prepared._plan


class Initialized(NamedTuple):
    model: Model
    """Derivatives flow through this, and not through the rest."""
    setup: Setup
    carry: LoopState
    fault: Fault


@scoped("setup")
def begin(job: Job, more_checks: Sequence[Check] = ()) -> Initialized:
    model, checks = ready(job.model)
    fixed, warm = jax.lax.stop_gradient((model, job.warm))
    given = jax.lax.stop_gradient((job.settings, job.proximal, job.plan))
    settings, proximal, plan = jax.tree.map(jnp.asarray, in_precision(given, model.dtype))
    if plan is None:
        plan, more = make_plan(fixed, settings.options.plain, proximal, settings.sigma)
        checks += more
    fault = Fault.first([*settings.checks(), *more_checks, *checks])
    setup = handover.with_own_effort(Setup(fixed, plan, settings, Units.of(fixed, plan.scaling)))
    return Initialized(model, setup, loop.start(setup, warm, jnp.equal(fault.code, 0)), fault)


def report(setup: Setup, outcome: Outcome, point: Point, objective: Array) -> Solution:
    """In the user's shapes and precision."""
    layout, dtype, progress = setup.model.layout, setup.model.user_dtype, outcome.progress
    status, objective = final_status(progress.status, objective)
    point, objective, records = in_precision((point, objective, progress.records), dtype)
    residuals, sigma = in_precision((progress.residuals, outcome.sigma), dtype)
    ergodic, sums = None, records.sums
    if sums is not None:
        count = jnp.maximum(sums.steps, 1)
        ergodic = Ergodic(*layout.variables(sums.w / count), layout.x.unravel(sums.x / count))
    u, v = layout.variables(point.w)
    return Solution(
        u=u,
        v=v,
        multiplier=layout.x.unravel(point.x),
        objective=objective,
        objective_error=residuals.objective_error,
        iterations=progress.steps,
        status=status,
        primal_residual=residuals.primal,
        dual_residual=residuals.dual,
        sigma=sigma,
        history=records.history,
        ergodic=ergodic,
        _slope=point.subgradient,
    )
