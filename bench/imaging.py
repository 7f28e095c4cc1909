"""The imaging applications. The peers have no stopping test on the KKT residuals, so every solver
runs for the fewest of 10, 14, 20, 28, ... steps that bring its objective within the tolerance.
"""

import itertools
import os
import subprocess
import tempfile
import time
from pathlib import Path

import jax
import numpy as np
import scipy.ndimage

from examples import deblur, low_rank_sparse

from .report import Timing, comparison, timed

STEPS = [round(10 * 2 ** (k / 2)) for k in range(15)]


def _to_accuracy(run, error, tol):
    steps = next((steps for steps in STEPS if error(run(steps)) <= tol), STEPS[-1])
    timing = timed(lambda: run(steps), 2)
    return timing, error(timing.result)


def _first_accurate(pictures, seconds, error):
    errors = [error(picture) for picture in pictures]
    i = next((i for i, value in enumerate(errors) if value <= 1e-4), -1)
    return Timing(None, seconds[i], seconds[i]), errors[i]


def _in_one_run(run, error):
    pictures, seconds, count, started = [], [], itertools.count(1), time.perf_counter()

    def record(x):
        if next(count) in STEPS:
            pictures.append(x.copy())
            seconds.append(time.perf_counter() - started)

    run(STEPS[11], record)
    return _first_accurate(pictures, seconds, error)


def _with_scico(python, y, kernel, error):
    """SCICO needs an older JAX, and so an environment of its own."""
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "exchange.npz")
        np.savez(file, y=y, kernel=kernel, weight=deblur.WEIGHT, steps=STEPS[:11])
        subprocess.run([python, Path(__file__).with_name("scico_deblur.py"), file], check=True)
        with np.load(file) as saved:
            return _first_accurate(saved["pictures"], saved["seconds"], error)


def deblurring():
    import pylops
    import pyproximal

    _, y, kernel = deblur.photograph(512)
    response = np.fft.rfft2(np.roll(np.pad(kernel, (0, 512 - 9)), (-4, -4), (0, 1)))

    def gradient(x):
        return np.stack([np.roll(x, -1, axis) - x for axis in (0, 1)])

    def objective(x):
        x = np.clip(x, 0, 1).reshape(y.shape)
        misfit = scipy.ndimage.convolve(x, kernel, mode="wrap") - y
        return np.sum(misfit**2) / 2 + deblur.WEIGHT * np.linalg.norm(gradient(x), axis=0).sum()

    def blur(x, response):
        return np.fft.irfft2(np.fft.rfft2(x.reshape(y.shape)) * response).ravel()

    def divergence(p):
        return sum(
            np.roll(part, 1, axis) - part for axis, part in enumerate(p.reshape(2, *y.shape))
        ).ravel()

    def with_pyproximal(steps, record, scale=0.7, primal=4.0):
        """The scale of ∇ and the primal step are the best of a grid. With them, ‖K‖² ≤ 4."""
        K = pylops.VStack(
            [
                pylops.FunctionOperator(
                    lambda x: blur(x, response), lambda x: blur(x, response.conj()), y.size
                ),
                pylops.FunctionOperator(
                    lambda x: scale * gradient(x.reshape(y.shape)).ravel(),
                    lambda p: scale * divergence(p),
                    2 * y.size,
                    y.size,
                ),
            ]
        )
        g = pyproximal.VStack(
            [pyproximal.L2(b=y.ravel()), pyproximal.L21(2, deblur.WEIGHT / scale)],
            nn=[y.size, 2 * y.size],
        )
        solver = pyproximal.optimization.primaldual.PrimalDual
        return solver(
            pyproximal.Box(0, 1),
            g,
            K,
            y.ravel(),
            primal,
            0.99 / (4 * primal),
            niter=steps,
            callback=record,
        )

    def ours(steps):
        return deblur.deblur(y, kernel, tol=0, max_iter=steps).x

    def error(x):
        return objective(np.asarray(x)) / best - 1

    best = objective(ours(800))
    entries = {
        "madmm_jax": _to_accuracy(ours, error, 1e-4),
        "PyProximal": _in_one_run(with_pyproximal, error),
    }
    if python := os.environ.get("MADMM_SCICO_PYTHON"):
        entries["SCICO"] = _with_scico(python, y, kernel, error)
    comparison("Deblurring 512 by 512 pixels (error: of the objective)", entries)


def low_rank():
    import pylops
    import pyproximal

    Y, seen = low_rank_sparse.damaged_wall(200)
    a, b = low_rank_sparse.RANK_WEIGHT, low_rank_sparse.SPARSE_WEIGHT

    def objective(pair):
        L, S = np.reshape(jax.device_get(pair), (2, *Y.shape))
        return (
            a * np.linalg.norm(L, "nuc")
            + b * np.abs(S).sum()
            + np.sum((seen * (L + S - Y)) ** 2) / 2
        )

    def ours(steps):
        solution = low_rank_sparse.decompose(Y, seen, tol=0, max_iter=steps)
        return solution.u, solution.v

    def with_pyproximal(steps):
        f = pyproximal.L2(
            pylops.HStack([pylops.Diagonal(seen.ravel() * 1.0)] * 2), (seen * Y).ravel()
        )
        g = pyproximal.VStack([pyproximal.Nuclear(Y.shape, a), pyproximal.L1(b)], nn=[Y.size] * 2)
        solver = pyproximal.optimization.primal.ProximalGradient
        return solver(f, g, np.zeros(2 * Y.size), tau=0.5, niter=steps, acceleration="fista")

    best, runs = objective(ours(400)), {"madmm_jax": ours, "PyProximal": with_pyproximal}
    entries = {
        name: _to_accuracy(run, lambda pair: objective(pair) / best - 1, 1e-6)
        for name, run in runs.items()
    }
    comparison("Low rank plus sparse, 200 by 200 (error: of the objective)", entries)
