"""Hard problems for `solve`, with each kind of metric and operator."""

from typing import NamedTuple

import jax
import numpy as np
import scipy.linalg

import madmm_jax as mj

from .common import (
    UNDECIDED,
    Outcome,
    ill_conditioned,
    objective_is_right,
    rows_are_met,
    stored,
    tolerance,
)

N, M = 8, 5  # the size of a block, and the constraint's rows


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


class Kind(NamedTuple):
    smooth: str
    p: str
    q: str
    operator: str
    """With "parts", v has a second part with no prox, which takes the Gauss-Seidel sweep. With
    "periodic", the loss is of a convolution and A takes differences, which takes the FFT."""

    @property
    def has_slack(self):
        return self.operator in ("slack", "periodic")

    def prox(self, z, step):
        names = self.p, self.q, "none"
        parts = np.split(z, [N, N + N // 2 if self.operator == "parts" else len(z)])
        pairs = zip(names, parts, strict=True)
        return np.concatenate([_PROXES[name][1](part, step) for name, part in pairs])

    def objective(self, X, g, w):
        """Its value, and the size of its terms."""
        u, v = np.split(w, [N, N + N // 2 if self.operator == "parts" else len(w)])[:2]
        orders = [({"l1": 1, "l2": 2}.get(name), z) for name, z in ((self.p, u), (self.q, v))]
        penalty = sum(np.linalg.norm(z, order) for order, z in orders if order)
        quadratic = self.smooth == "quadratic"
        loss = np.sum((X @ w) ** 2) / 2 if quadratic else np.logaddexp(0, -X @ w).mean()
        return loss + g @ w + penalty, loss + np.abs(g) @ np.abs(w) + penalty

    def loss_gradient(self, X, w):
        return X.T @ (X @ w if self.smooth == "quadratic" else -1 / (1 + np.exp(X @ w)) / len(X))


KINDS = [
    Kind("quadratic", "l1", "orthant", "dense"),
    Kind("quadratic", "none", "ball", "slack"),
    Kind("quadratic", "none", "l1", "periodic"),
    Kind("quadratic", "l2", "none", "sparse"),
    Kind("quadratic", "ball", "orthant", "dense"),
    Kind("logistic", "l1", "orthant", "parts"),
    Kind("logistic", "none", "l1", "function"),
    Kind("function", "ball", "orthant", "dense"),
]


def _matrices(random, kind, digits):
    """X of the loss, `C = [A B]`, and the scales of its rows."""
    if kind.operator == "periodic":
        gains = 10 ** -random.uniform(0, digits / 2, N // 2 + 1)
        blur = scipy.linalg.circulant(np.fft.irfft(gains))
        C = np.hstack([np.roll(np.eye(N), 1, axis=1) - np.eye(N), -np.eye(N)])
        return np.hstack([blur, 0 * blur]), C, np.ones(N)
    size, conditions = N + (M if kind.has_slack else N), 10 ** random.uniform(0, digits / 2, 2)
    X = ill_conditioned(random, 12, size, conditions[0], random.choice([5, 12]))
    C = ill_conditioned(random, M, size, conditions[1], M - random.choice([0, 0, 1]))
    rows = 10 ** (random.uniform(-0.75, 0.75, M) * digits * (random.random() < 0.5))
    if kind.has_slack:
        C[:, N:], X[:, N:], rows = -np.eye(M), 0, np.ones(M)
    return X, rows[:, None] * C, rows


def _true_status(random, kind):
    """Verdicts need sets for p and q, and `UNBOUNDED` a quadratic too."""
    if (kind.p, kind.q) != ("ball", "orthant"):
        return "SOLVED"
    others = ["INFEASIBLE", "UNBOUNDED" if kind.smooth == "quadratic" else "INFEASIBLE"]
    return str(random.choice(["SOLVED", "SOLVED", *others]))


def try_general(seed, kind, dtype, **settings):
    """A problem built around a KKT point or a certificate, and judged against either."""
    random, digits = np.random.default_rng(seed), 8 if dtype == np.float64 else 3
    cost = float(10 ** (random.uniform(-0.75, 0.75) * digits * (random.random() < 0.5)))
    (X, C, rows), truth = _matrices(random, kind, digits), _true_status(random, kind)
    z = 2 * random.normal(size=C.shape[1])
    w = kind.prox(z, 1)
    x = (z - w)[N:] if kind.has_slack else random.normal(size=len(C)) / rows
    ray = np.append(np.zeros(N), random.random(len(z) - N))
    if truth == "UNBOUNDED":
        X, C = (matrix - np.outer(matrix @ ray, ray) / (ray @ ray) for matrix in (X, C))
    if truth == "INFEASIBLE":
        C[:, N:] *= np.sign(x @ C[:, N:])
    X, C = X.astype(dtype), C.astype(dtype)
    g, c = w - z - C.T @ x - kind.loss_gradient(X, w), C @ w
    if truth == "UNBOUNDED":
        g -= (g @ ray + 1) * ray / (ray @ ray)
    if truth == "INFEASIBLE":
        shortfall = 10 ** random.uniform(-digits / 4, 0) - _separation(C, c, x)
        c -= shortfall * rows**2 * x / (rows**2 @ x**2)
    data = X, g.astype(dtype), C, c.astype(dtype), cost

    solution = jax.device_get(mj.solve(_problem(kind, *data), **settings))
    found = np.hstack(jax.tree.leaves((solution.u, solution.v))).astype(float)
    status = mj.Status(int(solution.status)).name
    if status == truth == "SOLVED":
        (value, own_size), (best, size) = (kind.objective(X, g, z) for z in (found, w))
        met = rows_are_met(np.abs(C @ found - c), C, np.abs(w) + 0.1, found, dtype)
        right = met and objective_is_right(value, best, max(size, own_size), dtype)
    else:
        certificate = found, solution.multiplier.astype(float)
        right = status == truth and _proves(status, *data[:4], *certificate, tolerance(dtype))
    return Outcome(seed, truth, status, status not in UNDECIDED and not right)


def _separation(C, c, x):
    """The least `<x, C w - c>` over the ball and the orthant, if `Bᵀx >= 0`."""
    return -np.linalg.norm(x @ C[:, :N]) - x @ c


def _proves(status, X, g, C, c, w, x, tol):
    if status == "INFEASIBLE":
        bounded = np.min(x @ C[:, N:]) >= -tol * np.max(np.abs(x) @ np.abs(C))
        return bounded and _separation(C, c, x) > 0
    flat = np.all(np.abs(C @ w) <= tol * np.abs(C).sum(1)) and np.sum((X @ w) ** 2) <= tol
    return flat and g @ w < 0 and not w[:N].any() and w.min() >= 0


def _smooth_term(kind, X, g):
    smooth = mj.smooth
    if kind.operator == "periodic":
        blur = mj.operators.convolution(np.roll(X[:, 0], (N - 1) // 2), N, periodic=True)
        return smooth.on(smooth.least_squares(blur, 0) + smooth.quadratic(None, g[:N]), "u")
    if kind.has_slack:
        return smooth.on(smooth.least_squares(X[:, :N], 0) + smooth.quadratic(None, g[:N]), "u")
    if kind.smooth == "quadratic":
        return smooth.least_squares(X, 0) + smooth.quadratic(None, g)
    if kind.smooth == "logistic":
        return smooth.logistic(X, np.ones_like(X[:, 0])) + smooth.quadratic(None, g)

    def bare(u, v):
        w = jax.numpy.concatenate([u, v])
        return jax.nn.softplus(-X @ w).mean() + g @ w

    return smooth.quadratic(None) + bare


def _problem(kind, X, g, C, c, cost):
    p, q = (_PROXES[name][0](cost) for name in (kind.p, kind.q))
    A, B = C[:, :N], -1 if kind.has_slack else C[:, N:]
    if kind.operator == "periodic":
        A = mj.operators.difference(N, periodic=True)
    if kind.operator == "sparse":
        A, B = stored(A), stored(B)
    if kind.operator == "function":
        A = jax.tree_util.Partial(jax.numpy.matmul, A)
    if kind.operator == "parts":
        q, B = (q, None), tuple(np.split(B, 2, axis=1))
    return mj.Problem(cost * _smooth_term(kind, X, g), p, q, A, B, c, u0=np.zeros(N, X.dtype))
