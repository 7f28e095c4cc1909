"""Judge a solver's answer outside the solver, in NumPy."""

import numpy as np


def _peak(*vectors):
    return max(np.max(np.abs(vector), initial=0) for vector in vectors)


def qp_errors(P, q, A, l, u, x, y):
    """Primal residual, dual residual and duality gap, over 1 plus their largest term."""
    x, y = np.asarray(x, float), np.asarray(y, float)
    if not (np.isfinite(x).all() and np.isfinite(y).all()):
        return np.full(3, np.inf)
    # A multiplier that pushes against an infinite bound is an error, and shows in the residual.
    y = np.where(np.isfinite(np.where(y > 0, u, l)), y, 0)
    Ax, Px, Aty = A @ x, P @ x, A.T @ y
    nearest = np.clip(Ax, l, u)
    support = np.where(y > 0, u, np.where(y < 0, l, 0)) @ y
    terms = x @ Px, q @ x, support
    return np.array(
        [
            _peak(Ax - nearest) / (1 + _peak(Ax, nearest)),
            _peak(Px + q + Aty) / (1 + _peak(Px, q, Aty)),
            abs(sum(terms)) / (1 + _peak(*terms)),
        ]
    )


def proves_infeasible(A, l, u, y, tol=1e-6):
    """Farkas: `Aᵀy = 0` and `uᵀy₊ + lᵀy₋ < 0`."""
    y = np.asarray(y, float)
    support = np.where(y > 0, u, np.where(y < 0, l, 0)) @ y
    return bool(support < 0 and _peak(A.T @ y) <= tol * _peak(abs(A).T @ np.abs(y), y))


def proves_unbounded(P, q, A, l, u, d, tol=1e-6):
    d = np.asarray(d, float)
    Ad, slack = A @ d, tol * (abs(A) @ np.full(len(d), _peak(d)))
    stays = np.all((Ad <= slack) | np.isinf(u)) and np.all((Ad >= -slack) | np.isinf(l))
    return bool(
        stays and q @ d < 0 and _peak(P @ d) <= tol * _peak(abs(P) @ np.ones(len(d))) * _peak(d)
    )
