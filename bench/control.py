"""The robot-control QPs, one warm call at a time."""

import numpy as np

import madmm_jax as mj
from madmm_jax._formats.files import read_program

from . import judge, peers
from .problems import data
from .report import duration, table, timed


def _ours(P, q, A, l, u, tol):
    matrices = [M.toarray() if len(q) <= 150 else mj.operators.sparse(M) for M in (P, A)]

    def run():
        solution = mj.solve_qp(matrices[0], q, matrices[1], l, u, tol=tol)
        return np.asarray(solution.x), np.asarray(solution.y)

    return run


def robots():
    qps, rows = [read_program(path)[:5] for path in sorted(data("mpc").glob("*.npz"))], []
    solvers = [
        _ours,
        peers.osqp,
        peers.scs,
        peers.clarabel,
        peers.piqp,
        peers.qpax,
        peers.jaxopt,
        peers.mpax,
    ]
    for solver in solvers:
        timings = [timed(solver(*qp, 1e-6), 15, 0.2) for qp in qps]
        solved = sum(
            judge.qp_errors(*qp, *t.result).max() <= 1e-6
            for qp, t in zip(qps, timings, strict=True)
        )
        tight = sum(judge.qp_errors(*qp, *solver(*qp, 1e-9)()).max() <= 1e-9 for qp in qps)
        mean = np.exp(np.mean(np.log([timing.seconds for timing in timings])))
        rows.append((solver.__name__.replace("_ours", "madmm_jax"), solved, tight, mean))
    print(f"### Robot control, {len(qps)} QPs: geometric mean of the warm time, set-up included\n")
    table(
        [
            {
                "solver": name,
                "solved at 1e-6": solved,
                "at 1e-9": tight,
                "time": duration(mean),
                "over ours": f"{mean / rows[0][3]:.3g}",
            }
            for name, solved, tight, mean in rows
        ]
    )


CASES = [robots]
