"""Blocks of several parts."""

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import madmm_jax as mj
from madmm_jax import prox, smooth

from ..support import minimize

COLUMNS = np.array([[1.0, 1, 1], [1, 1, 2], [1, 2, 2]])[:, :, None]
COUNTEREXAMPLE = mj.Problem(
    A=COLUMNS[0], B=tuple(COLUMNS[1:]), u0=np.ones(1), v0=(np.ones(1), np.ones(1))
)


def size_after(method, steps):
    solution = method(COUNTEREXAMPLE, tau=1, sigma=1, tol=0, max_iter=steps)
    return np.linalg.norm(np.concatenate([solution.u, *solution.v, solution.multiplier]))


def test_the_sweep_converges_where_direct_admm_diverges():
    def plain(problem, **settings):
        return mj.solve(problem, plain=True, **settings)

    for method, radius in ((plain, 0.9715), (mj.baselines.three_block_admm, 1.0278)):
        growth = size_after(method, 900) / size_after(method, 100)
        assert growth ** (1 / 800) == pytest.approx(radius, abs=2e-3)
    assert plain(COUNTEREXAMPLE).success and mj.certify(COUNTEREXAMPLE).holds


def test_the_sweep_is_the_two_block_method_with_one_more_proximal_term(random):
    A, B, c = random.normal(size=(7, 2)), random.normal(size=(7, 5)), random.normal(size=7)
    factor, sigma, tau = random.normal(size=(7, 7)), 0.8, 1.3
    Q, parts = factor.T @ factor, np.repeat([0, 1, 2], [1, 2, 2])
    problem = mj.Problem(
        phi=smooth.quadratic(Q),
        q=(prox.l1(0.3), None, None),
        A=A,
        B=tuple(np.split(B, [1, 3], 1)),
        c=c,
    )
    solution = mj.solve(problem, plain=True, tau=tau, sigma=sigma, tol=0, max_iter=6)

    M = Q[2:, 2:] + sigma * B.T @ B
    M[0, 0] *= 1.05  # the margin on the first part's norm
    D, U = M * (parts[:, None] == parts), M * (parts[:, None] < parts)
    metric = M + U @ np.linalg.solve(D, U.T)
    u, v, x, move = np.zeros(2), np.zeros(5), np.zeros(7), cp.Variable(5)
    for _ in range(6):
        g = Q[:2] @ np.append(u, v) + A.T @ (x + sigma * (A @ u + B @ v - c))
        u = u - np.linalg.solve(Q[:2, :2] + sigma * A.T @ A, g)
        g = Q[2:] @ np.append(u, v) + B.T @ (x + sigma * (A @ u + B @ v - c))
        minimize(
            0.3 * cp.abs(v[0] + move[0]) + g @ move + cp.quad_form(move, cp.psd_wrap(metric)) / 2
        )
        v = v + move.value
        x = x + tau * sigma * (A @ u + B @ v - c)
    assert_allclose(np.concatenate([solution.u, *solution.v]), np.append(u, v), atol=1e-6)


def test_several_nonsmooth_parts(random):
    matrices, c = tuple(random.normal(size=(3, 4, 3))), random.normal(size=4)
    solution = mj.solve(mj.Problem(p=(prox.l1(), prox.l2(), prox.box(0, 0.1)), A=matrices, c=c))
    a, b, d = parts = [cp.Variable(3) for _ in matrices]
    total = sum(matrix @ part for matrix, part in zip(matrices, parts, strict=True))
    optimum = minimize(cp.norm1(a) + cp.norm(b), [total == c, d >= 0, d <= 0.1])
    assert solution.success and solution.objective == pytest.approx(optimum, rel=1e-5)
