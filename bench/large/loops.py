"""For each job, the textbook method with tuned constants. Each yields x every few steps."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
import scipy.sparse.linalg

from . import jobs, tools


def _soft_threshold(z, level):
    return z - np.clip(z, -level, level)


def _singular_value_threshold(Z, level):
    U, s, Vt = np.linalg.svd(Z, full_matrices=False)
    rank = np.sum(s > level)
    return U[:, :rank] * (s[:rank] - level) @ Vt[:rank]


def _top_eigenvalue(product, size):
    operator = scipy.sparse.linalg.LinearOperator((size, size), product, dtype=float)
    return 1.02 * scipy.sparse.linalg.eigsh(operator, 1, ncv=10, tol=1e-2)[0][0]


def _fista(proximal_gradient, x):
    """With O'Donoghue and Candès's gradient restart."""
    ahead, streak = x, 0
    for count in itertools.count(1):
        x, before = proximal_gradient(ahead), x
        streak = streak + 1 if np.vdot(ahead - x, x - before) <= 0 else 0
        ahead = x + streak / (streak + 3) * (x - before)
        if count % 5 == 0:
            yield x


def _relaxed_admm(first_prox, second_prox, z):
    """In its Douglas-Rachford form, with a relaxation of 1.6."""
    for count in itertools.count(1):
        second = second_prox(z)
        first = first_prox(2 * second - z)
        z = z + 1.6 * (first - second)
        if count % 5 == 0:
            yield first


@jax.jit
def _ten_denoising_steps(y, weight, state):
    def step(_, state):
        x, ahead, p, q, tau = state
        p += jnp.diff(ahead, axis=0, append=ahead[-1:]) / (8 * tau)
        q += jnp.diff(ahead, axis=1, append=ahead[:, -1:]) / (8 * tau)
        kept = weight * jax.lax.rsqrt(jnp.maximum(p * p + q * q, weight**2))
        p, q = kept * p, kept * q
        divergence = jnp.diff(p, axis=0, prepend=0) + jnp.diff(q, axis=1, prepend=0)
        new, theta = x + tau / (1 + tau) * (y - x + divergence), jax.lax.rsqrt(1 + tau)
        return new, new + theta * (new - x), p, q, theta * tau

    return jax.lax.fori_loop(0, 10, step, state)


def denoising(job):
    """Chambolle and Pock's accelerated method, compiled, in float32."""
    y = jnp.asarray(job.y, jnp.float32)
    state = y, y, 0 * y, 0 * y, jnp.float32(1)
    while True:
        state = _ten_denoising_steps(y, job.weight, state)
        yield state[0].block_until_ready()


def tomography(job, ratio=10.0, emphasis=10.0):
    """Pock and Chambolle's diagonal steps. `emphasis` scales the differences against A."""
    of_rows = ratio / np.maximum(job.A.sum(1), 1e-9)
    of_differences, of_pixels = ratio * emphasis / 2, 1 / (ratio * (job.views + 4 * emphasis))
    x, ahead, p, q = np.zeros((4, *job.shape))
    misfit = np.zeros_like(job.y)
    for count in itertools.count(1):
        misfit += of_rows / (1 + of_rows) * (job.A @ ahead.ravel() - job.y - misfit)
        down, across = jobs.differences(ahead)
        p, q = p + of_differences * down, q + of_differences * across
        kept = job.weight / np.maximum(np.sqrt(p * p + q * q), job.weight)
        p, q = kept * p, kept * q
        divergence = np.diff(p, axis=0, prepend=0) + np.diff(q, axis=1, prepend=0)
        descent = divergence - (misfit @ job.A).reshape(job.shape)
        x, before = np.maximum(x + of_pixels * descent, 0), x
        ahead = 2 * x - before
        if count % 20 == 0:
            yield x


def completion(job):
    def step(X):
        return _singular_value_threshold(np.where(job.seen, job.Y, X), job.weight)

    return _fista(step, 0 * job.Y)


def robust_pca(job, step=2.0):
    return _relaxed_admm(
        lambda Z: _singular_value_threshold(Z, step),
        lambda Z: job.M + _soft_threshold(Z - job.M, step * job.weight),
        0 * job.M,
    )


