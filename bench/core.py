"""What one step costs."""

import jax
import jax.numpy as jnp
import numpy as np

import madmm_jax as mj

from .problems import problem_2
from .report import duration, table, timed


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


CASES = [plain_step, matrix_free]
