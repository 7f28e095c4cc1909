"""Try to make the solver lie, on seeded problems whose true status is known by construction."""

from typing import NamedTuple

import jax
import numpy as np
import scipy.sparse

import madmm_jax as mj

from . import judge
from .report import table


class Outcome(NamedTuple):
    seed: int
    truth: str
    status: str
    false: bool

    @property
    def decided(self):
        return self.status == self.truth


def _matrix(random, rows, columns, condition, rank):
    left, right = (np.linalg.qr(random.normal(size=(n, n)))[0] for n in (rows, columns))
    return left[:, :rank] * np.geomspace(1, 1 / condition, rank) @ right[:rank]


def nasty_qp(seed, shape, digits):
    """Conditions up to 10^digits, scales up to 10^(±3/4 digits), low ranks and weak activity."""
    random, (n, m) = np.random.default_rng(seed), shape
    truth = random.choice(["SOLVED", "INFEASIBLE", "UNBOUNDED"], p=[0.7, 0.15, 0.15])
    factor = _matrix(
        random, n, n, 10 ** random.uniform(0, digits / 2), random.choice([0, n // 2, n, n])
    )
    A = _matrix(
        random, m, n, 10 ** random.uniform(0, digits / 2), min(n, m) - random.choice([0, 0, 2])
    )
    if random.random() < 0.3:
        A[-1] = A[0]
    x, direction = random.normal(size=(2, n))
    if truth == "UNBOUNDED":
        flatten = np.eye(n) - np.outer(direction, direction) / (direction @ direction)
        factor, A[: m // 2] = factor @ flatten, A[: m // 2] @ flatten
    side = random.integers(-1, 2, m)
    y = side * random.exponential(size=m) * (random.random(m) < 0.8)
    if truth == "INFEASIBLE":
        side[:2], y[:2] = (1, -1), (1, -1)
        A[1] = A[0] + y[2:] @ A[2:]
    room = np.where(random.random((2, m)) < 0.3, np.inf, random.exponential(size=(2, m)))
    room[:, (side != 0) & (random.random(m) < 0.3)] = 0
    l, u = A @ x - np.where(side < 0, 0, room[0]), A @ x + np.where(side > 0, 0, room[1])
    P = factor.T @ factor
    q = -P @ x - A.T @ y
    if truth == "INFEASIBLE":
        shift = 10 ** random.uniform(-digits / 4, 0) * np.abs(y).sum()
        l[0], u[0] = l[0] - shift, u[0] - shift
    if truth == "UNBOUNDED":
        growth = np.append(np.zeros(m // 2), A[m // 2 :] @ direction)
        l, u = np.where(growth < 0, -np.inf, l), np.where(growth > 0, np.inf, u)
        q = q - (q @ direction + 1) * direction / (direction @ direction)

    def scales(size, spread):
        return 10 ** (random.uniform(-spread, spread, size) * (random.random() < 0.5))

    cost, rows, columns = scales((), 0.75 * digits), scales(m, 0.75 * digits), scales(n, digits / 4)
    P, A = cost * P * np.outer(columns, columns), A * np.outer(rows, columns)
    return truth, ((P + P.T) / 2, cost * q * columns, A, rows * l, rows * u)


def try_qp(seed, shape, dtype, sparse=False):
    double = dtype == np.float64
    truth, qp = nasty_qp(seed, shape, 8 if double else 3)
    qp = given = [array.astype(dtype) for array in qp]
    if sparse:  # every entry is stored, so that all seeds share one compilation
        given = [_stored(array) if array.ndim == 2 else array for array in qp]
    solution = jax.device_get(mj.solve_qp(*given))
    status, qp = mj.Status(int(solution.status)).name, [array.astype(float) for array in qp]
    tol = 1e-6 if double else 1e-4
    verified = {
        "SOLVED": lambda: (
            judge.qp_errors(*qp, solution.x, solution.y).max() <= tol * (1.01 if double else 1.2)
        ),
        "INFEASIBLE": lambda: judge.proves_infeasible(*qp[2:], solution.y, tol),
        "UNBOUNDED": lambda: judge.proves_unbounded(*qp, solution.x, tol),
    }
    false = status != "MAX_ITER" and not (status == truth and verified[status]())
    return Outcome(seed, str(truth), status, false)


def _stored(matrix):
    return scipy.sparse.coo_array((matrix.ravel(), np.indices(matrix.shape).reshape(2, -1)))


def _shrink(z, t):
    return np.sign(z) * np.maximum(np.abs(z) - t, 0)


def _ball(z):
    return z / max(np.linalg.norm(z), 1)


# For each kind: the entry at a given weight, and its prox in NumPy.
_PROXES = {
    "none": (lambda weight: None, lambda z, t: z),
    "l1": (mj.prox.l1, _shrink),
    "orthant": (lambda weight: mj.prox.nonneg(), lambda z, t: np.maximum(z, 0)),
    "ball": (lambda weight: mj.prox.l2_ball(1), lambda z, t: _ball(z)),
    "l2": (mj.prox.l2, lambda z, t: z - t * _ball(z / t)),
}
GENERAL_KINDS = [
    ("quadratic", "l1", "orthant", "dense"),
    ("quadratic", "none", "ball", "slack"),
    ("quadratic", "l2", "none", "sparse"),
    ("logistic", "none", "l1", "function"),
    ("function", "ball", "orthant", "dense"),
]


def try_general(seed, kind, dtype, n=8, m=5):
    """A problem built around a chosen KKT point, and judged by its recomputed residuals."""
    smooth, *proxes, operator = kind
    random, digits = np.random.default_rng(seed), 8 if dtype == np.float64 else 3
    cost = 10 ** (random.uniform(-0.75, 0.75) * digits * (random.random() < 0.5))
    sizes = n, m if operator == "slack" else n
    X = _matrix(random, 12, sum(sizes), 10 ** random.uniform(0, digits / 2), random.choice([5, 12]))
    C = _matrix(
        random, m, sum(sizes), 10 ** random.uniform(0, digits / 2), m - random.choice([0, 0, 1])
    )
    rows = 10 ** (random.uniform(-0.75, 0.75, m) * digits * (random.random() < 0.5))
    if operator == "slack":
        C[:, n:], X[:, n:], rows = -np.eye(m), 0, np.ones(m)
    X, C = X.astype(dtype), (rows[:, None] * C).astype(dtype)

    def prox(z, t):
        return np.concatenate(
            [_PROXES[name][1](part, t) for name, part in zip(proxes, np.split(z, [n]), strict=True)]
        )

    def loss_gradient(w):
        return X.T @ (X @ w if smooth == "quadratic" else -1 / (1 + np.exp(X @ w)) / len(X))

    z = 2 * random.normal(size=sum(sizes))
    w = prox(z, 1)
    x = (z - w)[n:] if operator == "slack" else random.normal(size=m) / rows
    g, c = (w - z - C.T @ x - loss_gradient(w)).astype(dtype), (C @ w).astype(dtype)
    problem = _problem(kind, X, g, C, c, float(cost), n)

    solution = jax.device_get(mj.solve(problem))
    w, x = np.append(solution.u, solution.v).astype(float), solution.multiplier.astype(float)
    gradient, pull = cost * (loss_gradient(w) + g), C.T @ x
    terms = C[:, :n] @ w[:n], C[:, n:] @ w[n:], c
    primal = np.abs(terms[0] + terms[1] - c).max() / (1 + np.abs(terms).max())
    step = cost * np.abs(w - prox(w - (gradient + pull) / cost, 1)).max()
    dual = step / (1 + cost + np.abs([gradient, pull]).max())
    status, tol = mj.Status(int(solution.status)).name, 1e-6 if dtype == np.float64 else 1e-4
    # The residual by the prox can exceed the solver's, by up to the root of the size for a norm.
    verified = status == "SOLVED" and primal <= 1.2 * tol and dual <= 3 * tol
    return Outcome(seed, "SOLVED", status, status != "MAX_ITER" and not verified)


def _problem(kind, X, g, C, c, cost, n):
    smooth, p, q, operator = kind
    A, B = C[:, :n], C[:, n:]
    if operator == "slack":
        phi, B = (
            mj.smooth.on(
                mj.smooth.least_squares(X[:, :n], 0) + mj.smooth.quadratic(None, g[:n]), "u"
            ),
            -1,
        )
    elif smooth == "function":

        def phi(u, v):
            w = jax.numpy.concatenate([u, v])
            return jax.nn.softplus(-X @ w).mean() + g @ w

        phi = mj.smooth.quadratic(None) + phi
    else:
        loss = (
            mj.smooth.least_squares(X, 0)
            if smooth == "quadratic"
            else mj.smooth.logistic(X, np.ones_like(X[:, 0]))
        )
        phi = loss + mj.smooth.quadratic(None, g)
    if operator == "sparse":
        A, B = _stored(A), _stored(B)
    if operator == "function":
        A = jax.tree_util.Partial(jax.numpy.matmul, A)
    return mj.Problem(
        cost * phi, _PROXES[p][0](cost), _PROXES[q][0](cost), A, B, c, u0=np.zeros(n, X.dtype)
    )


def statuses(count=200):
    rows = []
    for dtype in (np.float64, np.float32):
        suites = {
            f"solve_qp, {n} by {m}, {'sparse' if sparse else 'dense'}": [
                try_qp(seed, (n, m), dtype, sparse) for seed in range(2 * count)
            ]
            for (n, m), sparse in (((6, 8), False), ((30, 20), True), ((25, 60), False))
        }
        for kind in GENERAL_KINDS:
            suites["solve: " + ", ".join(kind)] = [
                try_general(seed, kind, dtype) for seed in range(count)
            ]
        for name, outcomes in suites.items():
            row = {"problems": name, "precision": dtype.__name__}
            for truth in ("SOLVED", "INFEASIBLE", "UNBOUNDED"):
                decided = [outcome.decided for outcome in outcomes if outcome.truth == truth]
                row[truth.lower()] = f"{sum(decided)} of {len(decided)}" if decided else ""
            false = [f"{o.seed} ({o.status})" for o in outcomes if o.false]
            rows.append(row | {"false statuses": ", ".join(false) or 0})
    table(rows)


CASES = [statuses]
