"""The problems. Each optimum is from a long run in float64 of the method in `loops`."""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
import scipy.sparse
import scipy.spatial
import skimage

import madmm_jax as mj
from madmm_jax import prox, smooth


def differences(image):
    down, across = np.zeros((2, *image.shape), image.dtype)
    down[:-1], across[:, :-1] = image[1:] - image[:-1], image[:, 1:] - image[:, :-1]
    return down, across


def total_variation(weight, shape):
    return prox.group_lasso(weight, axis=0), mj.operators.difference(shape)


class Job:
    """`ours` solves it with default settings. `objective` and `violation` are in NumPy."""

    optimum: float

    def violation(self, x):
        return 0.0

    def errors(self, x):
        x = np.asarray(x, float)
        return abs(self.objective(x) / self.optimum - 1), self.violation(x)


class Denoising(Job):
    title, weight, optimum = "TV denoising, 512 by 512", 0.1, 1688.5658

    def __init__(self, order=512):
        clean = skimage.img_as_float(skimage.data.camera())
        if order != len(clean):
            clean, self.optimum = skimage.transform.resize(clean, (order, order)), np.nan
        self.y = clean + 0.1 * np.random.default_rng(0).normal(size=clean.shape)

    def ours(self, **settings):
        y, terms = self.y, [total_variation(self.weight, self.y.shape)]
        return mj.minimize(lambda x: jnp.sum((x - y) ** 2) / 2, y, terms, **settings)

    def objective(self, x):
        return np.sum((x - self.y) ** 2) / 2 + self.weight * np.hypot(*differences(x)).sum()


class Tomography(Job):
    title, weight, optimum = "Tomography, 128 by 128 from 45 views", 0.5, 595.16058
    shape, views, bins = (128, 128), 45, 184

    def __init__(self):
        """Each pixel is shared between the two nearest bins of each view."""
        pixels = np.indices(self.shape).reshape(2, -1) - (self.shape[0] - 1) / 2
        angles = np.arange(self.views) * np.pi / self.views
        places = np.c_[np.cos(angles), np.sin(angles)] @ pixels + (self.bins - 1) / 2
        first = np.floor(places).astype(int) + self.bins * np.arange(self.views)[:, None]
        rows, shares = np.r_[first, first + 1], np.r_[1 - places % 1, places % 1]
        columns = np.broadcast_to(np.arange(pixels.shape[1]), rows.shape)
        size = self.views * self.bins, pixels.shape[1]
        self.A = scipy.sparse.csr_array((shares.ravel(), (rows.ravel(), columns.ravel())), size)
        phantom = skimage.transform.resize(skimage.data.shepp_logan_phantom(), self.shape)
        self.y = self.A @ phantom.ravel() + 0.3 * np.random.default_rng(0).normal(size=size[0])

    def ours(self, **settings):
        terms = [total_variation(self.weight, self.shape), prox.nonneg()]
        phi = smooth.least_squares(self.A, self.y)
        return mj.minimize(phi, np.zeros(self.shape), terms, **settings)

    def objective(self, x):
        misfit = self.A @ x.ravel() - self.y
        return misfit @ misfit / 2 + self.weight * np.hypot(*differences(x)).sum()

    def violation(self, x):
        return max(-x.min(), 0)


def _of_rank_ten(random, rows, columns):
    return random.normal(size=(rows, 10)) @ random.normal(size=(10, columns))


class Completion(Job):
    title, weight, optimum = "Matrix completion, 500 by 500", 5.0, 24810.6697

    def __init__(self):
        random = np.random.default_rng(0)
        whole = _of_rank_ten(random, 500, 500)
        self.seen = random.random(whole.shape) < 0.2
        self.Y = np.where(self.seen, whole + 0.2 * random.normal(size=whole.shape), 0)

    def misfit(self, X):
        return ((self.seen * (X - self.Y)) ** 2).sum() / 2

    def ours(self):
        return mj.minimize(self.misfit, 0 * self.Y, [prox.nuclear(self.weight)])

    def objective(self, X):
        return self.misfit(X) + self.weight * np.linalg.norm(X, "nuc")


