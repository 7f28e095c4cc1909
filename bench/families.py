"""Families of instances, from well-conditioned to hard. Each is drawn from a seed."""

import numpy as np
import scipy.signal


def _covariance(kind, random, n):
    if kind == "easy":  # of rank n / 3, with eigenvalues of one size
        factor = random.normal(size=(n // 3, n)) / np.sqrt(n)
        return factor.T @ factor
    if kind == "factor":  # like a market's: one strong factor, 19 weaker ones, and own risks
        loadings = random.normal(size=(n, 20)) * np.geomspace(3, 0.1, 20)
        loadings[:, 0] += 3
        return loadings @ loadings.T + np.diag(random.uniform(0.05, 1, n))
    basis, _ = np.linalg.qr(random.normal(size=(n, n)))  # eigenvalues from 1e3 down to 1e-3
    return (basis * np.geomspace(1e3, 1e-3, n)) @ basis.T


def coupled(kind, seed, n=1000, m=250):
    """Q, g, E and c of problem (2), for the kind "easy", "factor" or "decaying"."""
    random = np.random.default_rng(seed)
    Q = _covariance(kind, random, n)
    E = random.normal(size=(m, n)) / np.sqrt(n)
    g = random.normal(size=n)
    return Q, g, E, E @ random.uniform(0, 1, n)


def factor_model(seed, n, factors=50):
    """The loadings, the own variances and the mean returns of n assets."""
    random = np.random.default_rng(seed)
    loadings = random.normal(size=(n, factors)) * np.geomspace(1, 0.1, factors)
    loadings[:, 0] += 1
    variances = random.uniform(0.05, 1, n)
    return loadings, variances, random.normal(size=n) / 100


def classification(seed, correlation, samples=2000, features=500):
    """Features of unit variance whose neighbours have this correlation, and labels."""
    random = np.random.default_rng(seed)
    shocks = random.normal(size=(samples, features))
    shocks[:, 1:] *= np.sqrt(1 - correlation**2)
    X = scipy.signal.lfilter([1], [1, -correlation], shocks)
    truth = random.normal(size=features) * (random.random(features) < 0.1)
    return X, np.sign(X @ truth + random.normal(size=samples))


def small_qps(seed, count=1024, n=12, m=24):
    """P, q, A and h for each of many QPs with `A x <= h`."""
    random = np.random.default_rng(seed)
    root = random.normal(size=(count, n, n)) / np.sqrt(n)
    A = random.normal(size=(count, m, n)) / np.sqrt(n)
    P = np.einsum("bij,bkj->bik", root, root) + np.eye(n) / 10
    q = random.normal(size=(count, n))
    return P, q, A, random.uniform(0.1, 1, (count, m))


def hard_small_qps(kind, seed, count=1024, n=12, m=24):
    """P, q, A, l and u of the kind "conditioned" (at 1e5), "equalities" (four of them) or "lp"."""
    P, q, A, u = small_qps(seed, count, n, m)
    random, l = np.random.default_rng([seed, 1]), np.full_like(u, -np.inf)
    if kind == "conditioned":
        basis, _ = np.linalg.qr(random.normal(size=P.shape))
        P = (basis * np.geomspace(1e2, 1e-3, n)) @ basis.swapaxes(1, 2)
    elif kind == "equalities":  # through a point that meets the other rows
        image = np.einsum("bij,bj->bi", A, random.normal(size=q.shape))
        l[:, :4] = u[:, :4] = (image / (10 * np.abs(image).max(1, keepdims=True)))[:, :4]
    else:  # positive multipliers that balance q keep it bounded
        P, q = 0 * P, -np.einsum("bij,bi->bj", A, random.exponential(size=u.shape) ** 2 / n)
    return P, q, A, l, u
