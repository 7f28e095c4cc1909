"""Cone programs: SDPLIB and CBLIB against SCS and Clarabel, and batches of CVXPY layers.

`MADMM_CONES` keeps the instances whose names match one of its patterns, as in "mcp*,truss2".
`MADMM_SECONDS` limits each solve of a peer, 60 by default. Ours runs with its default
settings, and counts as wrong if it takes over 60. `MADMM_CONE_PEERS` names peers.
"""

import csv
import fnmatch
import os
import sys
import time
from decimal import Decimal
from typing import NamedTuple

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

import madmm_jax as mj
from madmm_jax._api.cones import solve_cone
from madmm_jax._formats.files import read_cone_program
from madmm_jax.cvxpy import layer

from .problems import data
from .report import comparison, duration, table, timed

SECONDS = float(os.environ.get("MADMM_SECONDS", 60))
MEMBERS = int(os.environ.get("MADMM_MEMBERS", 256))
PEERS = os.environ.get("MADMM_CONE_PEERS", "SCS,Clarabel").split(",")
TOL = 1e-6
RIGHT = 2e-4  # the objective's relative error, unless the published value has fewer digits
VERDICTS = ("SOLVED", "INFEASIBLE", "UNBOUNDED")
CLARABEL_ORDER = 130  # of a matrix; one step on a larger dense one can outlast any limit


class Run(NamedTuple):
    status: str
    objective: float
    steps: int
    seconds: float
    first: float = 0.0


def _ours(program):
    timing = timed(lambda: solve_cone(None, program.q, program.A, program.b, program.cones), 1)
    result = timing.result
    status = mj.Status(int(result.status)).name
    return Run(status, float(result.objective), int(result.iterations), *timing[1:])


def _scs(program):
    import scs

    arrays = {"A": scipy.sparse.csc_matrix(program.A), "b": program.b, "c": program.q}
    options = {"eps_abs": TOL, "eps_rel": TOL, "time_limit_secs": SECONDS, "max_iters": 10**8}
    started = time.perf_counter()
    info = scs.solve(arrays, program.cones, verbose=False, **options)["info"]
    status = {1: "SOLVED", -1: "UNBOUNDED", -2: "INFEASIBLE"}.get(info["status_val"], "unsolved")
    return Run(status, info["pobj"], info["iter"], time.perf_counter() - started)


def _clarabel(program):
    import clarabel

    cones = program.cones
    if max(cones["s"], default=0) > CLARABEL_ORDER:
        return Run("not run", np.nan, 0, np.inf)
    parts = [clarabel.ZeroConeT(cones["z"]), clarabel.NonnegativeConeT(cones["l"])]
    parts += map(clarabel.SecondOrderConeT, cones["q"])
    parts += map(clarabel.PSDTriangleConeT, cones["s"])
    parts += [clarabel.ExponentialConeT()] * cones["ep"]
    parts += map(clarabel.PowerConeT, cones["p"])
    # It packs a lower triangle by rows, where SCS goes by columns.
    order, start = np.arange(len(program.b)), cones["z"] + cones["l"] + sum(cones["q"])
    for size in cones["s"]:
        by_rows = np.lexsort(np.triu_indices(size))
        order[start : start + len(by_rows)] = start + by_rows
        start += len(by_rows)
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.time_limit = False, SECONDS
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = TOL
    P, A = scipy.sparse.csc_matrix(2 * program.q.shape), scipy.sparse.csc_matrix(program.A[order])
    started = time.perf_counter()
    result = clarabel.DefaultSolver(P, program.q, A, program.b[order], parts, settings).solve()
    names = {"Solved": "SOLVED", "PrimalInfeasible": "INFEASIBLE", "DualInfeasible": "UNBOUNDED"}
    status = names.get(str(result.status), "unsolved")
    return Run(status, result.obj_val, result.iterations, time.perf_counter() - started)


SOLVERS = {"madmm_jax": _ours, "SCS": _scs, "Clarabel": _clarabel}
SOLVERS = {name: SOLVERS[name] for name in ("madmm_jax", *filter(None, PEERS))}


def _grade(run, program, published):
    if run.status not in VERDICTS or run.seconds > 60:
        return "unsolved"
    if published in VERDICTS or run.status != "SOLVED":
        return "right" if run.status == published else "false"
    error = abs(program.sense * (run.objective + program.constant) - float(published))
    last_digit = 10.0 ** Decimal(published).as_tuple().exponent
    return "right" if error <= max(RIGHT * abs(float(published)), last_digit / 2) else "false"


