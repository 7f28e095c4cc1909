"""Sweeps and batches."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp

import madmm_jax as mj

from . import families, judge, peers
from .problems import dense_qps, problem_2
from .report import comparison, duration, table, timed, timed_in_turns


def grid():
    problem, taus, sigmas = problem_2(1000)[0], np.linspace(0.6, 1.618, 8), np.geomspace(0.1, 30, 8)
    swept = timed(lambda: mj.sweep(problem, tau=taus, sigma=sigmas, plain=True, progress=False), 3)
    loop = timed(
        lambda: [mj.solve(problem, tau=t, sigma=s, plain=True) for t in taus for s in sigmas], 1
    )

    def error(*solutions):
        return max(max(np.max(s.primal_residual), np.max(s.dual_residual)) for s in solutions)

    entries = {
        "sweep": (swept, error(swept.result)),
        "a loop over solve": (loop, error(*loop.result)),
    }
    comparison("8 τ by 8 σ, plain, problem (2) at n = 1000", entries)


def solve_one(P, q, A, u):
    solution = mj.solve_qp(P, q, A, None, u)
    return solution.x, solution.y


_shared = jax.jit(jax.vmap(solve_one, (None, 0, None, 0)))


def shared_qps():
    P, q, A, u = batch = dense_qps(256)
    l, on_device = np.full(100, -np.inf), jax.device_put(batch)

    def error(xs, ys):
        return max(judge.qp_errors(P, q[i], A, l, u[i], xs[i], ys[i]).max() for i in range(256))

    def daqp():
        return tuple(zip(*(solve() for solve in daqp_calls), strict=True))

    def osqp():
        solver, results = peers.osqp_solver(*sparse[:1], q[0], sparse[1], l, u[0], 1e-6), []
        for i in range(256):
            solver.update(q=q[i], u=u[i])
            result = solver.solve(raise_error=False)
            results.append((result.x.copy(), result.y.copy()))
        return tuple(zip(*results, strict=True))

    def qpax(P, q, A, u):
        return peers.qpax_kernel(P, q, np.zeros((0, 100)), np.zeros(0), A, u, 1e-6)[::2]

    daqp_calls = [peers.daqp(P, q[i], A, l, u[i], 1e-6) for i in range(256)]
    sparse = peers.upper_csc(P), sp.csc_matrix(A)
    batched_qpax = jax.jit(jax.vmap(qpax, (None, 0, None, 0)))
    moreau = jax.jit(jax.vmap(peers.moreau_kernel(100, 100, 1e-6), (None, 0, None, 0)))
    runs = {
        "madmm_jax": lambda: _shared(*on_device),
        "DAQP in a loop": daqp,
        "OSQP with updates": osqp,
        "Moreau": lambda: moreau(*on_device),
    }
    timings = {
        name: timed(run)
        for name, run in (runs | {"qpax": lambda: batched_qpax(*on_device)}).items()
    }
    entries = {
        name: (timing, error(*jax.device_get(timing.result))) for name, timing in timings.items()
    }
    comparison("256 dense QPs, n = 100, 100 inequalities, P and A shared", entries)


def small_qps():
    def qpax(P, q, A, h):
        return peers.qpax_kernel(P, q, np.zeros((0, 12)), np.zeros(0), A, h, 1e-6)[::2]

    kernels = {"madmm_jax": solve_one, "qpax": qpax, "Moreau": peers.moreau_kernel(12, 24, 1e-6)}
    batched = {name: jax.jit(jax.vmap(kernel)) for name, kernel in kernels.items()}
    for seed in range(3):
        batch = families.small_qps(seed)
        on_device = jax.device_put(batch)
        qps = [(P, q, A, np.full(24, -np.inf), h) for P, q, A, h in zip(*batch, strict=True)]
        calls = [peers.daqp(*qp, 1e-6) for qp in qps]
        runs = {name: functools.partial(f, *on_device) for name, f in batched.items()}
        runs["DAQP in a loop"] = lambda c=calls: tuple(zip(*(call() for call in c), strict=True))
        timings = dict(zip(runs, timed_in_turns(list(runs.values())), strict=True))

        def error(result, qps=qps):
            answers = zip(qps, *jax.device_get(result), strict=True)
            return max(judge.qp_errors(*qp, x, y).max() for qp, x, y in answers)

        entries = {name: (timing, error(timing.result)) for name, timing in timings.items()}
        comparison(f"1024 QPs of order 12 with their own matrices, seed {seed}", entries)


def _hard_row(kind, seed, solvers):
    batch = families.hard_small_qps(kind, seed)
    on_device, qps = jax.device_put(batch), list(zip(*batch, strict=True))
    calls = [peers.daqp(*qp, 1e-6) for qp in qps]
    runs = {name: functools.partial(solve, *on_device) for name, solve in solvers.items()}
    runs["DAQP in a loop"] = lambda: tuple(zip(*(call() for call in calls), strict=True))
    row = {"kind": kind, "seed": seed}
    for name, timing in zip(runs, timed_in_turns(list(runs.values())), strict=True):
        answers = zip(qps, *jax.device_get(timing.result), strict=True)
        right = sum(judge.qp_errors(*qp, x, y).max() <= 1e-6 for qp, x, y in answers)
        row[name] = f"{right}, {duration(timing.seconds)}"
    return row


def hard_small_qps():
    @jax.jit
    @jax.vmap
    def ours(*qp):
        solution = mj.solve_qp(*qp)
        return solution.x, solution.y

    def qpax(equalities, P, q, A, l, u):
        (E, G), (b, h) = (jnp.split(part, [equalities]) for part in (A, u))
        x, *multipliers = peers.qpax_kernel(P, q, E, b, G, h, 1e-6)
        return x, jnp.concatenate(multipliers)

    rows = []
    for kind, equalities in {"conditioned": 0, "equalities": 4, "lp": 0}.items():
        peer = jax.jit(jax.vmap(functools.partial(qpax, equalities)))
        rows += [_hard_row(kind, seed, {"madmm_jax": ours, "qpax": peer}) for seed in range(3)]
    print("### 1024 harder QPs of order 12: the number solved, and the time\n")
    table(rows)


def growth():
    rows = []
    for count in (256, 2560):
        batch = jax.device_put(dense_qps(count))
        solve = _shared.lower(*batch).compile()
        seconds = timed(lambda solve=solve, batch=batch: solve(*batch)).seconds
        rows.append((count, seconds, solve.memory_analysis().temp_size_in_bytes))
    print("### Ten times as many of those QPs\n")
    ratio = {
        "QPs": "ratio",
        "time": f"{rows[1][1] / rows[0][1]:.1f}",
        "memory": f"{rows[1][2] / rows[0][2]:.1f}",
    }
    table(
        [
            {"QPs": n, "time": duration(t), "memory": f"{memory / 1e6:.0f} MB"}
            for n, t, memory in rows
        ]
        + [ratio]
    )


def no_hang():
    """The batch on which jaxlib 0.10 can deadlock, forward and backward, 20 times."""
    batch = jax.device_put(dense_qps(256, shared=False, n=225, m=25))
    gradient = jax.jit(jax.grad(lambda batch: (jax.vmap(solve_one)(*batch)[0] ** 2).sum()))
    timing = timed(lambda: gradient(batch), 19, np.inf)
    finite = all(np.isfinite(part).all() for part in timing.result)
    print("### 256 QPs of order 225 with their own matrices, forward and backward\n")
    table([{"runs finished": 20, "each": duration(timing.seconds), "gradients finite": finite}])


CASES = [grid, shared_qps, small_qps, hard_small_qps, growth, no_hang]
