"""Problems on which ADMM is slow, and that interior steps finish in few steps."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import madmm_jax as mj

from ..on_request import ON_REQUEST
from ..support import minimize


def test_a_trend_filter_that_is_written_as_plain_functions(random):
    y = np.cumsum(random.normal(size=800)) / 30 + 7
    problem = mj.Problem(
        phi=lambda u, v: jnp.sum((u - y) ** 2) / 2,
        q=mj.prox.l1(20.0),
        A=lambda u: jnp.diff(u, 2),
        B=-1,
        u0=np.zeros(800),
    )
    solution, x = mj.solve(problem), cp.Variable(800)
    optimum = minimize(cp.sum_squares(x - y) / 2 + 20 * cp.norm1(cp.diff(x, 2)))
    assert solution.success and solution.iterations < 60
    value = np.sum((solution.u - y) ** 2) / 2 + 20 * np.abs(np.diff(solution.u, 2)).sum()
    assert value == pytest.approx(optimum, rel=1e-5)


@ON_REQUEST
def test_a_factor_portfolio_on_a_capped_simplex_makes_no_square_array(random):
    size = 2500
    F = random.normal(size=(size, 5)) + [3, 0, 0, 0, 0]
    d, mean = random.uniform(0.05, 1, size), 0.01 * random.normal(size=size)
    phi = mj.smooth.least_squares(F.T, 0.0) + mj.smooth.quadratic(d, -mean)
    problem = mj.Problem(phi=phi, p=mj.prox.capped_simplex(0.02))
    compiled = jax.jit(mj.solve).lower(problem).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < size**2
    solution, w = compiled(problem), cp.Variable(size)
    objective = cp.sum_squares(F.T @ w) / 2 + d @ w**2 / 2 - mean @ w
    optimum = minimize(objective, [cp.sum(w) == 1, w >= 0, w <= 0.02])
    assert solution.success and solution.objective == pytest.approx(optimum, rel=1e-5)
    assert solution.iterations < 150 and solution.u.min() >= 0 and solution.u.max() <= 0.02


def test_priced_and_hard_sides_together(random):
    X = random.normal(size=(30, 4)) * [1, 100, 0.01, 1] + [0, 500, 0, 0]
    y, labels = random.normal(size=30), np.sign(random.normal(size=30))
    entries = mj.prox.shift(mj.prox.quantile(1.0, 0.8), y), mj.prox.hinge(0.5)
    problem = mj.Problem(
        p=mj.prox.halfspace(np.ones(4), -1.0),
        q=mj.prox.separable_sum(entries),
        A=mj.operators.stack(X, labels[:, None] * X),
        B=-2.0,
    )
    solution, w = mj.solve(problem), cp.Variable(4)
    error, margin = X @ w / 2 - y, cp.multiply(labels, X @ w) / 2
    objective = cp.sum(cp.maximum(0.8 * error, -0.2 * error)) + cp.sum(cp.pos(1 - margin)) / 2
    assert solution.success and solution.iterations < 150
    assert solution.objective == pytest.approx(minimize(objective, [cp.sum(w) <= -1]), rel=1e-5)


def test_a_capped_simplex_that_misses_a_row_is_infeasible():
    row = np.array([1.0, 1, 0, 0])
    problem = mj.Problem(p=mj.prox.capped_simplex(0.3), A=row, c=0.7)
    assert mj.solve(problem).status == mj.Status.INFEASIBLE
    assert mj.solve(mj.Problem(p=mj.prox.capped_simplex(0.3), A=row, c=0.59)).success