def _set(folder, title):
    patterns, rows, right = os.environ.get("MADMM_CONES", "*").split(","), [], {}
    false = dict.fromkeys(SOLVERS, 0)
    with open(data(folder) / "optimal.csv", encoding="utf-8") as listing:
        published = {row["file"]: row["objective"] for row in csv.DictReader(listing)}
    for file, optimum in published.items():
        name = file.partition(".")[0]
        if not any(fnmatch.fnmatch(name, pattern) for pattern in patterns):
            continue
        program, row = read_cone_program(data(folder) / file), {"instance": name}
        for solver, solve in SOLVERS.items():
            run = solve(program)
            grade = _grade(run, program, optimum)
            false[solver] += grade == "false"
            row[solver] = f"{grade} ({run.status})"
            if grade == "right":
                right.setdefault(solver, {})[name] = run.seconds
                row[solver] = f"{duration(run.seconds)}, {run.steps} steps"
            if run.first:
                row["first call"] = duration(run.first)
        rows.append(row)
        print(*row.values(), sep="; ", file=sys.stderr)
        jax.clear_caches()

    def over_ours(solver):
        ours, theirs = right.get("madmm_jax", {}), right.get(solver, {})
        logs = [np.log(theirs[name] / ours[name]) for name in ours if name in theirs]
        return f"{np.exp(np.mean(logs)):.3g} on {len(logs)}" if logs else ""

    print(f"### {title}\n")
    table(rows)
    table(
        [
            {
                "solver": solver,
                "right": f"{len(right.get(solver, {}))} of {len(rows)}",
                "false": false[solver],
                "time over ours, geometric mean": over_ours(solver),
            }
            for solver in SOLVERS
        ]
    )


def sdplib():
    _set("sdplib", "SDPLIB")


def cblib():
    _set("cblib", "CBLIB")


def _batch(title, problem, parameter, variable, values):
    """The gradient of a weighted sum of each member's solution."""
    from cvxpylayers.jax import CvxpyLayer

    weights = np.random.default_rng(1).normal(size=values.shape)
    ours = jax.vmap(layer(problem, [parameter], [variable], tol=TOL))
    gradients = {"madmm_jax": jax.jit(jax.grad(lambda v: jnp.vdot(weights, ours(v).x[0])))}
    diffcp = CvxpyLayer(problem, [parameter], [variable], solver_args={"eps": TOL, "mode": "dense"})
    gradients["cvxpylayers on diffcp"] = jax.grad(lambda v: jnp.vdot(weights, diffcp(v)[0]))
    values = jnp.asarray(values)
    timings = {name: timed(lambda f=f: f(values), 5) for name, f in gradients.items()}
    try:
        moreau = CvxpyLayer(problem, [parameter], [variable], solver="MOREAU")
        gradient = jax.jit(jax.grad(lambda v: jnp.vdot(weights, moreau(v)[0])))
        timings["cvxpylayers on Moreau"] = timed(lambda: gradient(values), 5)
    except Exception as error:  # native code, with errors of its own
        print(f"Moreau did not run: {error}\n")

    def reference(member):
        """The Jacobian of these models is symmetric, so one central difference gives it."""
        ends = []
        for step in (1e-4, -1e-4):
            parameter.value = np.asarray(values[member]) + step * weights[member]
            problem.solve(solver="SCS", eps=1e-11, warm_start=False)
            ends.append(variable.value)
        return (ends[0] - ends[1]) / 2e-4

    expected = np.array([reference(member) for member in range(min(len(values), 9))])

    def error(found):
        misses = np.linalg.norm(found[: len(expected)] - expected, axis=1)
        return np.median(misses / np.linalg.norm(expected, axis=1))

    comparison(title, {name: (timing, error(timing.result)) for name, timing in timings.items()})


def portfolio():
    random, size = np.random.default_rng(0), 30
    factors = random.normal(size=(size, 5)) * 0.1
    root = np.linalg.cholesky(factors @ factors.T + np.diag(random.uniform(0.01, 0.05, size))).T
    w, returns = cp.Variable(size), cp.Parameter(size)
    constraints = [cp.sum(w) == 1, w >= 0, cp.norm(root @ w) <= 0.08]
    problem = cp.Problem(cp.Maximize(returns @ w), constraints)
    title = f"Gradients of {MEMBERS} portfolios of {size} assets, with a limit on risk"
    _batch(title, problem, returns, w, 0.05 + 0.05 * random.normal(size=(MEMBERS, size)))


def entropy():
    random, size = np.random.default_rng(0), 20
    p, scores = cp.Variable(size), cp.Parameter(size)
    problem = cp.Problem(cp.Maximize(scores @ p + cp.sum(cp.entr(p))), [cp.sum(p) == 1, p <= 0.15])
    title = f"Gradients of {MEMBERS} capped softmax layers of {size} entries"
    _batch(title, problem, scores, p, random.normal(size=(MEMBERS, size)))


CASES = [sdplib, cblib, portfolio, entropy]
