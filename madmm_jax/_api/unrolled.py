"""A fixed number of the paper's steps, differentiated as they are."""

import math
import operator

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from .._admm.step import Iterate, majorized_step
from .._engine.job import Job, begin, report
from .._engine.loop import Outcome
from .._geometry.setup import Point
from .._model.describe import describe
from .._model.problem import Problem
from .._model.settings import Numbers, Options
from .._model.solution import Solution
from .._tools.arrays import array_module, as_data, cast, full_precision
from .._tools.faults import Fault
from .._tools.kept import kept_jit
from .._tools.tree import select
from .._tools.vectors import join
from .._verdict.residuals import measure
from .._verdict.status import RUNNING, status_of
from .solve import make_job


def solve_unrolled(
    problem: Problem,
    steps: int,
    *,
    tau: ArrayLike = 1.0,
    sigma: ArrayLike = 1.0,
    tol: ArrayLike | None = None,
    init: Solution | None = None,
) -> Solution:
    """Take exactly `steps` plain steps, with derivatives through them, in τ and σ too.

    `tau` and `sigma` are scalars, or have one entry for each step. Memory in reverse mode grows
    with the square root of `steps`. `tol` only decides the status. The curvature bounds and norm
    estimates inside the metrics count as constants, and sampled bounds are not repaired. It
    computes in the problem's own precision.

    Args:
        problem: what to solve.
        steps: how many steps to take.
        tau: the dual step length.
        sigma: the penalty.
        tol: the tolerance by which the last point is judged.
        init: an earlier solution to start from.

    Returns:
        The last point, as a solution.
    """
    steps, model = operator.index(steps), describe(problem)
    if steps < 1:
        raise ValueError("steps must be at least 1")
    given = (tau, "tau"), (sigma, "sigma")
    schedules = [cast(as_data(x, name), model.dtype) for x, name in given]
    for name, schedule in zip(("tau", "sigma"), schedules, strict=True):
        if np.shape(schedule) not in ((), (steps,)):
            raise ValueError(
                f"{name} must be a scalar or have shape ({steps},), not {schedule.shape}"
            )
    job = make_job(model, Options(plain=True), Numbers(tol=tol, max_iter=steps), init)
    solution, fault = _unroll(job, *(array_module(x).broadcast_to(x, steps) for x in schedules))
    fault.raise_if_visible()
    return solution


@kept_jit
@full_precision
def _unroll(job: Job, tau: Array, sigma: Array) -> tuple[Solution, Fault]:
    steps = len(tau)
    model, setup, carry, fault = begin(job, job.settings._replace(tau=tau, sigma=sigma).checks())

    def advance(old: Iterate, k: Array) -> tuple[Iterate, None]:
        index = jnp.minimum(k, steps - 1)
        now = setup._replace(model=model, settings=setup.settings._replace(tau=tau[index]))
        step = majorized_step(now, sigma[index], now.h_scale_at())
        return select(k < steps, step(old, model.phi.gradient(old.w), k), old), None

    @jax.checkpoint
    def stretch(iterate: Iterate, numbers: Array) -> tuple[Iterate, None]:
        return jax.lax.scan(advance, iterate, numbers)

    length, start = math.isqrt(steps), carry.progress.point
    first = Iterate.at(model, model.first_point() if job.warm is None else start.w, start.x)
    numbers = jnp.arange(-(-steps // length) * length).reshape(-1, length)
    last, _ = jax.lax.scan(stretch, first, numbers)
    point = Point(last.w, last.x, join(*last.subgradients))
    residuals = measure(setup, jax.lax.stop_gradient(point))
    status = carry.progress.status
    status = jnp.where(status == RUNNING, status_of(setup, residuals), status)
    progress = carry.progress._replace(residuals=residuals, status=status, steps=jnp.int32(steps))
    objective = model.objective(point.w, point.subgradient)
    return report(setup, Outcome(progress, sigma[-1]), point, objective), fault
