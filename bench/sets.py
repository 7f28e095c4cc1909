"""The public QP and LP sets. Each solver runs in its own process, which a time limit can end."""

import csv
import multiprocessing
import os
import sys
import time

import jax
import numpy as np

import madmm_jax as mj
from madmm_jax._formats.files import read_program
from madmm_jax._linear import host
from madmm_jax._model import sparsity

from . import judge, peers
from .problems import data
from .report import duration, table

OUR_LIMIT = 60
LIMIT = float(os.environ.get("MADMM_LIMIT", 60))
"""Seconds for each problem in the comparison. The peers' failures make most of the suite's time."""
PEERS = os.environ.get("MADMM_PEERS", "piqp,clarabel,scs,osqp,qpax,jaxopt,mpax").split(",")
_SHIFT = 0.01
_DENSE_PEERS_LIMIT = 200  # variables


def _ours(qp):
    """The second of two solves, with the host's analysis done again."""
    for _ in range(2):
        host._cache.clear()
        sparsity._answers.clear()
        started = time.perf_counter()
        solution = jax.device_get(mj.solve_qp(*qp))
        seconds, status = time.perf_counter() - started, mj.Status(int(solution.status)).name
    jax.clear_caches()
    if status == "INFEASIBLE":
        return status, judge.proves_infeasible(*qp[2:], solution.y), seconds
    return status, judge.qp_errors(*qp, solution.x, solution.y).max() <= 1e-6, seconds


def _peer(name, qp):
    """A peer's tolerance may mean less than ours, so a quick miss gets a second, tighter try."""
    for tol in (1e-6, 1e-8):
        run = getattr(peers, name)(*qp, tol, LIMIT)
        if name in ("qpax", "jaxopt", "mpax"):
            run()
        started = time.perf_counter()
        x, y = run()
        seconds, verified = time.perf_counter() - started, judge.qp_errors(*qp, x, y).max() <= 1e-6
        if verified or seconds > LIMIT / 2:
            break
    return "SOLVED" if verified else "FAILED", verified, seconds


def _attempt(name, path):
    jax.config.update("jax_enable_x64", True)
    os.dup2(os.open(os.devnull, os.O_WRONLY), 1)
    qp = read_program(path)[:5]
    return _ours(qp) if name == "madmm_jax" else _peer(name, qp)


def _run(name, paths):
    """For each problem: the status, whether the judge agrees with it, and the time."""
    context, results = multiprocessing.get_context("spawn"), {}
    pool = context.Pool(1)
    for path in paths:
        try:
            patience = 2 * OUR_LIMIT + 20 if name == "madmm_jax" else 1.5 * LIMIT + 10
            results[path.stem] = pool.apply_async(_attempt, (name, path)).get(patience)
        except Exception as error:  # a time-out, or a peer's own exception
            results[path.stem] = type(error).__name__, False, np.inf
            pool.terminate()
            pool = context.Pool(1)
        print(name, path.stem, *results[path.stem], file=sys.stderr)
    pool.terminate()
    return results


def _summary(results, names, limit):
    """A failure counts as the limit."""
    times = [results[n][2] if results[n][:2] == ("SOLVED", True) else np.inf for n in names]
    mean = np.exp(np.mean(np.log(np.minimum(times, limit) + _SHIFT))) - _SHIFT
    return f"{np.sum(np.less_equal(times, limit))}, {duration(mean)}"


def _our_row(title, results, wanted):
    missed = [
        name
        for name, (status, ok, t) in results.items()
        if (status, ok) != (wanted, True) or t > OUR_LIMIT
    ]
    false = [
        name
        for name in missed
        if results[name][0] in mj.Status.__members__
        and results[name][0] not in ("MAX_ITER", "INACCURATE", wanted)
    ]
    false += [name for name in missed if results[name][:2] == (wanted, False)]
    share = f"{len(results) - len(missed)} of {len(results)}"
    return {
        "set": title,
        f"within {OUR_LIMIT} s": share,
        "missed": ", ".join(missed),
        "false statuses": len(false),
    }


def maros_meszaros():
    with open(data("maros_meszaros", "optimal.csv")) as file:
        sizes = {row["name"]: int(row["n"]) for row in csv.DictReader(file)}
    subsets = {
        most: [name for name in sizes if sizes[name] <= most]
        for most in (_DENSE_PEERS_LIMIT, 1000, np.inf)
    }
    rows = []
    for name in ("madmm_jax", *PEERS):
        names = subsets[_DENSE_PEERS_LIMIT if name in ("qpax", "jaxopt", "mpax") else np.inf]
        results = _run(name, [data("maros_meszaros", f"{problem}.mat") for problem in names])
        if name == "madmm_jax":
            small = {problem: results[problem] for problem in subsets[1000]}
            table(
                [
                    _our_row("Maros-Meszaros, n ≤ 1000", small, "SOLVED"),
                    _our_row("Maros-Meszaros, all", results, "SOLVED"),
                ]
            )
        cells = {
            f"{'all' if most == np.inf else f'n ≤ {most}'} ({len(subset)})": _summary(
                results, subset, LIMIT
            )
            for most, subset in subsets.items()
            if len(subset) <= len(names)
        }
        rows.append({"solver": name} | cells)
        print(rows[-1], file=sys.stderr)
    print(f"### Maros-Meszaros: solved within {LIMIT:g} s, and shifted geometric mean time\n")
    table(rows)


def netlib():
    sets = {"netlib": "SOLVED", "infeasible": "INFEASIBLE"}
    table(
        [
            _our_row(name, _run("madmm_jax", sorted(data(name).glob("*.mps"))), wanted)
            for name, wanted in sets.items()
        ]
    )


CASES = [maros_meszaros, netlib]