class RobustPca(Job):
    title, weight, optimum = "Robust PCA, 300 by 1000", 1000**-0.5, 14948.8867

    def __init__(self):
        random, shape = np.random.default_rng(0), (300, 1000)
        low_rank, is_outlier = _of_rank_ten(random, *shape), random.random(shape) < 0.1
        outliers = np.where(is_outlier, random.uniform(-20, 20, shape), 0)
        self.M = low_rank + outliers + 0.01 * random.normal(size=shape)

    def ours(self):
        outliers = prox.l1(self.weight), lambda L: self.M - L
        return mj.minimize(None, 0 * self.M, [prox.nuclear(1.0), outliers])

    def objective(self, L):
        return np.linalg.norm(L, "nuc") + self.weight * np.abs(self.M - L).sum()


class MaxCut(Job):
    title, optimum = "Max-cut relaxation, order 300", -1603.39709

    def __init__(self):
        upper = np.triu(np.random.default_rng(0).random((300, 300)) < 0.05, 1)
        adjacency = 1.0 * (upper | upper.T)
        self.C = (adjacency - np.diag(adjacency.sum(0))) / 4

    def ours(self):
        terms = [prox.psd(), (prox.box(1, 1), jnp.diag)]
        return mj.minimize(lambda X: jnp.vdot(self.C, X), np.eye(len(self.C)), terms)

    def objective(self, X):
        return np.vdot(self.C, X)

    def violation(self, X):
        return max(np.abs(X.diagonal() - 1).max(), -np.linalg.eigvalsh(X).min())


class TextLogistic(Job):
    title, optimum = "ℓ1 logistic regression, sparse 20,000 by 50,000", 0.584544728

    def __init__(self, samples=20_000, words=50_000, length=80):
        """Words follow Zipf's law, and are weighted by tf-idf."""
        random, frequency = np.random.default_rng(0), 1 / (10 + np.arange(words))
        used = random.choice(words, samples * length, p=frequency / frequency.sum())
        places = np.arange(len(used)) // length, used
        counts = scipy.sparse.csr_array((np.ones(len(used)), places), (samples, words))
        X = counts * np.log((samples + 1) / (np.bincount(counts.indices, minlength=words) + 1))
        self.X = scipy.sparse.csr_array(X * X.power(2).sum(1)[:, None] ** -0.5)
        planted, values = np.zeros(words), 10 * random.normal(size=500)
        planted[random.choice(5000, 500, replace=False)] = values
        self.y = np.sign(self.X @ planted + random.logistic(size=samples))

    def ours(self):
        samples, words = self.X.shape
        return mj.minimize(smooth.logistic(self.X, self.y), np.zeros(words), [prox.l1(1 / samples)])

    def objective(self, w):
        return (np.logaddexp(0, -self.y * (self.X @ w)).sum() + np.abs(w).sum()) / len(self.y)


class CrossValidation(Job):
    title, optimum = "Lasso, 2000 by 1000: 5 folds by 20 weights", 1302.04751

    def __init__(self, samples=2000, features=1000):
        random = np.random.default_rng(0)
        columns = random.normal(size=(samples, features)).T.copy()
        for before, column in zip(columns, columns[1:], strict=False):  # correlated at 0.7
            column[:] = 0.7 * before + np.sqrt(1 - 0.7**2) * column
        self.X = columns.T.copy()
        self.y = random.normal(size=40) @ columns[::25] + 3 * random.normal(size=samples)
        self.trains = np.not_equal.outer(np.arange(5), np.arange(samples) % 5)
        self.shares = self.trains / self.trains.sum(1, keepdims=True)
        self.weights = np.abs(self.y @ self.X).max() / samples * np.geomspace(1, 0.005, 20)
        self._grid = jax.jit(jax.vmap(jax.vmap(self._fit, (None, None, 0)), (None, 0, None)))

    def _fit(self, X, shares, weight):
        phi = smooth.least_squares(X, self.y, weights=shares)
        return mj.minimize(phi, np.zeros(X.shape[1]), [prox.l1(weight)])

    def ours(self):
        return self._grid(self.X, self.shares, self.weights)

    def objective(self, W):
        squares = np.einsum("fs,fws->", self.shares, (W @ self.X.T - self.y) ** 2)
        return squares / 2 + np.einsum("w,fwj->", self.weights, np.abs(W))


