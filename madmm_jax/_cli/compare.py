"""Run the paper's method beside the ones that it is compared with."""

import dataclasses
import functools
import runpy
import time
from collections.abc import Callable
from pathlib import Path

import jax
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from .. import baselines
from .._api.solve import solve
from .._formats.text import InputError, require
from .._model.problem import Problem
from .._model.solution import Solution, Status
from .._tools.aliases import FunctionLike
from ..smooth._base import Blocks, Term, TermWrapper, as_term
from .config import Solver, unknown
from .output import print_table, save_plot, write_csv

_METHODS: dict[str, tuple[str, FunctionLike]] = {
    "alm": ("ALM", baselines.alm),
    "admm": ("classic ADMM", baselines.admm),
    "three_block_admm": ("3-block ADMM", baselines.three_block_admm),
    "hong": ("Hong et al., step 0.1", baselines.hong),
    "plain": ("ours, tau = 1", functools.partial(solve, plain=True, tau=1.0)),
    "long_step": ("ours, tau = 1.618", functools.partial(solve, plain=True, tau=1.618)),
    "default": ("ours, default", lambda problem, sigma, **settings: solve(problem, **settings)),
}


@dataclasses.dataclass
class Comparison:
    methods: list[str] = dataclasses.field(default_factory=lambda: list(_METHODS))
    scripts: dict[str, str] = dataclasses.field(default_factory=dict)
    """Further methods: a label, and a Python file that defines `solve` like a baseline."""
    against: str = "steps"
    """The plot's horizontal axis."""


_AXES = ["steps", "gradient calls"]


_calls: list[None] = []


class _Counted(TermWrapper):
    """A term that counts the evaluations of its gradient that really run."""

    def bind(self, blocks: Blocks, dtype: DTypeLike) -> Term:
        return _Counted(self.inner.bind(blocks, dtype))

    def gradient(self, w: Array) -> Array:
        # The result depends on the callback, so both go wherever XLA drops the gradient.
        one = jax.pure_callback(_count, jax.ShapeDtypeStruct((), bool), w[0] > 0)
        return self.inner.gradient(w) * one


def _count(_: object) -> bool:
    _calls.append(None)
    return True


def _gradient_calls(run: Callable[[], Solution]) -> int:
    _calls.clear()
    jax.block_until_ready(run())
    return len(_calls)


def _calls_by_step(run: Callable[..., Solution], steps: int, total: int) -> np.ndarray:
    """Counted in runs cut short after 1, 2, 4, ... steps, and interpolated between those."""
    limits = [2**power for power in range(steps.bit_length()) if 2**power < steps]
    counts = [_gradient_calls(functools.partial(run, max_iter=limit)) for limit in limits]
    return np.interp(np.arange(1, steps + 1), [*limits, steps], [*counts, total])


def _methods(comparison: Comparison, folder: Path) -> dict[str, FunctionLike]:
    for name in comparison.methods:
        if name not in _METHODS:
            raise unknown("[compare] method", name, list(_METHODS))
    methods = dict(_METHODS[name] for name in comparison.methods)
    for label, script in comparison.scripts.items():
        path = folder / script
        found = runpy.run_path(str(path)).get("solve") if path.is_file() else None
        if not callable(found):
            raise InputError(f"[compare] scripts: {path} must exist and define solve")
        methods[label] = found
    if not methods:
        raise InputError("[compare] methods is empty")
    return methods


def compare(
    problem: Problem, solver: Solver, comparison: Comparison, folder: Path, stem: Path
) -> bool:
    if solver.tau is not None or solver.plain:
        raise InputError(
            "[solver] tau and plain do not apply to [compare]: each method has its own"
        )
    if solver.time_limit is not None:
        raise InputError("a time limit does not apply to [compare]; use max_iter")
    if comparison.against not in _AXES:
        raise unknown("[compare] against", comparison.against, _AXES)
    plot = require("madmm_jax.plot", "plot")
    problem = jax.device_put(problem)
    counted = dataclasses.replace(problem, phi=_Counted(as_term(problem.phi, "phi")))
    rows, histories, work = [], {}, {}
    for label, method in _methods(comparison, folder).items():
        limits = {"tol": solver.tol, "max_iter": solver.max_iter}
        run = functools.partial(method, sigma=solver.sigma, **limits)
        # Three runs, since recording residuals costs gradients and counting them costs time.
        histories[label] = run(problem, history=True)
        calls, seconds = _gradient_calls(functools.partial(run, counted)), []
        if comparison.against == "gradient calls":
            steps = int(histories[label].iterations)
            work[label] = _calls_by_step(functools.partial(run, counted), steps, calls)
        for _ in range(4):
            started = time.perf_counter()
            solution = jax.block_until_ready(run(problem))
            seconds.append(time.perf_counter() - started)
        rows.append(
            {
                "method": label,
                "status": Status(int(solution.status)).name,
                "iterations": int(solution.iterations),
                "gradient calls": calls,
                "time (ms)": round(1e3 * min(seconds), 1),
                "objective": f"{float(solution.objective):.8g}",
            }
        )
    print_table(rows)
    write_csv(rows, stem)
    if work:
        ax = plot.convergence(histories, work=work)
        ax.set(xlabel="calls of the gradient of φ", xscale="log")
    else:
        ax = plot.convergence(histories, slope=True)
    save_plot(ax, stem)
    return any(row["status"] == Status.SOLVED.name for row in rows)
