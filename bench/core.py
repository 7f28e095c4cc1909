"""Single solves of general problems."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np

import madmm_jax as mj

from .problems import problem_2, through_cvxpy
from .report import comparison, duration, table, timed


def coupled():
    problem, (Q, A, B, c) = problem_2(1000)
    ours = timed(lambda: mj.solve(problem), 15)
    best = float(mj.solve(problem, tol=1e-11).objective)
    C, lower, upper = np.hstack([A, B]), np.repeat([-1, 0], 500), np.repeat([1, np.inf], 500)

    def error(w):
        """The larger of the relative infeasibility and the relative error of the objective."""
        w = np.clip(w, lower, upper)
        objective = w @ Q @ w / 2 + max(np.linalg.norm(w) - 1, 0) ** 2 / 2
        return max(np.abs(C @ w - c).max() / (1 + np.abs(c).max()), abs(objective / best - 1))

    w, nearest = cp.Variable(1000), cp.Variable(1000)
    objective = cp.quad_form(w, cp.psd_wrap(Q)) / 2 + cp.sum_squares(w - nearest) / 2
    model = cp.Problem(
        cp.Minimize(objective), [C @ w == c, cp.norm(nearest) <= 1, w >= lower, w[:500] <= 1]
    )
    entries = {"madmm_jax": (ours, error(np.append(ours.result.u, ours.result.v)))}
    for solver in ("SCS", "CLARABEL"):
        entries[solver] = through_cvxpy(model, solver), error(w.value)
    comparison("Problem (2), n = 1000, m = 250", entries)


def logistic():
    random = np.random.default_rng(0)
    X, truth = random.normal(size=(2000, 500)), random.normal(size=500) * (random.random(500) < 0.1)
    y, weight = np.sign(X @ truth + random.normal(size=2000)), 0.01
    problem = jax.device_put(
        mj.Problem(phi=mj.smooth.logistic(X, y), p=mj.prox.l1(weight), A=np.ones(500))
    )
    ours, best = timed(lambda: mj.solve(problem), 15), float(mj.solve(problem, tol=1e-11).objective)

    def error(b):
        return max(
            abs(b.sum()),
            abs((np.logaddexp(0, -y * (X @ b)).mean() + weight * np.abs(b).sum()) / best - 1),
        )

    b = cp.Variable(500)
    objective = cp.mean(cp.logistic(-cp.multiply(y, X @ b))) + weight * cp.norm1(b)
    peer = through_cvxpy(cp.Problem(cp.Minimize(objective), [cp.sum(b) == 0]), "CLARABEL")
    entries = {
        "madmm_jax": (ours, error(np.asarray(ours.result.u))),
        "CLARABEL": (peer, error(b.value)),
    }
    comparison("L1 logistic regression that sums to zero, 2000 by 500", entries)


def _time_per_step(run, few, many):
    """The difference of two runs, which leaves out the set-up."""
    return (timed(lambda: run(many)).seconds - timed(lambda: run(few)).seconds) / (many - few)


def plain_step():
    problem, (Q, A, B, _) = problem_2(2000)
    matrices = jax.device_put((Q, Q[1000:, :1000].copy(), A, B))

    @jax.jit
    def products(matrices, steps):
        Q, Q21, A, B = matrices

        def step(_, state):
            g = Q @ state[0]
            u = g[:1000] + state[1] @ A
            v = g[1000:] + Q21 @ u + (A @ u) @ B
            return jnp.tanh(jnp.concatenate([u, v])), B @ v

        return jax.lax.fori_loop(0, steps, step, (jnp.ones(2000), jnp.ones(500)))

    prepared = mj.prepare(problem, plain=True)
    ours = _time_per_step(
        lambda k: mj.solve(problem, plain=True, tol=0, max_iter=k, prepared=prepared), 20, 420
    )
    bare = _time_per_step(lambda k: products(matrices, k), 20, 420)
    print("### One plain step, n = 2000\n")
    table(
        [
            {
                "step": duration(ours),
                "its six products": duration(bare),
                "ratio": f"{ours / bare:.2f}",
            }
        ]
    )


def matrix_free():
    rows = []
    for size in (10**5, 10**6):
        target = np.sin(np.arange(size) / 50) + np.random.default_rng(0).normal(size=size) / 4
        problem = mj.Problem(
            phi=mj.smooth.on(mj.smooth.huber(None, target), "u"),
            p=mj.prox.box(-1, 1),
            q=mj.prox.l1(0.5),
            A=jnp.diff,
            B=-1.0,
            u0=np.zeros(size),
        )
        problem = jax.device_put(problem)
        solve = (
            jax.jit(lambda problem, k: mj.solve(problem, tol=0, max_iter=k))
            .lower(problem, 1)
            .compile()
        )
        seconds = _time_per_step(lambda k, problem=problem, solve=solve: solve(problem, k), 10, 50)
        rows.append((size, seconds, solve.memory_analysis().temp_size_in_bytes))
    print("### Matrix-free denoising, default settings\n")
    growth = {
        "n": "ratio",
        "step": f"{rows[1][1] / rows[0][1]:.1f}",
        "memory": f"{rows[1][2] / rows[0][2]:.1f}",
    }
    table(
        [{"n": n, "step": duration(t), "memory": f"{memory / 1e6:.0f} MB"} for n, t, memory in rows]
        + [growth]
    )


def first_call():
    """The README's example in a new process, with and without JAX's compilation cache."""
    example = (
        (Path(__file__).parents[1] / "README.md")
        .read_text()
        .split("```python\n")[1]
        .split("```")[0]
    )
    code = f"import madmm_jax, time\nt = time.time()\n{example}\nprint(time.time() - t)"
    with tempfile.TemporaryDirectory() as cache:
        environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": cache}
        printed = [
            subprocess.check_output([sys.executable, "-c", code], env=environment) for _ in range(2)
        ]
    cold, cached = (duration(float(text.split()[-1])) for text in printed)
    print("### The README's example in a new process\n")
    table([{"first time": cold, "with the compilation cache": cached}])


CASES = [coupled, logistic, plain_step, matrix_free, first_call]
