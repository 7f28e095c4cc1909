"""Models on which a solver can give a wrong answer that looks right."""

import subprocess
import sys

import cvxpy as cp
import jax
import numpy as np
import pytest
import scipy.linalg
import scipy.special
from numpy.testing import assert_allclose

from madmm_jax.cvxpy import MADMM, layer

from ..on_request import ON_REQUEST


def assert_solves_to(problem, right, **options):
    problem.solve(solver=MADMM(), **options)
    assert problem.status == "optimal"
    assert problem.value == pytest.approx(right, rel=1e-5, abs=1e-6)


def assert_agrees_with_clarabel(problem):
    assert_solves_to(problem, problem.solve(solver="CLARABEL"))


@pytest.mark.floor
@pytest.mark.parametrize("atom", [cp.pos, cp.abs, cp.max])
def test_no_bound_is_inferred_for_a_scaled_product(atom, random):
    x, A, y = cp.Variable(3), random.normal(size=(6, 3)), np.sign(random.normal(size=6))
    loss = cp.sum(atom(1 - cp.multiply(y, A @ x)))
    assert_agrees_with_clarabel(cp.Problem(cp.Minimize(loss + cp.sum_squares(x))))


@pytest.mark.floor
def test_the_solver_has_a_name_and_is_no_default():
    x, s = cp.Variable(), cp.Variable(nonneg=True)
    problem = cp.Problem(cp.Minimize(cp.perspective(cp.abs(x - 1), s)), [x >= 3, s <= 2])
    assert_solves_to(problem, 1)
    assert problem.solve(solver="MADMM", tol=1e-8) == pytest.approx(1)
    assert problem.solver_stats.solver_name == "MADMM" and "MADMM" in cp.installed_solvers()
    problem.solve()
    assert problem.solver_stats.solver_name != "MADMM"


@ON_REQUEST
def test_skfolio_takes_the_name_if_it_is_imported_later():
    script = """
import madmm_jax.cvxpy
import numpy as np
from skfolio.optimization import MeanRisk
returns = np.random.default_rng(0).normal(5e-4, 0.01, (40, 4))
inverse = np.linalg.solve(np.cov(returns.T), np.ones(4))
assert np.allclose(MeanRisk(solver="MADMM").fit(returns).weights_, inverse / inverse.sum(), 1e-3)
"""
    subprocess.run([sys.executable, "-c", script], check=True)


@pytest.mark.parametrize("seed", range(5))
def test_the_imaginary_part_of_a_real_trace_is_no_constraint(seed):
    random, x = np.random.default_rng(seed), cp.Variable(3)
    U, root = random.normal(size=(2, 3, 3)) + 1j * random.normal(size=(2, 3, 3))
    U, H = np.linalg.qr(U)[0], root @ root.conj().T
    row = np.diag(U.conj().T @ H @ U).real
    problem = cp.Problem(
        cp.Minimize(cp.sum_squares(x)), [cp.trace(H @ U @ cp.diag(x) @ U.conj().T) == 1]
    )
    assert_solves_to(problem, 1 / (row @ row))
    assert_allclose(x.value, row / (row @ row), atol=1e-6)


def test_a_diagonal_entry_that_cvxpy_takes_for_zero_is_not_concave():
    x = cp.Variable(2)
    assert_solves_to(cp.Problem(cp.Minimize(cp.quad_form(x, np.diag([-9e-11, 10]))), [x == 2]), 40)


def lyapunov(gain, dual):
    A = -np.diag([0.005, 0.02, 0.05, 0.02, 0.02]) + np.diag([gain, 1e-4, 0.5, 0.02], 1)
    X, size = cp.Variable((5, 5), PSD=True), scipy.linalg.solve_continuous_lyapunov(A.T, -np.eye(5))
    if dual:
        return cp.Problem(cp.Maximize(cp.trace(X)), [A @ X + X @ A.T >> -np.eye(5)]), size.trace()
    return cp.Problem(cp.Minimize(cp.trace(X)), [A.T @ X + X @ A << -np.eye(5)]), size.trace()


@pytest.mark.parametrize("dual", [False, True])
@pytest.mark.parametrize("gain", [10, 200, 1000])
def test_a_distant_solution_is_found(gain, dual):
    assert_solves_to(*lyapunov(gain, dual))


@ON_REQUEST
@pytest.mark.parametrize("least", [20, 25, 30])
def test_a_large_exponential_is_feasible(least):
    x = cp.Variable()
    assert_solves_to(cp.Problem(cp.Minimize(cp.exp(x)), [x >= least]), np.exp(least))


@ON_REQUEST
@pytest.mark.parametrize("most", [1e-3, 1e-7, 1e-9])
def test_a_solution_beyond_reach_is_not_called_infeasible(most):
    x = cp.Variable()
    problem = cp.Problem(cp.Minimize(cp.inv_pos(x)), [x <= most])
    problem.solve(solver=MADMM(max_iter=200))
    assert problem.status == "user_limit" or problem.value == pytest.approx(1 / most, rel=1e-5)


