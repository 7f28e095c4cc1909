"""The worked applications of `examples/`, beside other solvers."""

import time

import cvxpy as cp
import jax
import numpy as np
import scipy.sparse as sp

from examples import control, frontier, lasso_path, nearest_correlation

from . import imaging, peers
from .problems import data, through_cvxpy
from .report import Timing, comparison, timed


def efficient_frontier():
    import daqp

    mean, covariance = frontier.read_or_library(data("portfolio", "port5.txt"))
    targets, variances = np.loadtxt(data("portfolio", "portef5.txt")).T
    n, scale = len(mean), np.abs(mean).max()  # the peers need the scaling by hand
    P, A = covariance / covariance.max(), np.vstack([np.ones(n), mean / scale, np.eye(n)])

    def bounds(target):
        return np.append([1, target / scale], np.zeros(n)), np.append(
            [1, target / scale], np.full(n, 1e30)
        )

    def with_osqp():
        """The whole frontier takes minutes: time ten stretches of ten points, and scale up."""
        matrices = peers.upper_csc(P), np.zeros(n), sp.csc_matrix(A)
        solver, seconds, worst = peers.osqp_solver(*matrices, *bounds(0), 1e-7, limit=1), 0, 0
        for i in np.add.outer(np.arange(100, 2000, 200), np.arange(11)).ravel():
            started = time.perf_counter()
            solver.update(l=bounds(targets[i])[0], u=bounds(targets[i])[1])
            x = solver.solve(raise_error=False).x
            if i % 100:  # a stretch's first point only gives the warm start
                seconds += 20 * (time.perf_counter() - started)
                worst = max(worst, abs(x @ covariance @ x / variances[i] - 1))
        return Timing(None, seconds, seconds), worst

    def daqp_data(target):
        """DAQP takes the bounds on the variables first."""
        order = np.roll(np.arange(n + 2), -2)
        return {"bupper": bounds(target)[1][order], "blower": bounds(target)[0][order]}

    kinds = np.append(np.zeros(n), [5, 5]).astype(np.intc)

    def with_daqp():
        fixed = P, np.zeros(n), A[:2].copy()
        return [
            daqp.solve(*fixed, *daqp_data(t).values(), kinds.copy(), primal_tol=1e-9)[0]
            for t in targets
        ]

    def with_warm_daqp():
        model, xs = daqp.Model(), []
        model.setup(P, np.zeros(n), A[:2].copy(), *daqp_data(targets[0]).values(), kinds.copy())
        model.settings = model.settings | {"primal_tol": 1e-9}
        for target in targets:
            model.update(**daqp_data(target))
            xs.append(model.solve()[0].copy())
        return xs

    timings = {
        "madmm_jax": timed(lambda: frontier.frontier(mean, covariance, targets).x),
        "DAQP in a loop": timed(with_daqp, 0),
        "DAQP with updates": timed(with_warm_daqp),
    }

    def error(xs):
        return np.abs(
            np.sum((np.asarray(xs) @ covariance) * np.asarray(xs), axis=1) / variances - 1
        ).max()

    title = "Efficient frontier, 2000 points on 225 assets (error: from the published variances)"
    entries = {name: (timing, error(timing.result)) for name, timing in timings.items()}
    comparison(title, entries | {"OSQP with updates, from 100 points": with_osqp()})


def soil_lasso():
    X, y = lasso_path.load(data("compositional", "pHData.mat"))
    weights, b, weight = (
        lasso_path.path_weights(X, y, 100),
        cp.Variable(X.shape[1]),
        cp.Parameter(nonneg=True),
    )
    model = cp.Problem(
        cp.Minimize(cp.sum_squares(X @ b - y) / 2 + weight * cp.norm1(b)), [cp.sum(b) == 0]
    )

    def path_by(solver, tol=1e-6):
        path, seconds = [], 0
        for weight.value in weights:
            seconds += through_cvxpy(model, solver, tol).seconds
            path.append(b.value)
        return Timing(np.array(path), seconds, seconds)

    def with_classo():
        np.infty = np.inf  # c-lasso predates NumPy 2
        from classo.compact_func import pathlasso

        largest = 2 * np.abs(X.T @ y).max()
        return pathlasso(
            (X, np.ones((1, X.shape[1])), y), lambdas=list(2 * weights / largest), meth="Path-Alg"
        )[0]

    def objectives(path):
        return np.sum((path @ X.T - y) ** 2, axis=1) / 2 + weights * np.abs(path).sum(1)

    best = objectives(path_by("CLARABEL", 1e-10).result)
    timings = {"madmm_jax": timed(lambda: lasso_path.lasso_path(X, y, weights).v[1])}
    timings |= {solver: path_by(solver) for solver in ("OSQP", "CLARABEL")} | {
        "c-lasso": timed(with_classo)
    }
    entries = {
        name: (t, np.abs(objectives(np.asarray(t.result)) / best - 1).max())
        for name, t in timings.items()
    }
    comparison(
        "Lasso path that sums to zero, 100 weights on the soil data (error: of the objective)",
        entries,
    )


def correlation():
    random, n = np.random.default_rng(0), 300
    noise, spread = random.uniform(-0.1, 0.1, (n, n)), random.uniform(0.25, 1, (n, n))
    valid = np.corrcoef(
        random.normal(size=(n, 10)) @ random.normal(size=(10, 600))
        + 2 * random.normal(size=(n, 600))
    )
    fixed = np.add.outer(np.arange(n) < 10, 0 * np.arange(n)) * (np.arange(n) < 10) > 0
    G, weights = np.where(fixed, valid, valid + noise + noise.T), spread + spread.T
    np.fill_diagonal(G, 1)
    ours = timed(lambda: nearest_correlation.nearest_correlation(G, weights, fixed).x)
    best, X = (
        nearest_correlation.nearest_correlation(G, weights, fixed, tol=1e-10).x,
        cp.Variable((n, n), PSD=True),
    )
    objective = cp.Minimize(cp.sum(cp.multiply(weights, cp.square(X - G))) / 2)
    held = np.nonzero(np.triu(fixed, 1))
    peer = through_cvxpy(cp.Problem(objective, [cp.diag(X) == 1, X[held] == G[held]]), "SCS")
    entries = {
        "madmm_jax": (ours, np.abs(ours.result - best).max()),
        "SCS": (peer, np.abs(X.value - best).max()),
    }
    comparison(
        "Weighted nearest correlation matrix of order 300 (error: the largest in an entry)", entries
    )


def closed_loop():
    start, windows = control.horse_outline(530)
    best, on_device = (
        peers.control_with_osqp(start, windows, 1e-11),
        jax.device_put((start, windows)),
    )
    runs = {
        "madmm_jax": lambda: control.trace(*on_device)[0],
        "OSQP with updates": lambda: peers.control_with_osqp(start, windows, 1e-6),
    }
    timings = {name: timed(run) for name, run in runs.items()}
    entries = {
        name: (t, np.abs(t.result - best).max() / np.ptp(best)) for name, t in timings.items()
    }
    comparison("Model-predictive control, 530 steps (error: of the trajectory)", entries)


CASES = [
    efficient_frontier,
    soil_lasso,
    correlation,
    closed_loop,
    imaging.deblurring,
    imaging.low_rank,
]
