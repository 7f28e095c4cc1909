"""The entry points for general problems."""

import dataclasses
from typing import Any

from .._engine import driver
from .._engine.driver import Job, Prepared
from .._model.describe import describe
from .._model.model import Model
from .._model.problem import Problem
from .._model.settings import Options, Settings, history_length
from .._model.solution import Solution
from .._tools.space import Space
from ..operators import _convert


def solve(
    problem: Problem,
    *,
    tau: Any = None,
    sigma: Any = None,
    tol: Any = None,
    max_iter: Any = None,
    init: Solution | None = None,
    plain: bool = False,
    S: Any = None,
    T: Any = None,
    history: bool = False,
    ergodic: bool = False,
    verbose: bool = False,
    prepared: Prepared | None = None,
    backward: str = "auto",
    backward_tol: float | None = None,
) -> Solution:
    """Minimize p(u) + q(v) + phi(u, v) subject to A u + B v = c, by majorized ADMM.

    It composes with `jit`, `vmap`, `grad`, `jvp` and `scan`. A bad argument raises `ValueError` or
    `TypeError`; under a trace, a bad value gives the status `INVALID_INPUT` instead.

    Args:
        problem: what to solve.
        tau: the dual step length, between 0 and the golden ratio; 1 by default.
        sigma: the penalty to start from. By default it is chosen from the data, or 1 if `plain`.
        tol: the bound on the relative KKT residuals: by default 1e-6 in float64 and 1e-4 in
            float32. With 0, exactly `max_iter` steps are taken.
        max_iter: the most steps to take; 10,000 by default.
        init: an earlier solution to start from, with its σ.
        plain: run the paper's iteration alone, with no scaling, adaptation, acceleration or finish.
        S, T: the proximal terms, as matrices or scalars, in place of ours. They hold σ fixed.
        history: record each step's residuals, objective and σ in `solution.history`.
        ergodic: return the means of the iterates in `solution.ergodic`.
        verbose: print the residuals at each check.
        prepared: the result of `prepare`, to skip the set-up.
        backward: how derivatives solve their linear system: "direct", "iterative" or "auto".
        backward_tol: that system's relative tolerance: by default 1e-8, or 1e-4 in float32.
    """
    options = Options(
        plain=bool(plain),
        history=history_length(history, max_iter),
        ergodic=bool(ergodic),
        verbose=bool(verbose),
        backward=backward,
        backward_tol=backward_tol,
    )
    numbers = tau, sigma, tol, max_iter
    return run(make_job(describe(problem), options, numbers, init, (S, T), prepared))


def make_job(
    model: Model,
    options: Options,
    numbers: tuple[Any, Any, Any, Any],
    init: Any = None,
    proximal: tuple[Any, Any] = (None, None),
    prepared: Any = None,
) -> Job:
    """Check the arguments of a solve. `numbers` are tau, sigma, tol and max_iter."""
    tau, sigma, tol, max_iter = numbers
    if any(term is not None for term in proximal):
        if prepared is not None:
            raise ValueError("prepared holds its own S and T; give one or the other")
        options, sigma = dataclasses.replace(options, adapt=False), 1.0 if sigma is None else sigma
    return Job(
        model,
        Settings.of(model.dtype, options, tau, sigma, tol, max_iter),
        driver.warm_start(init, model),
        proximal_terms(model, *proximal),
        driver.plan_of(prepared, model, options.plain),
    )


def run(job: Job) -> Solution:
    solution, fault = driver.compiled_solve(job)
    fault.raise_if_visible()
    return solution


def prepare(problem: Problem, *, plain: bool = False) -> Prepared:
    """Do a problem's set-up once, for `solve(other_problem, prepared=...)`.

    The other problem may have new c, linear terms, prox parameters and start. Its matrices must be
    the same: success is always judged on its own data, but convexity is checked only here.
    """
    prepared, fault = driver.prepare(describe(problem), plain=bool(plain))
    fault.raise_if_visible()
    return prepared


def proximal_terms(model: Model, S: Any, T: Any) -> tuple[Any, Any]:
    """The user's S and T as operators; None where not given."""

    def bound(term: Any, size: int, name: str) -> Any:
        if term is None:
            return None
        described = _convert.describe_square(term, name)
        return _convert.bind(described, Space.array(size), model.dtype, name)

    return bound(S, model.u.size, "S"), bound(T, model.v.size, "T")
