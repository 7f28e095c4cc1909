"""Single solves over families of instances, three seeds each, the ill-conditioned ones included."""

import os

import cvxpy as cp
import jax
import numpy as np
import scipy.sparse as sp

import madmm_jax as mj

from . import families, peers
from .problems import through_cvxpy
from .report import duration, table, timed

SEEDS = range(int(os.environ.get("MADMM_SEEDS", 3)))


def _row(name, seed, ours, error, others):
    """`others` maps each peer to its time and its error."""
    row = {"work": name, "seed": seed, "ours": duration(ours.seconds)}
    row |= {"steps": int(ours.result.iterations), "error": f"{error:.0e}"}
    row["first call"] = duration(ours.first) if seed == 0 else ""
    return row | {k: f"{t / ours.seconds:.3g}× ({e:.0e})" for k, (t, e) in others.items()}


def coupled_problem(kind, seed):
    Q, g, E, c = families.coupled(kind, seed)
    half, radius = len(g) // 2, 0.55 * np.sqrt(len(g))
    phi = mj.smooth.quadratic(Q, g) + mj.smooth.squared_distance(mj.prox.l2_ball(radius), 3.0)
    problem = mj.Problem(phi, mj.prox.box(0, 1), mj.prox.nonneg(), E[:, :half], E[:, half:], c)
    return jax.device_put(problem), (Q, g, E, c, radius)


def _coupled_row(kind, seed):
    problem, (Q, g, E, c, radius) = coupled_problem(kind, seed)
    ours, size = timed(lambda: mj.solve(problem), 9, 2), len(g)
    best, upper = float(mj.solve(problem, tol=1e-10).objective), np.repeat([1, np.inf], size // 2)

    def error(w):
        """The larger of the relative infeasibility and the relative error of the objective."""
        w = np.clip(w, 0, upper)
        objective = w @ (Q @ w / 2 + g) + 1.5 * max(np.linalg.norm(w) - radius, 0) ** 2
        return max(np.abs(E @ w - c).max() / (1 + np.abs(c).max()), abs(objective / best - 1))

    w, nearest = cp.Variable(size), cp.Variable(size)
    objective = cp.quad_form(w, cp.psd_wrap(Q)) / 2 + g @ w + 1.5 * cp.sum_squares(w - nearest)
    constraints = [E @ w == c, cp.norm(nearest) <= radius, w >= 0, w[: size // 2] <= 1]
    model = cp.Problem(cp.Minimize(objective), constraints)
    others = {s: (through_cvxpy(model, s).seconds, error(w.value)) for s in ("SCS", "CLARABEL")}
    return _row(kind, seed, ours, error(np.append(ours.result.u, ours.result.v)), others)


def coupled():
    print("### Problem (2), n = 1000, m = 250\n")
    table([_coupled_row(kind, seed) for kind in ("easy", "decaying", "factor") for seed in SEEDS])


def portfolio_problem(seed, size):
    F, d, mean = families.factor_model(seed, size)
    phi = mj.smooth.least_squares(F.T.copy(), 0.0) + mj.smooth.quadratic(d, -mean)
    problem = mj.Problem(phi=phi, p=mj.prox.box(0, 0.02), A=np.ones(size), c=1.0)
    return jax.device_put(problem), (F, d, mean)


def _portfolio_row(seed, size, with_peers):
    problem, (F, d, mean) = portfolio_problem(seed, size)
    ours = timed(lambda: mj.solve(problem), 9, 2)
    best = float(mj.solve(problem, tol=1e-10).objective)

    def error(w):
        value = np.sum((w @ F) ** 2) / 2 + w @ (d * w / 2 - mean)
        return max(abs(value / best - 1), abs(w.sum() - 1), -w.min(), w.max() - 0.02)

    # The peers get the factor form: the exposures Fᵀw are variables.
    count, others = F.shape[1], {}
    P, q = sp.diags_array(np.r_[d, np.ones(count)]), np.r_[-mean, np.zeros(count)]
    A = sp.bmat([[F.T, -sp.eye(count)], [np.ones((1, size)), None], [sp.eye(size), None]], "csr")
    l, u = (np.r_[np.zeros(count), 1, np.full(size, bound)] for bound in (0, 0.02))
    for peer in (peers.clarabel, peers.piqp) if with_peers else ():
        # Their tolerances are partly absolute, and this objective is about 0.01.
        timing = timed(peer(P, q, A, l, u, 1e-8), 1)
        others[peer.__name__] = timing.seconds, error(timing.result[0][:size])
    memory = jax.jit(mj.solve).lower(problem).compile().memory_analysis().temp_size_in_bytes
    row = _row(f"n = {size}", seed, ours, error(np.asarray(ours.result.u)), others)
    return row | {"memory": f"{memory / 1e6:.0f} MB"}


def portfolio():
    print("### A portfolio with 50 factors\n")
    sizes = (10_000, 100_000)
    table([_portfolio_row(seed, size, size == sizes[0]) for size in sizes for seed in SEEDS])


def logistic_problem(seed, correlation):
    X, y = families.classification(seed, correlation)
    problem = mj.Problem(phi=mj.smooth.logistic(X, y), p=mj.prox.l1(0.01), A=np.ones(X.shape[1]))
    return jax.device_put(problem), (X, y)


def _logistic_row(seed, correlation):
    problem, (X, y) = logistic_problem(seed, correlation)
    ours = timed(lambda: mj.solve(problem), 9, 2)
    best = float(mj.solve(problem, tol=1e-10).objective)

    def error(b):
        value = np.logaddexp(0, -y * (X @ b)).mean() + 0.01 * np.abs(b).sum()
        return max(abs(b.sum()), abs(value / best - 1))

    b = cp.Variable(X.shape[1])
    objective = cp.mean(cp.logistic(-cp.multiply(y, X @ b))) + 0.01 * cp.norm1(b)
    peer = through_cvxpy(cp.Problem(cp.Minimize(objective), [cp.sum(b) == 0]), "CLARABEL")
    others = {"CLARABEL": (peer.seconds, error(b.value))}
    return _row(f"correlation {correlation}", seed, ours, error(np.asarray(ours.result.u)), others)


def logistic():
    print("### L1 logistic regression that sums to zero, 2000 by 500\n")
    table([_logistic_row(seed, correlation) for correlation in (0, 0.99) for seed in SEEDS])


CASES = [coupled, portfolio, logistic]