def max_cut(job, step=10.0):
    def onto_cone(Z):
        values, vectors = np.linalg.eigh(Z - step * job.C)
        return vectors * np.maximum(values, 0) @ vectors.T

    return _relaxed_admm(onto_cone, lambda Z: Z + np.diag(1 - Z.diagonal()), np.eye(len(job.C)))


def text_logistic(job):
    """FISTA with a step for each word, from the length of its column."""
    X, y = job.X, job.y
    scale = np.maximum(X.power(2).sum(0), 1e-12) ** -0.5
    steps = 4 * scale**2 / _top_eigenvalue(lambda w: scale * (X @ (scale * w) @ X), len(scale))

    def step(w):
        return _soft_threshold(w + steps * (y / (1 + np.exp(y * (X @ w))) @ X), steps)

    yield from _fista(step, np.zeros(len(scale)))


def cross_validation(job):
    """FISTA on all hundred problems at once, in float32."""
    X, y = np.float32(job.X), np.float32(job.y)
    shares = np.float32(np.repeat(job.shares, len(job.weights), axis=0))
    length = float(
        job.shares.max() ** -1 / _top_eigenvalue(lambda w: X @ np.float32(w) @ X, len(X.T))
    )
    levels = np.float32(length * np.tile(job.weights, len(job.shares)))[:, None]

    def step(W):
        return _soft_threshold(W - length * (shares * (W @ X.T - y) @ X), levels)

    for W in _fista(step, np.zeros((len(shares), len(X.T)), np.float32)):
        yield W.reshape(len(job.shares), len(job.weights), -1)


def graphical_lasso(job, step=2.0):
    def of_likelihood(Z):
        values, vectors = np.linalg.eigh(Z - step * job.C)
        return vectors * (values / 2 + np.sqrt(values**2 / 4 + step)) @ vectors.T

    def of_penalty(Z):
        return _soft_threshold(Z, step * job.weights)

    return _relaxed_admm(of_penalty, of_likelihood, np.eye(len(job.C)))


@jax.jit
def _transport_epoch(C, anchor, tau=0.01, length=200):
    def step(P, rows, columns):
        new = jax.nn.relu(P - tau * (C + jnp.add.outer(rows, columns)))
        excess, sigma = len(C) * (2 * new - P), 1 / (2 * tau * len(C) ** 2)
        return new, rows + sigma * (excess.sum(1) - 1), columns + sigma * (excess.sum(0) - 1)

    def anchored(k, point):
        each = zip(anchor, point, step(*point), strict=True)
        return tuple((first + (k + 1) * (2 * new - old)) / (k + 2) for first, old, new in each)

    return step(*jax.lax.fori_loop(0, length, anchored, anchor))


def transport(job):
    """Reflected primal-dual steps with Halpern's anchor, compiled, in float32."""
    C = jnp.asarray(job.C, jnp.float32)
    point = 0 * C, 0 * C[0], 0 * C[0]
    while True:
        point = _transport_epoch(C, point)
        yield point[0].block_until_ready()


def kernel_svm(job):
    """FISTA within the hyperplane, with float32 products."""
    Q, y = job.single, job.y

    def within(a):
        return a - np.mean(a * y) * y

    def product(a):
        return within(Q @ np.float32(within(a)))

    length = 1 / _top_eigenvalue(product, len(y))

    def step(a):
        z = a + length * (1 - product(a))
        shifted = lambda t: np.clip(z + t * y, 0, job.bound)  # noqa: E731
        return shifted(scipy.optimize.brentq(lambda t: shifted(t) @ y, -100, 100))

    yield from _fista(step, 0 * y)


def control(job):
    """Nobody would write a first-order loop for this: it is Clarabel, with CVXPY's own time."""
    yield tools.control(job, 0, solver="CLARABEL")


LOOPS = {
    jobs.Denoising: denoising,
    jobs.Tomography: tomography,
    jobs.Completion: completion,
    jobs.RobustPca: robust_pca,
    jobs.MaxCut: max_cut,
    jobs.TextLogistic: text_logistic,
    jobs.CrossValidation: cross_validation,
    jobs.GraphicalLasso: graphical_lasso,
    jobs.Transport: transport,
    jobs.KernelSvm: kernel_svm,
    jobs.Control: control,
}
