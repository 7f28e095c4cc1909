"""Each side runs in a process of its own, in JAX's default float32, so that its memory shows.

The loop is stopped from outside, at no cost to it, once its objective is within 1e-5 and its
constraints within 1e-4. The tool gets the least effort that reaches 1e-4, or our error if larger.
"""

import itertools
import multiprocessing
import os
import re
import time
import warnings
from pathlib import Path

import numpy as np

from ..report import duration, table, timed
from .jobs import JOBS, Denoising, Tomography
from .loops import LOOPS
from .tools import TOOLS

PATIENCE = 40  # seconds for one run of a tool
NAMES = os.environ.get("MADMM_JOBS", "")  # a pattern for the names of their classes
PICTURE = Path(os.environ.get("MADMM_PICTURE", "convergence.png"))


def _apart(function, *arguments):
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply(function, arguments)


def _megabytes():
    """This process's peak. `getrusage` would include its parent's."""
    return int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0]) / 1024


def _ours(kind, *arguments):
    job = kind(*arguments)
    timing = timed(job.ours, 5, 6)
    assert np.all(timing.result.success), job.title
    steps, error = np.max(timing.result.iterations), max(job.errors(timing.result.x))
    return timing._replace(result=int(steps)), error, _megabytes()


def _course(job, points):
    """The time and the errors at each point."""
    seconds = 0.0
    while True:
        started = time.perf_counter()
        x = next(points)
        seconds += time.perf_counter() - started
        yield seconds, *job.errors(x)


def _loop(kind):
    job, times = kind(), []
    next(LOOPS[kind](job))  # compiles
    while len(times) < 3 and sum(times) < 6:
        course = _course(job, LOOPS[kind](job))
        times.append(
            next(t for t, error, violation in course if error <= 1e-5 and violation <= 1e-4)
        )
    return np.median(times), _megabytes()


def _efforts(kind):
    """The tool's time and error, at each effort."""
    warnings.simplefilter("ignore")
    job, tool = kind(), TOOLS[kind][1]
    tool(job, 0)  # imports
    for effort in itertools.count():
        started = time.perf_counter()
        x = tool(job, effort)
        yield time.perf_counter() - started, max(job.errors(x))


def _tool(kind, accuracy):
    return next((t, error) for t, error in _efforts(kind) if error <= accuracy or t > PATIENCE)


def race():
    rows, ratios = [], []
    for kind in (kind for kind in JOBS if re.match(NAMES, kind.__name__)):
        (ours, error, memory), (loop, least) = _apart(_ours, kind), _apart(_loop, kind)
        accuracy = max(error, 1e-4)
        tool, reached = _apart(_tool, kind, accuracy)
        ratios.append(loop / ours.seconds)
        row = {"job": kind.title, "ours": duration(ours.seconds), "steps": ours.result}
        row |= {"error": f"{error:.0e}", "first call": duration(ours.first)}
        row |= {"loop": f"{ratios[-1]:.2g}×", "memory over the loop's": f"{memory / least:.1f}"}
        missed = "" if reached <= accuracy else f", and only at {reached:.0e}"
        rows.append(row | {"tool": f"{TOOLS[kind][0]} {tool / ours.seconds:.2g}×{missed}"})
    print(f"### Large problems: the loops take {np.exp(np.mean(np.log(ratios))):.2f} of our time\n")
    table(rows)


def _ten_loop_steps(order):
    points = LOOPS[Denoising](Denoising(order))
    return timed(lambda: next(points), 9).seconds


def scaling():
    rows = []
    for order in (512, 1600):
        ours, _, memory = _apart(_ours, Denoising, order)
        row = {"order": order, "ours": duration(ours.seconds), "steps": ours.result}
        step = duration(_apart(_ten_loop_steps, order) / 10)
        rows.append(row | {"peak memory": f"{memory:.0f} MB", "a step of the loop": step})
    print("### TV denoising with ten times the pixels\n")
    table(rows)


def _curves():
    job, curves = Tomography(), {"madmm_jax, default settings": []}
    for steps in np.geomspace(10, 1200, 12).astype(int):
        timing = timed(lambda steps=steps: job.ours(tol=0, max_iter=int(steps)), 1)
        curves["madmm_jax, default settings"].append(
            (timing.seconds, job.errors(timing.result.x)[0])
        )
    course = (point[:2] for point in _course(job, LOOPS[Tomography](job)))
    others = {"a loop tuned by hand": course, "PyProximal, tuned": _efforts(Tomography)}
    return curves | {k: list(itertools.takewhile(lambda p: p[0] < 8, v)) for k, v in others.items()}


def picture():
    import matplotlib.pyplot as plt

    figure, axes = plt.subplots(figsize=(6.4, 3.6), layout="constrained")
    for name, points in _apart(_curves).items():
        axes.semilogy(*zip(*points, strict=True), label=name)
    axes.set(title=Tomography.title, xlabel="seconds, after compilation", xlim=(0, 5))
    axes.set(ylabel="relative error of the objective", ylim=(1e-6, 10))
    axes.grid(alpha=0.3)
    axes.legend()
    figure.savefig(PICTURE, dpi=110)
    print(f"Wrote {PICTURE}\n")
