"""`minimize` against the same problem split by hand, in each way that an expert would try.

Every call is under `jit`, with the data as arguments. MADMM_SPLITS_SCALE shrinks the problems.
"""

import functools
import os
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

import madmm_jax as mj
from madmm_jax import operators, prox, smooth

from .report import duration, table, timed_in_turns


class Case(NamedTuple):
    data: tuple
    terms: Callable
    """From the data, the arguments of `minimize`."""
    splits: Callable
    """From the data, a `Problem` for each name."""


def size(full):
    return max(int(full * float(os.environ.get("MADMM_SPLITS_SCALE", 1))), 8)


def slack(phi, entries, A, **fields):
    """The problem with v = A u."""
    q = prox.separable_sum(entries) if isinstance(entries, tuple) else entries
    return mj.Problem(phi=phi and smooth.on(phi, "u"), q=q, A=A, B=-1.0, **fields)


def design(rows, columns, correlation):
    """Features that each resemble the one before, and the scores of a sparse model."""
    random = np.random.default_rng(0)
    lags = np.abs(np.subtract.outer(np.arange(columns), np.arange(columns)))
    X = random.normal(size=(rows, columns)) @ np.linalg.cholesky(correlation**lags).T
    truth = random.normal(size=columns) * (random.random(columns) < 0.1)
    return X, X @ truth + random.normal(size=rows)


def regression(loss, rows, columns, correlation):
    X, y = design(size(rows), size(columns), correlation)
    y = np.sign(y) if loss is smooth.logistic else y
    penalty = prox.l1(0.02 * np.abs(jax.grad(loss(X, y))(np.zeros(X.shape[1]))).max())
    return Case(
        (X, y),
        lambda X, y: (loss(X, y), np.zeros(X.shape[1]), [penalty]),
        lambda X, y: {
            "penalty as p": mj.Problem(phi=loss(X, y), p=penalty),
            "exact loss": slack(loss(X, y), penalty, 1.0),
        },
    )


def zero_sum_lasso():
    X, y = design(size(500), size(200), 0.5)
    penalty, ones = prox.l1(0.02 * np.abs(X.T @ y).max()), np.ones(X.shape[1])
    loss = smooth.least_squares
    return Case(
        (X, y),
        lambda X, y: (loss(X, y), 0 * ones, [penalty, (prox.box(0, 0), jnp.sum)]),
        lambda X, y: {
            "penalty as p": mj.Problem(phi=loss(X, y), p=penalty, A=ones),
            "exact loss": slack(loss(X, y), (prox.box(0, 0), penalty), operators.stack(ones, 1.0)),
        },
    )


def bounded_lasso():
    X, y = design(size(1000), size(300), 0.5)
    weight, loss = 0.02 * np.abs(X.T @ y).max(), smooth.least_squares
    return Case(
        (X, y),
        lambda X, y: (loss(X, y), np.zeros(X.shape[1]), [prox.l1(weight), prox.nonneg()]),
        lambda X, y: {
            "one prox": mj.Problem(phi=loss(X, y), p=prox.add_linear(prox.nonneg(), weight)),
            "set as p": slack(loss(X, y), prox.l1(weight), 1.0, p=prox.nonneg()),
        },
    )


def inequalities():
    random, n = np.random.default_rng(0), size(200)
    factor, G = random.normal(size=(n, n)), random.normal(size=(2 * n, n))
    data = factor.T @ factor / n, random.normal(size=n), G
    rows, box = prox.box(None, 1.0), prox.box(-0.2, 0.2)
    return Case(
        data,
        lambda Q, g, G: (smooth.quadratic(Q, g), np.zeros(n), [box, (rows, G)]),
        lambda Q, g, G: {
            "box as p": slack(smooth.quadratic(Q, g), rows, G, p=box),
            "exact loss": slack(smooth.quadratic(Q, g), (rows, box), operators.stack(G, 1.0)),
        },
    )


def cvar():
    days, n = size(1000), size(50)
    random = np.random.default_rng(0)
    losses = 0.01 * (random.standard_t(4, (days, n)) + random.normal(size=(days, 1)))
    excess, cost = prox.quantile(20 / days, level=1), smooth.quadratic(None, np.eye(n + 1)[n])

    def terms(losses):
        tail = excess, lambda x: losses @ x["a"] - x["t"]
        start = {"a": np.zeros(n), "t": 0.0}
        return lambda x: x["t"], start, [tail, (prox.simplex(), lambda x: x["a"])]

    def splits(losses):
        M = jnp.column_stack([losses, -jnp.ones(days)])
        p, start = prox.separable_sum((prox.simplex(), prox.zero())), (np.zeros(n), np.zeros(1))
        return {
            "simplex as p": slack(cost, excess, M, p=p, u0=start),
            "exact step": slack(
                cost, (excess, prox.simplex()), operators.stack(M, np.eye(n, n + 1))
            ),
        }

    return Case((losses,), terms, splits)


