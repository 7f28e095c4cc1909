"""Ordinary problems on raw data, with default settings, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.special
from numpy.testing import assert_allclose

import madmm_jax as mj
from madmm_jax._formats.files import read_program

from ..on_request import ON_REQUEST
from ..support import random_qp

PINNED = np.vstack([[1, 0, 0, 0], [0, 1, 1, 1], np.eye(4)[1:]])


@pytest.fixture
def without_x64():
    with jax.enable_x64(False):
        yield


def beside_a_large_row(least, **settings):
    lower, upper = np.array([1e6, 1, *[least] * 3]), np.array([1e6, 1, *[np.inf] * 3])
    return mj.solve_qp(np.eye(4), np.array([0, -3, 1, -1.0]), PINNED, lower, upper, **settings)


@pytest.mark.parametrize("x64", [True, False])
def test_a_large_row_hides_no_other(x64):
    with jax.enable_x64(x64):
        solution = beside_a_large_row(0)
        assert solution.success and solution.x.dtype == (np.float64 if x64 else np.float32)
        assert_allclose(solution.x[1:], [1, 0, 0], atol=1e-5 if x64 else 1e-3)
        assert beside_a_large_row(0.5).status == mj.Status.INFEASIBLE


def test_native_float32_may_fail_but_never_lies(without_x64):
    solution = beside_a_large_row(0, precision="native")
    assert solution.status in (mj.Status.SOLVED, mj.Status.INACCURATE)
    assert not solution.success or np.allclose(solution.x[1:], [1, 0, 0], atol=1e-3)
    with pytest.raises(ValueError, match="precision"):
        beside_a_large_row(0, precision="double")


def test_native_float32_does_not_excuse_a_row_because_the_point_is_far_out(without_x64):
    """The start misses the row by half of its bound, which is five roundings of its products."""
    A, far, bound = np.array([[1.0, -1.0]]), np.array([10_000 + 1 / 128, 10_000]), 1 / 64
    start = far, np.zeros(1)
    solution = mj.solve_qp(np.eye(2), -far, A, bound, bound, init=start, precision="native")
    assert solution.success
    assert_allclose(A @ np.asarray(solution.x, float), bound, atol=0.003)


def test_a_small_column_is_no_defect_of_a_certificate():
    b = np.array([0, 1.0])
    for small in (1e-6, 1e-8):
        solution = mj.solve_qp(np.eye(2), np.zeros(2), np.array([[1, 0], [1, small]]), b, b)
        assert solution.success and solution.x[1] == pytest.approx(1 / small, rel=1e-5)


def test_a_tolerance_below_rounding_ends_soon_with_the_best_point():
    qp = random_qp(0)
    solution, right = mj.solve_qp(*qp, tol=1e-19), mj.solve_qp(*qp, tol=1e-12)
    assert solution.status == mj.Status.INACCURATE and solution.iterations < 500
    assert_allclose(solution.x, right.x, atol=1e-10)
    assert "Rounding" in str(solution) and not solution.success


def test_the_reported_error_bounds_the_objectives():
    for seed in range(10):
        qp = random_qp(seed)
        rough, right = mj.solve_qp(*qp, tol=1e-3), mj.solve_qp(*qp, tol=1e-12)
        assert abs(rough.objective - right.objective) <= rough.objective_error + 1e-11
        assert rough.objective_error <= 2e-3 * max(abs(right.objective), 1)


def test_poisson_regression_with_a_large_feature_and_a_constant(without_x64):
    X, y = np.array([[1, 0], [1, 0], [1, 500], [1, 500.0]]), np.array([2, 4, 5, 7.0])
    for constant in (1.0, 1e9):

        def phi(w, constant=constant):
            return jnp.sum(jnp.exp(X @ w) - y * (X @ w)) + constant

        solution = mj.solve(mj.Problem(phi=phi, u0=np.zeros(2)))
        assert solution.success and solution.u.dtype == np.float32
        assert_allclose(X @ solution.u, np.log([3, 3, 6, 6]), rtol=1e-3)


def test_a_precision_matrix_from_a_raw_covariance(random):
    scales = np.geomspace(1e-3, 1e3, 5)
    covariance = np.cov(random.normal(size=(5, 12))) * np.outer(scales, scales)
    linear = mj.smooth.quadratic(None, covariance)
    solution = mj.solve(mj.Problem(phi=linear, p=mj.prox.neg_log_det(), u0=np.eye(5)))
    assert solution.success
    error = (solution.u - np.linalg.inv(covariance)) * np.outer(scales, scales)
    assert_allclose(error, 0, atol=1e-4)


@ON_REQUEST
@pytest.mark.parametrize("x64", [True, False])
def test_softmax_and_its_derivative_far_from_the_start(x64):
    def softmax(z):
        problem = mj.Problem(
            phi=lambda x: jnp.sum(x * jnp.log(x)) - z @ x, p=mj.prox.nonneg(), A=np.ones(2), c=1.0
        )
        return mj.solve(problem).u[1]

    with jax.enable_x64(x64):
        both = jax.jit(jax.value_and_grad(softmax))
        for z in ([0.0, 0.0], [12.0, 0.0], [900.0, 0.0]):
            value, gradient = both(np.array(z))
            share = scipy.special.softmax(z)[1]
            assert value == pytest.approx(share, rel=1e-3, abs=1e-6)
            assert_allclose(gradient, share * (1 - share) * np.array([-1, 1]), rtol=2e-3, atol=1e-6)


def test_nan_that_phi_uses_as_a_mask():
    Y = np.array([1, np.nan, 3])

    def solve(w):
        def phi(u):
            return w * jnp.sum(jnp.where(jnp.isnan(Y), 0, u - Y) ** 2) + jnp.sum((u - 2) ** 2)

        solution = mj.solve(mj.Problem(phi=phi, u0=np.zeros(3)))
        return solution.u, solution.objective

    du, objective = jax.jit(jax.jacfwd(solve))(1.0)
    assert_allclose(du, [-0.25, 0, 0.25], atol=1e-6)
    assert objective == pytest.approx(0.5, rel=1e-5)


def test_a_corrected_derivative_rule_is_not_taken_for_the_old_one():
    def solve(slope):
        phi = jax.custom_jvp(lambda u: u @ u / 2 - u.sum())
        phi.defjvp(lambda x, dx: (phi(x[0]), (x[0] - slope) @ dx[0]))
        return mj.solve(mj.Problem(phi=phi, u0=np.zeros(2)), plain=True).u

    assert_allclose(solve(2.0), 2, atol=1e-4)
    assert_allclose(solve(1.0), 1, atol=1e-4)


def test_float32_under_vmap_and_grad_changes_no_setting(without_x64):
    def nearest(target):
        return mj.solve_qp(np.eye(2), -target, np.ones((1, 2)), 1.0, 1.0).x

    targets = np.array([[1, 0], [3, 5]], np.float32)
    gradients = jax.grad(lambda targets: jax.vmap(nearest)(targets)[:, 0].sum())(targets)
    assert gradients.dtype == np.float32 and not jax.config.jax_enable_x64
    assert_allclose(gradients, [[0.5, -0.5]] * 2, rtol=1e-5)


def test_a_function_that_takes_only_float32_keeps_it(without_x64):
    def prox(z, step):
        shape = jax.ShapeDtypeStruct(z.shape, z.dtype)
        return jax.pure_callback(lambda z: np.maximum(z, 0), shape, z)

    loss = mj.smooth.least_squares(None, np.array([1.0, -2]))
    assert_allclose(mj.solve(mj.Problem(phi=loss, p=prox)).u, [1, 0], atol=1e-3)


@ON_REQUEST
def test_native_float32_does_not_excuse_an_objective_that_rounding_spoils(random):
    y = np.cumsum(random.normal(size=400)) / 100 + 7
    D = np.diff(np.eye(400), 2, axis=0)

    def solve(dtype):
        loss = mj.smooth.on(mj.smooth.least_squares(None, y.astype(dtype)), "u")
        problem = mj.Problem(phi=loss, q=mj.prox.l1(50.0), A=D.astype(dtype), B=-1)
        return mj.solve(problem, precision="native", max_iter=300)

    narrow, wide = solve(np.float32), solve(np.float64)
    assert wide.success
    assert not narrow.success or narrow.objective == pytest.approx(wide.objective, rel=1e-3)


def at_rest(random, stages=40):
    """A force holds each weight, so the optimum is 0. An idle contact's friction cone is a point,
    whose three rows take any multipliers that cancel. Returns the QP, x, and such multipliers."""
    blocks, bounds, x, y = [], [], [], []
    for mu, gain, weight in random.uniform([0.3, 0.01, 5], [0.9, 0.1, 20], (stages, 3)):
        blocks.append([[1, -gain, -gain, 0], [0, 0, 1, 0], [0, 0, -mu, 1], [0, 0, -mu, -1]])
        bounds += [(-gain * weight, -gain * weight), *[(-np.inf, 0)] * 3]
        x += [0, weight, 0, 0]
        y += [0, np.nextafter(2 * mu * weight, np.inf), weight, weight]
    P, A = np.diag(np.tile([1.0, 0, 0, 0], stages)), scipy.linalg.block_diag(*blocks)
    return (P, np.zeros(4 * stages), A, *np.transpose(bounds)), np.array(x), np.array(y)


@pytest.mark.parametrize("tol", [1e-6, 1e-9])
def test_an_optimum_of_zero_with_multipliers_that_cancel(random, tol):
    qp, x, y = at_rest(random)
    solution = mj.solve_qp(*qp, init=(x, 10 * y), tol=tol, max_iter=3)
    assert solution.success and solution.objective < 1e-15
    assert_allclose(solution.x, x, atol=1e-9)


@pytest.mark.parametrize("size", [1e2, 1e8, 1e14])
def test_multipliers_that_cancel_excuse_no_wrong_point(random, size):
    qp, x, y = at_rest(random)
    x[0], x[1] = -qp[2][0, 1], x[1] + 1  # feasible, but one weight drifts
    solution = mj.solve_qp(*qp, init=(x, size * y))
    assert not solution.success or solution.x @ qp[0] @ solution.x < 1e-10


@pytest.mark.parametrize("tol", [1e-6, 1e-9])
def test_a_quadruped_at_rest(data, tol):
    solution = mj.solve_qp(*read_program(data / "mpc" / "QUADCMPC4.npz")[:5], tol=tol)
    assert solution.success and abs(solution.objective) < 1e-15