def test_an_objective_that_rises_ever_more_slowly_has_no_optimum():
    problem = cp.Problem(cp.Maximize(cp.log(cp.Variable())))
    problem.solve(solver=MADMM(max_iter=300))
    assert problem.status == "user_limit"


@ON_REQUEST
@pytest.mark.parametrize("margin", [1e-1, 1e-3, 1e-4, 1e-5, -1e-5, -1e-2])
def test_narrow_infeasibility_is_certified_soon(margin):
    """The last diagonal entry needs 0.2 t >= 0.8."""
    A, B, known = cp.Variable((3, 3)), cp.Variable((3, 3), PSD=True), ((0, 0, 1), (0, 2, 1))
    limits = [A[known] == [1.0, 1.9, 0.8], B[known] == [3.0, 1.4, 0.2], A == A.T, B >> 0]
    problem = cp.Problem(cp.Minimize(0), [*limits, (4 - margin) * B - A >> 0])
    problem.solve(solver=MADMM(max_iter=200))
    assert problem.status == ("infeasible" if margin > 0 else "optimal")


@pytest.mark.parametrize("margin", [1e-2, 1e-4, 1e-6])
def test_balls_that_nearly_touch(margin):
    x, centre = cp.Variable(3), np.array([1, 2, 2])

    def problem(radius):
        return cp.Problem(cp.Maximize(centre @ x), [cp.norm(x) <= 1, cp.norm(x - centre) <= radius])

    assert problem(2 - margin).solve(solver=MADMM(max_iter=300)) == -np.inf
    assert_solves_to(problem(2 + margin), 3)


@pytest.mark.parametrize("bound", [1e6, 1e10, 1e12])
def test_a_loose_bound_changes_nothing(bound):
    x = cp.Variable(2)
    assert_solves_to(cp.Problem(cp.Minimize(cp.norm(x - 3) + 1), [x >= 0, cp.sum(x) <= bound]), 1)
    apart = cp.Problem(cp.Minimize(cp.sum(x)), [cp.norm(x) <= 1, x >= 1, x <= bound])
    assert apart.solve(solver=MADMM()) == np.inf


@pytest.mark.parametrize("seed", range(4))
def test_values_are_finite_at_the_edge_of_a_domain(seed):
    random, x, y = np.random.default_rng(seed), cp.Variable(4), cp.Variable(4)
    scores, A = 40 * random.normal(size=4), random.normal(size=(4, 4))
    for p in (x, A @ x):
        softmax = cp.Problem(cp.Maximize(cp.sum(cp.entr(p)) + scores @ p), [cp.sum(p) == 1])
        assert_solves_to(softmax, scipy.special.logsumexp(scores))
    forced = [cp.sum(x) == 1, cp.sum(x[:2]) == 0, cp.sum(y[:2]) == 0, y[2:] == 0.25]
    assert_solves_to(cp.Problem(cp.Minimize(cp.sum(cp.rel_entr(x, y))), forced), np.log(2))
    slopes = np.array([-1, 1.5]) * (1 + random.random(2))
    power = cp.Problem(cp.Maximize(slopes @ x[:2] - cp.sum(cp.power(x[:2], 1.5))))
    assert_solves_to(power, 4 / 27 * slopes[1] ** 3)


@ON_REQUEST
def test_a_matrix_entropy_is_finite_at_low_rank(random):
    X, C = cp.Variable((3, 3), symmetric=True), 15 * random.normal(size=(3, 3))
    goal = cp.Maximize(cp.von_neumann_entr(X) + cp.trace((C + C.T) @ X))
    right = scipy.special.logsumexp(np.linalg.eigvalsh(C + C.T))
    assert_solves_to(cp.Problem(goal, [cp.trace(X) == 1]), right)


def test_a_bisection_gets_a_point_off_the_edge():
    x = cp.Variable(pos=True)
    assert_solves_to(cp.Problem(cp.Maximize(cp.ceil(x)), [x <= 1]), 1, qcp=True, low=0, high=0.5)


@ON_REQUEST
def test_a_layer_keeps_its_bounds_and_their_derivative(random):
    p, scores = cp.Variable(3, nonneg=True), cp.Parameter(3)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(p - scores)), [cp.sum(p) == 1])
    project = layer(problem, [scores], [p])
    assert all(project(z).x[0].min() >= 0 for z in 3 * random.normal(size=(20, 3)))
    slope = jax.grad(lambda z: project(z).x[0][0])(np.array([0.5, 0.3, -1]))
    assert_allclose(slope, [0.5, -0.5, 0], atol=1e-5)


def test_a_row_of_rounding_errors_with_one_entry_is_no_bound():
    x, target = cp.Variable(2), cp.Parameter(2)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - target)), [3e-17 * x[0] <= 0, x[1] <= 1])
    solution = layer(problem, [target], [x])(np.array([2.0, 2.0]))
    assert solution.success
    assert_allclose(solution.x[0], [2, 1], atol=1e-5)
