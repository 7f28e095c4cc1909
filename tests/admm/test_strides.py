"""Halpern's iteration and Nesterov's, which take the large problems."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import madmm_jax as mj
from bench.gradients import denoised_by_hand
from bench.stress.large import try_large
from madmm_jax import prox, smooth
from madmm_jax._admm import halpern
from madmm_jax._admm.schedule import Acceleration
from madmm_jax._admm.working import WorkingProblem
from madmm_jax._linear.sparse import SparseSolver

from ..on_request import ON_REQUEST
from ..parts import shapes_of_set_up, started

ORDER = 48


def small_problem(seed):
    random = np.random.default_rng(seed)
    X, A = random.normal(size=(8, 5)), random.normal(size=(7, 5))
    phi = smooth.on(smooth.least_squares(X, random.normal(size=8)), "u")
    return mj.Problem(phi, prox.box(-0.3, 1), prox.l1(0.4), A, -2.0, random.normal(size=7))


def test_unreflected_it_is_the_papers_iteration_with_the_slack_first():
    problem, sigma = small_problem(0), jnp.array(0.7)
    setup = started(problem, plain=True).setup
    working = WorkingProblem.of(setup, np.dtype(float))
    u_step, multiplier_step = working.u_step(sigma, 1.0), working.multiplier_step(sigma)
    u = [jnp.zeros(5)]
    y = multiplier_step([jnp.zeros(7)], u)
    for _ in range(6):
        new = u_step(u, [working.gradient(u[0]) + working.adjoint_product(y)[0]])
        u, y = new, multiplier_step(y, [2 * new[0] - u[0]])
    phi = smooth.on(problem.phi.inner, "v")
    swapped = mj.Problem(phi, problem.q, problem.p, problem.B, problem.A, problem.c)
    papers = mj.solve(swapped, plain=True, sigma=0.7, tol=0, max_iter=6)
    assert_allclose(u[0], papers.v, atol=1e-7)


@jax.jit
def _residuals(setup, sigma, share, start):
    working = WorkingProblem.of(setup, np.dtype(float))
    point = halpern._Point([start[:5]], [start[5:12]], [start[12:]])
    epoch = halpern._Epoch.at(point, sigma, share, jnp.array(False))
    step = halpern._step(working, epoch)

    def reflected(old, _):
        new = step(old)
        residual = halpern._residual(working, epoch._replace(point=old), new)
        return jax.tree.map(lambda a, b: 2 * a - b, new, old), residual

    return jax.lax.scan(reflected, point, length=30)[1]


@given(st.integers(0, 10**6), st.floats(-3, 3), st.floats(-3, 0))
def test_the_reflection_is_nonexpansive_for_any_sigma_and_share(seed, sigma, share):
    start = np.random.default_rng(seed).normal(size=17)
    residuals = _residuals(started(small_problem(seed)).setup, 10**sigma, 10**share, start)
    assert residuals[0] > 0 and np.all(np.diff(residuals) <= 1e-6 * residuals[0])


def denoising(y, weight):
    tv = prox.group_lasso(weight, axis=0), mj.operators.difference(y.shape)
    phi = smooth.on(smooth.least_squares(None, y), "u")
    return mj.Problem(phi, None, tv[0], tv[1], -1.0, u0=y)


def test_which_acceleration():
    def of(problem, **options):
        return Acceleration.of(shapes_of_set_up(problem, **options))

    large, lasso = (
        denoising(np.zeros((ORDER, ORDER)), 1.0),
        mj.Problem(smooth.least_squares(np.ones((2000, 1000)), 0.0), prox.l1()),
    )
    assert of(large) == Acceleration.HALPERN and of(lasso) == Acceleration.MOMENTUM
    assert of(large, plain=True) == Acceleration.NONE
    assert of(large, tau=1.5) == of(large, adapt=False) == Acceleration.ANDERSON
    factors = smooth.least_squares(np.ones((5, 3000)), 0.0) + smooth.quadratic(1.0)
    assert of(mj.Problem(factors, prox.simplex())) == Acceleration.ANDERSON  # a cheap finish
    assert of(small_problem(0)) == Acceleration.ANDERSON


def noisy_image():
    random = np.random.default_rng(0)
    clean = np.kron(random.random((6, 6)), np.ones((8, 8))) + np.linspace(0, 1, ORDER)
    return np.float32(clean + 0.1 * random.normal(size=clean.shape))


def total_variation(x):
    return np.hypot(np.diff(x, axis=0, append=x[-1:]), np.diff(x, append=x[:, -1:])).sum()


def denoised(y, weight, constant=0.0, **settings):
    tv = prox.group_lasso(np.float32(weight), axis=0), mj.operators.difference(y.shape)
    return mj.minimize(lambda x: jnp.sum((x - y) ** 2) / 2 + constant, y, [tv], **settings)


def error_of_denoising(x, y, weight):
    """The objective's, and the optimum."""
    x, y = np.asarray(x, float), np.asarray(y, float)
    best = np.asarray(jax.jit(denoised_by_hand)(y, weight, 20_000))
    ours, least = (np.sum((z - y) ** 2) / 2 + weight * total_variation(z) for z in (x, best))
    return ours - least, least


