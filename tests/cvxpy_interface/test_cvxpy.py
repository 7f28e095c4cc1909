"""The CVXPY interface."""

import cvxpy as cp
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from madmm_jax.cvxpy import MADMM


@pytest.fixture
def model(random):
    x, total = cp.Variable(4), cp.Parameter(value=1.0)
    X, y = random.normal(size=(6, 4)), random.normal(size=6)
    constraints = [cp.sum(x) == total, x >= 0]
    return cp.Problem(cp.Maximize(3 - cp.sum_squares(X @ x - y)), constraints), x, total


def test_values_duals_and_warm_starts_in_float64_whatever_the_setting(model):
    problem, x, _ = model

    def results():
        return np.hstack([problem.value, x.value, *(c.dual_value for c in problem.constraints)])

    problem.solve(solver="CLARABEL")
    expected = results()
    with jax.enable_x64(False):
        problem.solve(solver=MADMM(), tol=1e-9)
    assert problem.status == "optimal" and problem.solver_stats.num_iters > 0
    assert_allclose(results(), expected, atol=1e-5)
    problem.solve(solver=MADMM(), warm_start=True)
    assert problem.solver_stats.num_iters == 0


def test_statuses_and_options(model):
    problem, _, total = model
    with pytest.warns(UserWarning, match="inaccurate"):
        problem.solve(solver=MADMM(max_iter=2))
    assert problem.status == "user_limit"
    with pytest.raises(ValueError, match="eps"):
        problem.solve(solver=MADMM(), eps=1)
    total.value = -1.0
    problem.solve(solver=MADMM(), warm_start=False)
    assert problem.status == "infeasible"
    y = cp.Variable()
    assert cp.Problem(cp.Minimize(y), [y <= 1]).solve(solver=MADMM()) == -np.inf
    with pytest.raises(cp.SolverError):
        cp.Problem(cp.Minimize(cp.exp(y))).solve(solver=MADMM())
