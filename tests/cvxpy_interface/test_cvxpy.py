"""The CVXPY interface."""

import cvxpy as cp
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from madmm_jax.cvxpy import MADMM

from ..on_request import ON_REQUEST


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
    with pytest.raises(cp.SolverError, match="mixed-integer"):
        cp.Problem(cp.Minimize(cp.abs(cp.Variable(integer=True)))).solve(solver=MADMM())


@pytest.mark.floor
def test_bounds_that_cross_are_infeasible():
    lower = cp.Parameter(value=0.0)
    problem = cp.Problem(cp.Minimize(cp.square(cp.Variable(bounds=[lower, 1]) + 1)))
    assert problem.solve(solver=MADMM()) == pytest.approx(1, abs=1e-5)
    lower.value = 2.0
    assert problem.solve(solver=MADMM()) == np.inf


@pytest.mark.floor
def test_a_cone_model_with_a_quadratic_bounds_and_a_warm_start(random):
    x, radius = cp.Variable(5, bounds=[-0.3, np.array([0.2, np.inf, 1, 1, 1])]), cp.Parameter()
    X, y, radius.value = random.normal(size=(8, 5)), 3 * random.normal(size=8), 0.6
    limits = np.array([np.inf, 0.1, 5, 5, np.inf])
    constraints = [cp.norm(x) <= radius, x <= limits, cp.sum(x) == 0.1]
    problem = cp.Problem(cp.Minimize(cp.sum_squares(X @ x - y) + 7), constraints)

    def results():
        return np.hstack([problem.value, x.value, *(c.dual_value for c in constraints)])

    problem.solve(solver="CLARABEL", tol_gap_abs=1e-12, tol_gap_rel=1e-12)
    expected = results()
    assert problem.get_problem_data(MADMM())[0]["P"].nnz, "the objective stays quadratic"
    with jax.enable_x64(False):
        problem.solve(solver=MADMM())
    assert_allclose(results(), expected, atol=1e-4, rtol=1e-4)
    cold = problem.solver_stats.num_iters
    problem.solve(solver=MADMM(), warm_start=True)
    assert problem.status == "optimal" and problem.solver_stats.num_iters <= cold / 2


def test_a_new_small_model_does_not_compile(compilations):
    def farthest(size, cones):
        x = cp.Variable(size)
        balls = [cp.norm(x) <= 1 + k for k in range(cones)]
        return cp.Problem(cp.Maximize(cp.sum(x)), balls).solve(solver=MADMM())

    assert farthest(2, 1) == pytest.approx(2**0.5, rel=1e-5)
    compilations.clear()
    assert farthest(5, 3) == pytest.approx(5**0.5, rel=1e-5)
    assert not compilations


@ON_REQUEST
def test_an_unbounded_cone_model_and_a_geometric_program():
    x = cp.Variable(2)
    assert cp.Problem(cp.Minimize(x[0]), [cp.exp(x[0]) <= x[1]]).solve(solver=MADMM()) == -np.inf
    sides = cp.Variable(2, pos=True)
    box = cp.Problem(cp.Maximize(cp.prod(sides)), [sides[0] + 2 * sides[1] <= 4])
    assert box.solve(solver=MADMM(), gp=True) == pytest.approx(2, rel=1e-5)
    assert_allclose(sides.value, [2, 1], rtol=1e-4)
