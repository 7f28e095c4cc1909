"""Sparse QPs as an accelerator takes them, with no factorization, but on the CPU."""

import csv
import multiprocessing
import os
import sys
import time

import jax
import numpy as np

import madmm_jax as mj
from madmm_jax._formats.files import read_program
from madmm_jax._linear.sparse import SparseSolver

from . import judge, peers
from .problems import data
from .report import duration, table

LIMIT = float(os.environ.get("MADMM_LIMIT", 30))
COMPILATION = 20  # seconds that a first call gets besides


def _ours(qp, tol):
    """The phases compile as a solve reaches them, so it runs once before it is timed."""
    SparseSolver.suits = lambda *_: False

    def run():
        solution = jax.device_get(mj.solve_qp(*qp, tol=tol))
        return solution.x, solution.y

    return run, run


def _mpax(qp, tol):
    return lambda: None, peers.sparse_mpax(*qp, tol)


def _attempt(solver, name, pipe):
    """It sends the seconds that its next stage may take, and at last its time."""
    jax.config.update("jax_enable_x64", True)
    qp = read_program(data("maros_meszaros", f"{name}.mat"))[:5]
    for tol in (1e-6, 1e-7):  # a tolerance may mean less than the judge's
        pipe.send(("stage", COMPILATION))
        warm_up, run = solver(qp, tol)
        pipe.send(("stage", LIMIT + COMPILATION))
        warm_up()
        pipe.send(("stage", LIMIT))
        started = time.perf_counter()
        x, y = run()
        seconds, error = time.perf_counter() - started, judge.qp_errors(*qp, x, y).max()
        if not 1e-6 < error < 1e-4:
            break
    pipe.send(("time", seconds if error <= 1e-6 else np.inf))


def _seconds(solver, name):
    context = multiprocessing.get_context("spawn")
    ours, theirs = context.Pipe()
    process = context.Process(target=_attempt, args=(solver, name, theirs))
    process.start()
    kind, seconds = "stage", COMPILATION
    while kind == "stage" and ours.poll(seconds):
        kind, seconds = ours.recv()
    process.kill()
    process.join()
    print(solver.__name__, name, kind, seconds, file=sys.stderr)
    return seconds if kind == "time" else np.inf


def maros_meszaros():
    with open(data("maros_meszaros", "optimal.csv")) as file:
        names = [row["name"] for row in csv.DictReader(file) if int(row["n"]) > 2000]
    solvers = {"madmm_jax": _ours, "MPAX": _mpax}
    times = {key: [_seconds(solver, name) for name in names] for key, solver in solvers.items()}
    rows = [
        {"problem": name}
        | {key: duration(each[i]) for key, each in times.items() if each[i] <= LIMIT}
        for i, name in enumerate(names)
    ]
    solved = {key: int(np.sum(np.less_equal(each, LIMIT))) for key, each in times.items()}
    means = {k: duration(np.exp(np.mean(np.log(np.minimum(t, LIMIT))))) for k, t in times.items()}
    print(f"### {len(names)} Maros-Meszaros problems without a factorization, {LIMIT:g} s each\n")
    table([*rows, {"problem": "solved"} | solved, {"problem": "geometric mean"} | means])


CASES = [maros_meszaros]
