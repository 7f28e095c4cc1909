"""Data and problems that several suites use."""

import os
from pathlib import Path

import cvxpy as cp
import jax
import numpy as np

from madmm_jax._cli.problems import Random

from .report import Timing


def data(*parts):
    folder = Path(os.environ.get("MADMM_DATA", Path(__file__).parents[2] / "shared" / "data"))
    if not folder.is_dir():
        raise FileNotFoundError("the public data sets are absent: point MADMM_DATA at them")
    return folder.joinpath(*parts)


def problem_2(n):
    """The problem, on the device, and its Q, A, B and c."""
    description = Random(n=n, m=n // 4)
    return jax.device_put(description.build().problem), description.data()


def dense_qps(count, shared=True, n=100, m=100):
    """P, q, A and u of strictly convex QPs with `A x <= u`, about half of them active."""
    random, lead = np.random.default_rng(0), () if shared else (count,)
    factor, A = random.normal(size=(*lead, n, n)), random.normal(size=(*lead, m, n))
    P = factor @ factor.swapaxes(-1, -2) / n + 0.1 * np.eye(n)
    u = (A @ random.normal(size=(count, n, 1)))[..., 0] + random.random((count, m))
    return P, random.normal(size=(count, n)), A, u


def through_cvxpy(problem, solver, tol=1e-6):
    """The solver's own time, with its set-up and without CVXPY's."""
    options = {
        "CLARABEL": {"tol_feas": tol, "tol_gap_abs": tol, "tol_gap_rel": tol},
        "SCS": {"eps_abs": tol, "eps_rel": tol},
        "OSQP": {"eps_abs": tol, "eps_rel": tol, "max_iter": 10**6},
    }
    problem.solve(solver=getattr(cp, solver), warm_start=False, **options[solver])
    seconds = problem.solver_stats.solve_time + (problem.solver_stats.setup_time or 0)
    return Timing(problem.value, seconds, seconds)