def trend():
    n = size(5000)
    y = np.cumsum(np.random.default_rng(0).normal(size=n))
    D = scipy.sparse.diags([1.0, -2, 1], [0, 1, 2], shape=(n - 2, n))
    penalty, loss = prox.l1(100.0), smooth.least_squares
    return Case(
        (y,),
        lambda y: (loss(None, y), np.zeros(n), [(penalty, lambda x: jnp.diff(x, 2))]),
        lambda y: {"sparse matrix": slack(loss(None, y), penalty, D)},
    )


def inpainting(periodic):
    n, random = size(128), np.random.default_rng(0)
    picture = np.kron(random.random((4, 4)), np.ones((n // 4 + 1,) * 2))[:n, :n]
    seen = random.random((n, n)) < 0.5
    D = operators.difference((n, n), periodic=periodic)
    variation, box = prox.group_lasso(0.05, axis=0), prox.box(0, 1)

    def loss(y):
        return smooth.least_squares(None, y, weights=seen)

    return Case(
        (picture + 0.05 * random.normal(size=(n, n)),),
        lambda y: (loss(y), np.zeros((n, n)), [(variation, D), box]),
        lambda y: {
            "box as p": slack(loss(y), variation, D, p=box),
            "box on a copy": slack(loss(y), (variation, box), operators.stack(D, 1.0)),
        },
    )


def robust_pca():
    n, random = size(100), np.random.default_rng(0)
    M = random.normal(size=(n, 3)) @ random.normal(size=(3, n)) + 10 * (
        random.random((n, n)) < 0.05
    )
    low_rank, sparse = prox.nuclear(), prox.l1(n**-0.5)

    def terms(M):
        parts = [(low_rank, lambda x: x[0]), (sparse, lambda x: x[1])]
        return None, (np.zeros((n, n)),) * 2, [*parts, (prox.box(M, M), lambda x: x[0] + x[1])]

    return Case(
        (M,), terms, lambda M: {"two blocks": mj.Problem(p=low_rank, q=sparse, A=1, B=1, c=M)}
    )


def graphical_lasso():
    n = size(40)
    C = np.corrcoef(design(5 * n, n, 0.6)[0].T)
    penalty = prox.l1(0.1 * (1 - np.eye(n)))
    return Case(
        (C,),
        lambda C: (smooth.quadratic(None, C), np.eye(n), [penalty, prox.neg_log_det()]),
        lambda C: {
            "log det as p": slack(smooth.quadratic(None, C), penalty, 1.0, p=prox.neg_log_det())
        },
    )


PROBLEMS = {
    "lasso, tall": lambda: regression(smooth.least_squares, 2000, 500, 0.3),
    "lasso, wide": lambda: regression(smooth.least_squares, 200, 1000, 0.3),
    "lasso, correlated": lambda: regression(smooth.least_squares, 1000, 300, 0.99),
    "ℓ1 logistic regression": lambda: regression(smooth.logistic, 2000, 500, 0.3),
    "lasso that sums to zero": zero_sum_lasso,
    "non-negative lasso": bounded_lasso,
    "QP with a box and rows": inequalities,
    "CVaR": cvar,
    "trend filter": trend,
    "inpainting, periodic": lambda: inpainting(True),
    "inpainting": lambda: inpainting(False),
    "robust PCA": robust_pca,
    "graphical lasso": graphical_lasso,
}
TOLERANCES = {"inpainting, periodic": 1e-3, "inpainting": 1e-3}


def describe(timing):
    status = "" if timing.result.success else f", {mj.Status(int(timing.result.status)).name}"
    return f"{duration(timing.seconds)}, {int(timing.result.iterations)} steps{status}"


def _row(name, case):
    tol, data = TOLERANCES.get(name), jax.device_put(case.data)
    splits = list(case.splits(*data))
    solves = [lambda *data: mj.minimize(*case.terms(*data), tol=tol)]
    solves += [lambda *data, s=s: mj.solve(case.splits(*data)[s], tol=tol) for s in splits]
    ours, *others = timed_in_turns([functools.partial(jax.jit(solve), *data) for solve in solves])
    by_hand = dict(zip(splits, others, strict=True))
    split, best = min(by_hand.items(), key=lambda e: (not e[1].result.success, e[1].seconds))
    return {
        "problem": name,
        "minimize": describe(ours),
        "best split": split,
        "by hand": describe(best),
        "ratio": f"{ours.seconds / best.seconds:.2f}",
        "objectives differ by": f"{abs(ours.result.objective / best.result.objective - 1):.0e}",
    }


def against_hand_written():
    print("### minimize against the best split written by hand\n")
    table([_row(name, make()) for name, make in PROBLEMS.items()])


CASES = [against_hand_written]