@pytest.mark.parametrize(
    ("unit", "offset", "weight", "constant", "tol"),
    [
        (1, 0, 0.1, 1.0, 1e-4),
        (255, 0, 1.0, 1.0, 1e-4),
        (1e-15, 0, 0.1, 1e-30, 1e-4),  # its squares are beyond float32
        (1, 3000, 0.1, 1.0, 1e-4),  # rounding stalls the steps in float32
        (1, 0, 0.1, 1e6, 1e-4),
        (1, 0, 0.1, 1.0, 1e-6),
    ],
)
def test_the_gap_bounds_the_error_of_denoising(unit, offset, weight, constant, tol):
    y = np.float32(unit) * noisy_image() + np.float32(offset)
    solution = denoised(y, unit * weight, constant, tol=tol)
    error, least = error_of_denoising(solution.x / unit, y / unit, weight)
    assert solution.success and solution.x.dtype == np.float32
    assert error <= 10 * tol * least
    if not offset:  # or rounding x to float32 costs more than the gap
        assert error <= 1.01 * float(solution.objective_error) / unit**2 + 1e-7 * least


@ON_REQUEST
def test_a_batch_a_history_and_a_warm_start():
    y, weights = noisy_image(), np.float32([0.02, 0.1, 0.3, 1.0])
    tv = lambda weight: [(prox.group_lasso(weight, axis=0), mj.operators.difference(y.shape))]  # noqa: E731
    phi = smooth.least_squares(None, y)
    batch = jax.jit(jax.vmap(lambda weight: mj.minimize(phi, y, tv(weight))))(weights)
    for x, weight in zip(batch.x, weights, strict=True):
        error, least = error_of_denoising(x, y, float(weight))
        assert error <= 1e-3 * least
    assert batch.success.all()

    first = mj.minimize(phi, y, tv(weights[1]), history=True)
    objectives = first.history.objective[: first.iterations]
    assert np.isfinite(objectives).all() and objectives[0] > 1.01 * first.objective
    assert objectives[-1] == pytest.approx(float(first.objective), rel=1e-6)
    again = mj.minimize(phi, y, tv(weights[1]), init=first)
    assert again.success and again.iterations < first.iterations


@ON_REQUEST
def test_a_given_tau_is_honoured():
    problem = denoising(noisy_image().astype(float), 0.1)
    short, long = (mj.solve(problem, tau=tau, tol=0, max_iter=1) for tau in (0.5, 1.5))
    assert_allclose(short.u, long.u)  # one step, whose τ only the next would show
    short, long = (mj.solve(problem, tau=tau, tol=0, max_iter=2) for tau in (0.5, 1.5))
    assert np.abs(short.u - long.u).max() > 1e-3


