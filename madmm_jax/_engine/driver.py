"""The path of every solve: prepare, iterate, report."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._admm.state import Progress, State
from .._geometry.plan import Plan, make_plan
from .._geometry.setup import Point, Setup, Units
from .._model.model import Model
from .._model.settings import Settings
from .._model.solution import Ergodic, Solution, Status
from .._tools.arrays import full_precision
from .._tools.closure import in_precision
from .._tools.compile import compiled
from .._tools.faults import Check, Fault
from .._tools.space import Space, ravel
from .._tools.tree import Tree, static
from .._verdict.certificates import RUNNING
from . import derivative, loop, pool


class Job(NamedTuple):
    """All the arguments of one solve."""

    model: Model
    settings: Settings
    warm: Any = None
    proximal: tuple[Any, Any] = (None, None)
    plan: Plan | None = None


class Prepared(Tree):
    """The scaling and factorizations of a problem, for reuse by `solve` or `solve_qp`."""

    _plan: Plan
    _signature: Any = static()


def signature(model: Model, plain: bool) -> Any:
    """What two problems must share for one's plan to run on the other."""
    parts = tuple((part.space, part.is_smooth, part.function.separable) for part in model.w.parts)
    origins = "sampled" in model.phi.origins
    return parts, len(model.u.parts), model.rows, model.slack is None, origins, model.dtype, plain


@jax.jit(static_argnames="plain")
@full_precision
def prepare(model: Model, plain: bool) -> tuple[Prepared, Fault]:
    ready, checks = model.ready()
    plan, _ = make_plan(jax.lax.stop_gradient(ready), plain)
    return Prepared(plan._replace(reused=True), signature(model, plain)), Fault.first(checks)


def plan_of(prepared: Any, model: Model, plain: bool) -> Plan | None:
    if prepared is None:
        return None
    if not isinstance(prepared, Prepared):
        raise TypeError(
            f"prepared must come from prepare or prepare_qp, not {type(prepared).__name__}"
        )
    if prepared._signature != signature(model, plain):
        raise ValueError("prepared was made for a problem of other shapes, precision or kind")
    return prepared._plan


def warm_start(init: Any, model: Model) -> Any:
    """The arrays of an earlier solution that a warm start needs."""
    if init is None:
        return None
    if not isinstance(init, Solution):
        raise TypeError(f"init must be an earlier solution, not {type(init).__name__}")
    found, layout = Space.of((init.u, init.v, init.multiplier)), model.layout
    wanted = [
        None if space is None else space.abstract(np.float32)
        for space in (layout.u, layout.v, layout.x)
    ]
    if found != Space.of(tuple(wanted)):
        raise ValueError(f"init has shapes {found}, but the problem has {Space.of(tuple(wanted))}")
    return (init.u, init.v), init.multiplier, init._slope, init.sigma, init.status


def begin(job: Job, more_checks: Sequence[Check] = ()) -> tuple[Model, Setup, State, Fault]:
    """The model, through which derivatives flow, and a setup and state through which none do."""
    model, checks = job.model.ready()
    fixed, job = jax.lax.stop_gradient((model, job._replace(model=None)))  # type: ignore[arg-type]
    settings, plan, warm = job.settings, job.plan, None
    if plan is None:
        proximal = jax.tree.map(jnp.asarray, in_precision(job.proximal, model.dtype))
        plan, more = make_plan(fixed, settings.options.plain, proximal, settings.sigma)
        checks += more
    if job.warm is not None:
        w, x, slope, sigma, status = in_precision(job.warm, model.dtype)
        warm = Point(ravel(w), ravel(x), slope), sigma, status <= int(Status.MAX_ITER)
    fault = Fault.first([*settings.checks(), *more_checks, *checks])
    setup = Setup(fixed, plan, settings, Units.of(fixed, plan))
    return model, setup, loop.start(setup, warm, fault.code == 0), fault


def report(
    setup: Setup, progress: Progress, sigma: Array, point: Point, objective: Array
) -> Solution:
    layout, (history, sums) = setup.model.layout, progress.records
    status = jnp.where(progress.status == RUNNING, int(Status.MAX_ITER), progress.status)
    objective = jnp.where(status == int(Status.INFEASIBLE), jnp.inf, objective)
    objective = jnp.where(status == int(Status.UNBOUNDED), -jnp.inf, objective)
    ergodic = None
    if sums is not None:
        count = jnp.maximum(sums.steps, 1)
        ergodic = Ergodic(*layout.variables(sums.w / count), layout.x.unravel(sums.x / count))
    u, v = layout.variables(point.w)
    return Solution(
        u=u,
        v=v,
        multiplier=layout.x.unravel(point.x),
        objective=objective,
        iterations=progress.steps,
        status=status,
        primal_residual=progress.residuals.primal,
        dual_residual=progress.residuals.dual,
        sigma=sigma,
        history=history,
        ergodic=ergodic,
        _slope=point.slope,
    )


@full_precision
def solve(job: Job) -> tuple[Solution, Fault]:
    model, setup, state, fault = begin(job)
    progress, sigma = pool.run(setup, state)
    point, objective = derivative.differentiable(model, setup, progress)
    return report(setup, progress, sigma, point, objective), fault


compiled_solve = compiled(solve, lambda job: job.model.is_large)
