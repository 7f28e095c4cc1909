"""Life inside a JAX program: a sweep along a path, fresh closures, and time limits."""

import functools
import time
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import madmm_jax as mj
from madmm_jax import prox, smooth

from .report import duration, table, timed_in_turns
from .splits import design

_PATHS = (0, 1e-2), (0, 1e-3), (0.5, 1e-3), (0.7, 5e-3), (0.9, 1e-3), (0.99, 1e-3)
"""The correlation of neighbouring features, and the least weight over the greatest."""
_TOLERANCES = 10.0 ** -np.arange(1, 10, 0.5)


def _path(correlation, least, accuracy):
    """Each side gets the largest tolerance that reaches the accuracy; ours also its default."""
    from sklearn.linear_model import lasso_path

    X, y = design(2000, 1000, correlation)
    weights = np.abs(X.T @ y).max() * np.geomspace(1, least, 100)

    def ours(tol=None):
        def fit(weight):
            return mj.minimize(
                smooth.least_squares(X, y), np.zeros(1000), [prox.l1(weight)], tol=tol
            )

        return mj.sweep(fit, params={"weight": weights}).x

    def theirs(tol):
        return lasso_path(X, y, alphas=weights / len(y), tol=tol, max_iter=10**5)[1].T

    def objectives(W):
        W = np.asarray(W, float)
        return ((W @ X.T - y) ** 2).sum(1) / 2 + weights * np.abs(W).sum(1)

    started = time.perf_counter()
    found = objectives(ours())
    first, best = time.perf_counter() - started, np.minimum(found, objectives(theirs(1e-10)))

    def error(W):
        return np.max(objectives(W) / best - 1)

    def loosest(solve):
        return functools.partial(solve, next(x for x in _TOLERANCES if error(solve(x)) <= accuracy))

    runs = {"ours": loosest(ours), "by default": ours, "scikit-learn": loosest(theirs)}
    timings = timed_in_turns(list(runs.values()), repeats=15, budget=15.0, pause=0.15)
    row = {"correlation": correlation, "least weight": least}
    row |= {
        name: f"{duration(x.seconds)} ({error(x.result):.0e})"
        for name, x in zip(runs, timings, strict=True)
    }
    return row | {
        "over ours": f"{timings[2].seconds / timings[0].seconds:.2f}",
        "over the default": f"{timings[2].seconds / timings[1].seconds:.2f}",
        "first call": duration(first),
    }


def lasso_paths():
    for x64, accuracy in ((False, 1e-4), (True, 1e-6)):
        print(f"### A lasso path of 100 weights, 2000 by 1000, in float{64 if x64 else 32}\n")
        with jax.enable_x64(x64):
            table([_path(*path, accuracy) for path in _PATHS])


def _with_vjp(shift):
    square = jax.custom_vjp(lambda r: (r - shift) ** 2)
    square.defvjp(lambda r: (square(r), r), lambda r, g: (2 * (r - shift) * g,))
    return lambda x: square(x).sum()


def _with_scan(shift):
    return lambda x: jax.lax.scan(lambda total, z: (total + (z - shift) ** 2, None), 0.0, x)[0]


_LOSSES = {
    "custom_vjp": _with_vjp,
    "a fresh jit": lambda shift: jax.jit(lambda x: jnp.sum((x - np.full(3, shift)) ** 2)),
    "a float in scan": _with_scan,
    "a float in checkpoint": lambda shift: jax.checkpoint(lambda x: jnp.sum((x - shift) ** 2)),
}


def _held():
    """Megabytes and mappings, on Linux."""
    pages = int(Path("/proc/self/statm").read_text().split()[1])
    return np.array([pages * 4096 / 1e6, Path("/proc/self/maps").read_bytes().count(b"\n")])


def closures():
    events, rows = [], []
    jax.monitoring.register_event_duration_secs_listener(lambda name, *_, **__: events.append(name))
    for name, loss in _LOSSES.items():
        for i, shift in enumerate(np.linspace(1.5, 10, 1000).tolist()):
            with jax.enable_x64(False):
                x = mj.minimize(loss(shift), np.zeros(3), [prox.l1(0.5)]).x
            np.testing.assert_allclose(np.asarray(x), shift - 0.25, rtol=1e-3)
            if i == 0:
                before, started, compilations = _held(), time.perf_counter(), 0
            else:
                compilations += sum(x.endswith("backend_compile_duration") for x in events)
            events.clear()
        each, (megabytes, mappings) = (time.perf_counter() - started) / 999, _held() - before
        rows.append(
            {
                "loss": name,
                "each": duration(each),
                "compilations": compilations,
                "more MB": f"{megabytes:.1f}",
                "more mappings": int(mappings),
            }
        )
    print("### 999 solves with fresh closures, after the first\n")
    table(rows)


def time_limits():
    random = np.random.default_rng(0)
    image, (X, y) = random.normal(size=(512, 512)), design(3000, 1500, 0.9)
    variation = prox.group_lasso(1.0, axis=0), mj.operators.difference(image.shape)
    problems = {
        "a QP of order 10": (smooth.least_squares(X[:20, :10], y[:20]), y[:10], [prox.box(0, 1)]),
        "a lasso, 3000 by 1500": (smooth.least_squares(X, y), np.zeros(1500), [prox.l1(1.0)]),
        "TV denoising, 512 by 512": (smooth.least_squares(None, image), image, [variation]),
    }
    rows = []
    for name, problem in problems.items():
        rows.append({"problem": name})
        for limit in (6.0, *2 * (0.2, 1.0, 3.0)):  # the last three find every phase compiled
            started = time.perf_counter()
            with jax.enable_x64(False):
                mj.minimize(*problem, tol=0, max_iter=10**9, time_limit=limit).x.block_until_ready()
            rows[-1][f"{limit} s"] = duration(time.perf_counter() - started)
        del rows[-1]["6.0 s"]
    print("### The time that a limit gives\n")
    table(rows)


CASES = [lasso_paths, closures, time_limits]