def test_momentum_meets_the_conditions_of_a_logistic_lasso_on_raw_features(random):
    X = random.normal(size=(400, 300)) * 10 ** random.uniform(-2, 2, 300)
    y = np.sign(X[:, :5] @ (1 / X[:, :5].std(0)) + random.normal(size=400))
    X, y, weight = np.float32(X), np.float32(y), 0.02
    solution = mj.minimize(smooth.logistic(X, y), np.zeros(300, np.float32), [prox.l1(weight)])
    w = np.asarray(solution.x, float)
    gradient = -X.T @ (y / (1 + np.exp(y * (X @ w)))) / 400
    error = np.where(w == 0, np.abs(gradient) - weight, np.abs(gradient + weight * np.sign(w)))
    assert solution.success and np.all(error <= 1e-3 * (weight + 0.1 * X.std(0)))
    assert 5 <= np.count_nonzero(w) < 200


@pytest.mark.parametrize("shape", [(30, 70), pytest.param((70, 30), marks=ON_REQUEST)])
def test_singular_values_shrink_rightly_through_the_gram_matrix(shape, random):
    Y = np.float32(100 * random.normal(size=(shape[0], 3)) @ random.normal(size=(3, shape[1])))
    Y += random.normal(size=shape).astype(np.float32)
    solution = mj.minimize(smooth.least_squares(None, Y), np.ones_like(Y), [prox.nuclear(6.0)])
    U, s, Vt = np.linalg.svd(Y.astype(float), full_matrices=False)
    assert solution.success
    assert_allclose(solution.x, U * np.maximum(s - 6, 0) @ Vt, atol=1e-3)


@pytest.mark.parametrize("kind", ["fused lasso", "inpainting", "equalities"])
@ON_REQUEST
def test_planted_solutions(kind):
    outcomes = [try_large(seed, kind, np.float32) for seed in range(4)]
    assert all(outcome.decided and not outcome.false for outcome in outcomes)


@pytest.fixture
def no_factorization(monkeypatch):
    monkeypatch.setattr(SparseSolver, "suits", lambda *_: False)


def transport(random, supply):
    """From 42 sources to 50 sinks. No other test has these shapes, nor so their compilation."""
    rows = scipy.sparse.kron(scipy.sparse.eye_array(42), np.ones((1, 50)))
    columns = scipy.sparse.kron(np.ones((1, 42)), scipy.sparse.eye_array(50))
    A = scipy.sparse.vstack([rows, columns, scipy.sparse.eye_array(2100)]).tocsr()
    lower = np.r_[np.full(42, -np.inf), np.ones(50), np.zeros(2100)]
    upper = np.r_[np.full(42, supply), np.ones(50), np.full(2100, np.inf)]
    units = 10 ** random.uniform(-2, 2, len(lower))
    return random.random(2100), scipy.sparse.diags_array(units) @ A, units * lower, units * upper


def test_a_sparse_lp_without_a_factorization(no_factorization, random):
    cost, A, lower, upper = transport(random, supply=1.3)
    solution = mj.solve_qp(None, cost, A, lower, upper)
    rows = scipy.optimize.LinearConstraint(A, lower, upper)
    assert solution.success
    assert solution.objective == pytest.approx(
        scipy.optimize.milp(cost, constraints=rows).fun, 1e-5
    )


@ON_REQUEST
def test_certificates_without_a_factorization(no_factorization, random):
    cost, A, lower, upper = transport(random, supply=1.0)
    solution = mj.solve_qp(None, cost, A, lower, upper)
    y = np.asarray(solution.y)
    assert solution.status == mj.Status.INFEASIBLE
    assert (
        np.abs(A.T @ y).max() <= 1e-6 and np.where(y > 0, upper, np.where(y < 0, lower, 0)) @ y < 0
    )

    solution = mj.solve_qp(None, cost - 0.5, A, lower, np.full_like(upper, np.inf))
    assert solution.status == mj.Status.UNBOUNDED and (cost - 0.5) @ solution.x < 0


def test_only_the_default_limit_yields_to_cheap_steps():
    def limit(**numbers):
        problem = denoising(np.zeros((ORDER, ORDER)), 1.0)
        return started(problem, **numbers).setup.settings.max_iter

    assert limit() > 100_000
    assert limit(tol=0.0) == limit(max_iter=10_000) == 10_000
