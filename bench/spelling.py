"""The same problem as a plain function and with the catalogue. MADMM_SPELLING names some.

Both run `minimize` with default settings in float32, outside `jit`, so that tracing counts.
"""

import functools
import os

import jax
import jax.numpy as jnp
import numpy as np
import optax
import scipy.sparse
from jax.experimental.sparse import BCOO

import madmm_jax as mj
from madmm_jax import operators, prox, smooth

from .report import duration, table, timed, timed_in_turns
from .splits import describe, design


def lasso():
    X, y = design(2000, 500, 0.5)
    terms = [prox.l1(0.02 * np.abs(X.T @ y).max())]
    both = lambda w: jnp.sum((X @ w - y) ** 2) / 2, smooth.least_squares(X, y)
    return [(phi, np.zeros(500), terms) for phi in both]


def logistic():
    X, scores = design(3000, 600, 0.5)
    y = np.sign(scores)
    both = lambda w: jnp.log(1 + jnp.exp(-y * (X @ w))).mean(), smooth.logistic(X, y)
    return [(phi, np.zeros(600), [prox.l1(0.005)]) for phi in both]


def huber():
    X, y = design(2000, 300, 0.5)
    y = y + np.random.default_rng(1).standard_cauchy(2000)
    both = lambda w: optax.huber_loss(X @ w, y).sum(), smooth.huber(X, y)
    return [(phi, np.zeros(300), [prox.l1(20.0), (prox.box(0, 0), jnp.sum)]) for phi in both]


def multinomial():
    random = np.random.default_rng(0)
    X = random.normal(size=(2000, 100))
    labels = np.argmax(X @ random.normal(size=(100, 8)) / 5 + random.gumbel(size=(2000, 8)), 1)

    def loss(W):
        return optax.softmax_cross_entropy_with_integer_labels(X @ W, labels).mean()

    both = loss, smooth.multinomial_logistic(X, labels)
    return [(phi, np.zeros((100, 8)), [prox.group_lasso(0.02, axis=1)]) for phi in both]


def poisson():
    random = np.random.default_rng(0)
    X = random.normal(size=(2000, 200)) / 10
    y = random.poisson(np.exp(X @ random.normal(size=200))).astype(float)
    both = lambda w: jnp.sum(jnp.exp(X @ w) - y * (X @ w)), smooth.poisson(X, y)
    return [(phi, np.zeros(200), [prox.l1(2.0)]) for phi in both]


def emission():
    random = np.random.default_rng(0)
    X = random.random((1500, 300)) ** 8
    y = random.poisson(X @ random.exponential(size=300)).astype(float)
    plain = lambda w: jnp.sum(X @ w - y * jnp.log(X @ w))  # noqa: E731
    both = plain, smooth.poisson(X, y, link="identity")
    return [(phi, np.ones(300), [prox.nonneg()]) for phi in both]


def entropy():
    random = np.random.default_rng(0)
    A = random.normal(size=(50, 2000))
    b = A @ random.dirichlet(np.ones(2000))
    terms = [prox.simplex(), (prox.box(b, b), A)]
    both = lambda p: p @ jnp.log(p), smooth.entropy()
    return [(phi, np.full(2000, 1 / 2000), terms) for phi in both]


def factor_portfolio():
    random, n = np.random.default_rng(0), 5000
    F, d, mu = (
        random.normal(size=(30, n)) / 5,
        random.uniform(0.1, 1, n),
        random.normal(size=n) / 10,
    )

    def risk(w):
        return jnp.sum((F @ w) ** 2) + jnp.sum(d * w**2) - mu @ w

    both = risk, smooth.least_squares(F, 0.0, weights=2.0) + smooth.quadratic(2 * d, -mu)
    return [(phi, np.zeros(n), [prox.simplex()]) for phi in both]


def kernel_svm():
    random, n = np.random.default_rng(0), 1500
    X = random.normal(size=(n, 5))
    y = np.sign(X[:, 0] * X[:, 1] + random.normal(size=n) / 3)
    Q = np.outer(y, y) * np.exp(-((X[:, None] - X) ** 2).sum(-1) / 5)
    both = lambda a: a @ Q @ a / 2 - a.sum(), smooth.quadratic(Q, -np.ones(n))
    return [(phi, np.zeros(n), [prox.box(0, 10), (prox.box(0, 0), y)]) for phi in both]


def transport():
    random, n = np.random.default_rng(0), 150
    C = ((random.random((n, 1, 2)) - random.random((n, 2))) ** 2).sum(-1)
    mass, eye, ones = prox.box(1 / n, 1 / n), scipy.sparse.eye(n), np.ones((1, n))
    sums = lambda P: P.sum(1), lambda P: P.sum(0)
    matrices = map(operators.sparse, (scipy.sparse.kron(eye, ones), scipy.sparse.kron(ones, eye)))
    both = (lambda P: (C * P).sum(), sums), (smooth.quadratic(None, C), matrices)
    return [
        (phi, np.zeros((n, n)), [prox.nonneg(), *((mass, L) for L in maps)]) for phi, maps in both
    ]