class GraphicalLasso(Job):
    title, optimum = "Graphical lasso, order 300, by `slogdet`", 206.916412

    def __init__(self, order=300):
        random, shape = np.random.default_rng(0), (order, order)
        links = np.tril(random.random(shape) < 0.02, -1) * random.uniform(-0.9, 0.9, shape)
        samples = np.linalg.solve(links + np.eye(order), random.normal(size=(order, 2 * order)))
        self.C, self.weights = np.corrcoef(samples), 0.1 - 0.1 * np.eye(order)

    def ours(self):
        def likelihood(X):
            return jnp.vdot(self.C, X) - jnp.linalg.slogdet(X)[1]

        return mj.minimize(likelihood, np.eye(len(self.C)), [prox.l1(self.weights)])

    def objective(self, X):
        return np.sum(self.C * X + self.weights * np.abs(X)) - np.linalg.slogdet(X).logabsdet

    def violation(self, X):
        return max(np.abs(X - X.T).max(), -np.linalg.eigvalsh(X).min())


class Transport(Job):
    title, optimum, count = "Optimal transport, 300 by 300", 0.0696895553, 300

    def __init__(self):
        """Between the colours of two photographs."""
        random, photographs = np.random.default_rng(0), ("astronaut", "coffee")
        pixels = (getattr(skimage.data, name)().reshape(-1, 3) / 255 for name in photographs)
        colours = [random.choice(own, self.count) for own in pixels]
        self.C = scipy.spatial.distance.cdist(*colours, "sqeuclidean")

    def ours(self):
        mass = prox.box(1 / self.count, 1 / self.count)
        terms = [prox.nonneg(), (mass, lambda P: P.sum(1)), (mass, lambda P: P.sum(0))]
        return mj.minimize(self.objective, np.full_like(self.C, self.count**-2), terms)

    def objective(self, P):
        return (self.C * P).sum()

    def violation(self, P):
        return max(np.abs(self.count * np.r_[P.sum(0), P.sum(1)] - 1).max(), -self.count * P.min())


class KernelSvm(Job):
    title, bound, optimum = "Kernel SVM, 5000 points", 10.0, -6012.5467

    def __init__(self):
        from sklearn.datasets import make_classification

        X, labels = make_classification(5000, 20, n_informative=10, flip_y=0.05, random_state=0)
        distances = scipy.spatial.distance.cdist(X, X, "sqeuclidean")
        self.y = np.where(labels, 1.0, -1)
        self.Q = np.exp(-distances / (X.shape[1] * X.var())) * np.outer(self.y, self.y)

    @functools.cached_property
    def single(self):
        return np.float32(self.Q)

    def ours(self):
        terms = [prox.box(0, self.bound), (prox.box(0, 0), self.y)]
        return mj.minimize(self.objective, 0 * self.y, terms)

    def objective(self, a):
        return a @ (self.Q @ a) / 2 - a.sum()

    def violation(self, a):
        outside = np.abs(a - np.clip(a, 0, self.bound)).max() / self.bound
        return max(outside, abs(a @ self.y) / np.abs(a).sum())


class Control(Job):
    title, optimum = "Control of six masses, 200 steps by `scan`", 2069.04603
    shape, force, reach = (200, 3), 0.5, 2.6

    def __init__(self):
        springs = scipy.linalg.toeplitz([-2, 1, 0, 0, 0, 0])
        actuators = np.eye(6)[:, [0, 2, 3]] - np.eye(6)[:, [1, 4, 5]]
        rates = np.zeros((15, 15))
        rates[:6, 6:12], rates[6:12, :6], rates[6:12, 12:] = np.eye(6), springs, actuators
        step = scipy.linalg.expm(rates / 10)
        self.A, self.B = step[:12, :12], step[:12, 12:]
        self.start = np.pad([2, -1, 1.5, 2.5, -2, 1], (0, 6))

    def advance(self, x, u):
        return self.A @ x + self.B @ u

    def ours(self):
        def states(U):
            return jax.lax.scan(lambda x, u: 2 * (self.advance(x, u),), self.start, U)[1]

        positions = prox.box(-self.reach, self.reach), lambda U: states(U)[:, :6]
        terms = [prox.box(-self.force, self.force), positions]
        return mj.minimize(lambda U: self.cost(U, states(U)), np.zeros(self.shape), terms)

    def states(self, U):
        return np.array(list(itertools.accumulate(U, self.advance, initial=self.start))[1:])

    def cost(self, U, states):
        return (states**2).sum() + (U**2).sum() / 10

    def objective(self, U):
        return self.cost(U, self.states(U))

    def violation(self, U):
        return max(
            np.abs(U).max() - self.force, np.abs(self.states(U)[:, :6]).max() - self.reach, 0
        )


JOBS = [Denoising, Tomography, Completion, RobustPca, MaxCut, TextLogistic, CrossValidation]
JOBS += [GraphicalLasso, Transport, KernelSvm, Control]
