"""Plain functions with exponentials and logarithms, on raw data, from the starts that people give.

Each problem is built around its solution. Columns and rows have scales of their own, a loss is a
sum or a mean, and it may carry a constant, which the judge leaves out.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special

import madmm_jax as mj

from .common import UNDECIDED, Outcome, objective_is_right, rows_are_met

N, SAMPLES, ROWS = 6, 30, 2


class Loss(NamedTuple):
    """`sum(function(X w, y))`, with a p and perhaps some rows."""

    name: str
    p: str
    rows: bool

    def function(self, xp, z, y):
        return {
            "poisson": lambda: xp.exp(z) - y * z,
            "logistic": lambda: xp.logaddexp(0, z) - y * z,
            "log": lambda: -y * xp.log(z),
            "entropy": lambda: z * xp.log(z) if xp is jnp else scipy.special.xlogy(z, z),
        }[self.name]()

    def slope(self, z, y):
        return {
            "poisson": lambda: np.exp(z) - y,
            "logistic": lambda: scipy.special.expit(z) - y,
            "log": lambda: -y / z,
            "entropy": lambda: np.log(z) + 1,
        }[self.name]()


LOSSES = [
    Loss("poisson", "none", False),
    Loss("poisson", "l1", True),
    Loss("logistic", "l1", False),
    Loss("log", "orthant", True),
    Loss("log", "simplex", False),
    Loss("entropy", "orthant", True),
    Loss("entropy", "simplex", False),
]


def _data(random, loss, digits):
    """X, y and the solution."""
    columns = 10 ** (random.uniform(-digits, digits, N) * (random.random() < 0.7))
    if loss.name == "entropy":
        w = 10 ** random.uniform(-2 * digits * random.random(), 0, N)
        size = 1 / w.sum() if loss.p == "simplex" else 10 ** random.uniform(-digits, digits)
        return np.eye(N), np.zeros(N), size * w
    w = random.normal(size=N) * np.append(
        1, random.random(N - 1) < (0.6 if loss.p != "none" else 1)
    )
    if loss.name == "log":
        X, w = 1 + random.random((SAMPLES, N)) * 10 ** random.uniform(-2, 1), np.abs(w)
        y = random.uniform(0.5, 2, SAMPLES)
        return (X, y, w / w.sum()) if loss.p == "simplex" else (X * columns, y, w / columns)
    X = np.c_[np.ones(SAMPLES), random.normal(size=(SAMPLES, N - 1)) / 2 + random.choice([0, 1])]
    if loss.name == "logistic":
        return X * columns, 1.0 * (random.random(SAMPLES) < scipy.special.expit(X @ w)), w / columns
    w[0] = random.uniform(-1, 8)
    return X * columns, 1.0 * random.poisson(np.exp(X @ w)), w / columns


def try_loss(seed, loss, dtype, **settings):
    random = np.random.default_rng(seed)
    digits = 3 if dtype == np.float64 else 2
    X, y, best = _data(random, loss, digits)
    X, y = X.astype(dtype), y.astype(dtype)
    weight = float(random.choice([1, 1 / len(y), 10 ** random.uniform(-4, 4)]))
    constant = float(random.choice([0, 0, weight * 10 ** random.uniform(0, 6)]))
    slopes = loss.slope(X @ best, y)
    force = weight * np.sqrt((X**2).T @ (slopes**2 + 1e-2))  # a typical size in each column

    # The linear term makes `best` stationary.
    penalty = (force * 10 ** random.uniform(-3, 0)).astype(dtype) * (loss.p == "l1")
    subgradient = np.where(best != 0, np.sign(best), random.uniform(-1, 1, N)) * penalty
    if loss.p in ("orthant", "simplex"):
        subgradient = -force * random.random(N) * (best == 0) * 10 ** random.uniform(-3, 0)
    rows = 10 ** random.uniform(-digits, digits, ROWS)
    A = (rows[:, None] * random.normal(size=(ROWS, N)) * force / weight * loss.rows).astype(dtype)
    linear = -weight * X.T @ slopes - subgradient - A.T @ (weight * random.normal(size=ROWS) / rows)
    narrow = linear.astype(dtype)

    p = {
        "none": None,
        "l1": mj.prox.l1(penalty),
        "orthant": mj.prox.nonneg(),
        "simplex": mj.prox.simplex(),
    }
    start = (
        np.zeros(N)
        if loss.p in ("none", "l1")
        else random.choice([np.zeros(N), np.ones(N), np.eye(N)[0]])
    )
    problem = mj.Problem(
        phi=lambda w: weight * loss.function(jnp, X @ w, y).sum() + narrow @ w + (constant + 1e-30),
        p=p[loss.p],
        u0=start.astype(dtype),
        **({"A": A, "c": (A @ best).astype(dtype)} if loss.rows else {}),
    )
    solution = jax.device_get(mj.solve(problem, **settings))
    status, w = mj.Status(int(solution.status)).name, solution.u.astype(float)

    def terms(w):
        return np.r_[weight * loss.function(np, X @ w, y), linear * w, penalty * np.abs(w)]

    right = status == "SOLVED" and objective_is_right(
        terms(w).sum(), terms(best).sum(), np.abs(terms(best)).sum(), dtype
    )
    right = right and rows_are_met(np.abs(A @ (w - best)), A, best, w, dtype)
    return Outcome(seed, "SOLVED", status, status not in UNDECIDED and not right)