def graphical_lasso():
    n = 100
    C, penalty = np.corrcoef(design(3 * n, n, 0.6)[0].T), prox.l1(0.1 * (1 - np.eye(n)))
    return [
        (lambda X: jnp.trace(C @ X) - jnp.linalg.slogdet(X)[1], np.eye(n), [penalty]),
        (smooth.quadratic(None, C), np.eye(n), [penalty, prox.neg_log_det()]),
    ]


def denoising():
    random, n = np.random.default_rng(0), 256
    y = np.kron(random.random((8, 8)), np.ones((32, 32))) + random.normal(size=(n, n)) / 10

    def gradient(x):
        return jnp.stack(
            [jnp.diff(x, axis=0, append=x[-1:]), jnp.diff(x, axis=1, append=x[:, -1:])]
        )

    variation = prox.group_lasso(0.1, axis=0)
    return [
        (lambda x: jnp.linalg.norm(x - y) ** 2 / 2, y, [(variation, gradient)]),
        (smooth.least_squares(None, y), y, [(variation, operators.difference(y.shape))]),
    ]


def control():
    horizon, A, B = 150, np.eye(4) + 0.1 * np.eye(4, k=2), 0.1 * np.eye(4, 2, k=-2)
    start = np.array([3.0, -2, 0, 1])

    def rollout(U):
        return jax.lax.scan(lambda x, u: (A @ x + B @ u,) * 2, start, U)[1]

    zero, limit = np.zeros((horizon, 2)), prox.box(-1.2, 1.2)
    M, free = np.asarray(jax.jacfwd(rollout)(zero), float), np.asarray(rollout(zero), float)
    cost = smooth.least_squares(M.reshape(4 * horizon, -1), -free.ravel(), weights=2.0)
    speeds = free[:, 2:].ravel(), M[:, 2:].reshape(2 * horizon, -1)
    return [
        (
            lambda U: jnp.sum(rollout(U) ** 2) + 0.1 * jnp.sum(U**2),
            zero,
            [prox.box(-0.5, 0.5), (limit, lambda U: rollout(U)[:, 2:])],
        ),
        (
            cost + smooth.quadratic(0.2),
            zero,
            [prox.box(-0.5, 0.5), (prox.box(-1.2 - speeds[0], 1.2 - speeds[0]), speeds[1])],
        ),
    ]


def intercept():
    X, y = design(200, 3000, 0.3)
    y, ones = y + 5, np.ones((200, 1))
    start, terms = {"b": 0.0, "w": np.zeros(3000)}, [(prox.l1(60.0), lambda p: p["w"])]

    def loss(p):
        residual = y - X @ p["w"] - p["b"]
        return residual @ residual / 2

    return [(phi, start, terms) for phi in (loss, smooth.least_squares(np.hstack([ones, X]), y))]


def sparse_logistic():
    random = np.random.default_rng(0)
    X = scipy.sparse.random_array((10_000, 5000), density=0.004, rng=random)
    y = np.sign(X @ random.normal(size=5000) + random.logistic(size=10_000))
    X = BCOO.from_scipy_sparse(X)
    both = lambda w: jax.nn.softplus(-y * (X @ w)).mean(), smooth.logistic(X, y)
    return [(phi, np.zeros(5000), [prox.l1(1e-4)]) for phi in both]


PROBLEMS = [
    lasso,
    intercept,
    logistic,
    sparse_logistic,
    huber,
    multinomial,
    poisson,
    emission,
    entropy,
    factor_portfolio,
    kernel_svm,
    transport,
    graphical_lasso,
    denoising,
    control,
]


def _row(problem):
    plain, twin = timed_in_turns([functools.partial(mj.minimize, *own) for own in problem()])
    return {
        "problem": problem.__name__.replace("_", " "),
        "plain": describe(plain),
        "catalogue": describe(twin),
        "ratio": f"{plain.seconds / twin.seconds:.2f}",
        "first calls": f"{duration(plain.first)} and {duration(twin.first)}",
        "objectives differ by": f"{abs(plain.result.objective / twin.result.objective - 1):.0e}",
    }


def against_the_catalogue():
    names = os.environ.get("MADMM_SPELLING", "").split(",")
    print("### Plain functions against the catalogue\n")
    with jax.enable_x64(False):
        table([_row(p) for p in PROBLEMS if names == [""] or p.__name__ in names])


def tracing():
    """What a call spends in Python: all of a warm one, and a first one before it compiles."""
    X, y = design(40, 10, 0.5)
    losses = {
        "squares": lambda w: jnp.sum((X @ w - y) ** 2) / 2,
        "logistic": lambda w: jnp.logaddexp(0, -y * (X @ w)).sum() + w @ w,
        "not recognised": lambda w: jnp.sqrt(1 + jnp.sum((X @ w - y) ** 2)),
        "catalogue": smooth.least_squares(X, y),
    }
    rows = []
    for name, loss in losses.items():
        solve = functools.partial(
            mj.minimize, loss, np.zeros(10), [prox.l1(), (prox.box(0, 0), jnp.sum)]
        )
        with jax.enable_x64(False):
            jax.clear_caches()
            first = timed(lambda solve=solve: jax.make_jaxpr(lambda: solve())(), 1).first
            warm = timed(solve, 200).seconds
        rows.append({"loss": name, "first trace": duration(first), "warm call": duration(warm)})
    print("### Tracing a problem of ten variables\n")
    table(rows)


CASES = [against_the_catalogue, tracing]
