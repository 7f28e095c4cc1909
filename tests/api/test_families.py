"""Each kind of problem, metric and operator gives CVXPY's answer."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.io
import scipy.sparse
from numpy.testing import assert_allclose

import madmm_jax as mj
from madmm_jax import prox, smooth

from ..on_request import ON_REQUEST
from ..support import minimize

_random = np.random.default_rng(3)
DATA = [_random.normal(size=shape).astype(np.float32) for shape in ((20, 8), 20, (4, 4))]


def sparse_logistic(X, y, G):
    b, signs = cp.Variable(8), np.sign(y)
    problem = mj.Problem(phi=smooth.logistic(X, signs), p=prox.l1(0.02), A=np.ones_like(X[0]), c=0)
    loss = cp.mean(cp.logistic(-cp.multiply(signs, X @ b)))
    return problem, minimize(loss + 0.02 * cp.norm1(b), [cp.sum(b) == 0])


def deviations_with_no_phi(X, y, G):
    problem = mj.Problem(q=prox.l1(), A=scipy.sparse.csr_array(X), B=-1, c=y)
    return problem, minimize(cp.norm1(X @ cp.Variable(8) - y))


def coupled_with_no_constraint(X, y, G):
    w = cp.Variable(8)
    problem = mj.Problem(
        phi=smooth.huber(X, y), p=prox.simplex(), q=prox.l2(2), u0=np.zeros_like(y[:3])
    )
    objective = cp.sum(cp.huber(X @ w - y)) / 2 + 2 * cp.norm(w[3:])
    return problem, minimize(objective, [w[:3] >= 0, cp.sum(w[:3]) == 1])


def semidefinite_program(X, y, G):
    Z, cost = cp.Variable((4, 4), PSD=True), G + G.T
    problem = mj.Problem(phi=smooth.quadratic(None, cost), p=prox.psd(), A=jnp.diag, c=1)
    return problem, minimize(cp.trace(cost @ Z), [cp.diag(Z) == 1])


@pytest.mark.parametrize(("dtype", "error"), [(np.float64, 1e-5), (np.float32, 2e-3)])
@pytest.mark.parametrize(
    "family",
    [sparse_logistic, deviations_with_no_phi, coupled_with_no_constraint, semidefinite_program],
)
def test_family(family, dtype, error, strict):
    problem, optimum = family(*(array.astype(dtype) for array in DATA))
    solution = mj.solve(problem)
    assert solution.success and solution.objective.dtype == dtype
    assert float(solution.objective) == pytest.approx(optimum, rel=error)


X, y, _ = (array.astype(float) for array in DATA)


def test_pytrees_with_a_users_prox_and_linear_function():
    def soft(z, step):
        return jax.tree.map(lambda x: jnp.sign(x) * jnp.maximum(jnp.abs(x) - 0.5 * step, 0), z)

    problem = mj.Problem(
        phi=jax.tree_util.Partial(lambda X, u: jnp.sum((X @ u["w"].ravel() + u["b"] - y) ** 2), X),
        p=soft,
        A=lambda u: {"rows": u["w"].sum(1)},
        c={"rows": np.array([1.0, -1.0])},
        u0={"w": np.zeros((2, 4)), "b": 0.0},
    )
    w, b = cp.Variable(8), cp.Variable()
    objective = cp.sum_squares(X @ w + b - y) + (cp.norm1(w) + cp.abs(b)) / 2
    optimum = minimize(objective, [cp.sum(w[:4]) == 1, cp.sum(w[4:]) == -1])
    solution = mj.solve(problem)
    assert_allclose(solution.u["w"].ravel(), w.value, atol=1e-4)
    assert solution.v is None and solution.multiplier["rows"].shape == (2,)
    assert solution.objective == pytest.approx(optimum, rel=1e-5)


@pytest.mark.parametrize("plain", [False, True])
def test_sampled_bounds_that_are_wrong_are_repaired(plain):
    def huber(u, v):
        error = jnp.abs(X @ jnp.concatenate([u, v]) - y)
        return jnp.sum(jnp.where(error < 1, error**2 / 2, error - 0.5))

    far = np.full(4, 300.0)  # the loss is linear there
    problem = mj.Problem(
        huber, prox.l1(), prox.nonneg(), np.ones(4), np.ones(4), 1.0, samples=[(far, far)]
    )
    w = cp.Variable(8)
    optimum = minimize(
        cp.sum(cp.huber(X @ w - y)) / 2 + cp.norm1(w[:4]), [w[4:] >= 0, cp.sum(w) == 1]
    )
    solution = mj.solve(problem, plain=plain, tau=1.618)
    assert solution.success and solution.objective == pytest.approx(optimum, rel=1e-5)


def test_a_phi_that_is_not_finite_everywhere():
    counts = np.array([1.0, 2, 30, 0.01])
    problem = mj.Problem(phi=lambda u: -counts @ jnp.log(u), A=np.ones(4), c=1, u0=np.ones(4))
    solution = mj.solve(problem)
    assert solution.success
    assert_allclose(solution.u, counts / counts.sum(), rtol=1e-4)
    outside = mj.Problem(phi=lambda u: -counts @ jnp.log(u), A=np.ones(4), c=1, u0=-np.ones(4))
    assert_allclose(mj.solve(outside).u, counts / counts.sum(), rtol=1e-4)
    nowhere = mj.Problem(phi=lambda u: np.nan * counts @ jnp.log(u), A=np.ones(4), c=1, u0=counts)
    assert mj.solve(nowhere).status == mj.Status.NON_FINITE


def test_a_norm_whose_autodiff_fails_at_the_start():
    def phi(u):
        return jnp.maximum(jnp.linalg.norm(u) - 1, 0) ** 2

    solution = mj.solve(mj.Problem(phi=phi, A=np.ones(4), c=4), plain=True)
    assert_allclose(solution.u, 1, atol=1e-4)


def test_concavity_that_no_sample_shows_is_found_on_the_way():
    problem = mj.Problem(
        phi=lambda u: jnp.sum(jnp.cos(u) - 0.5 * u), u0=np.array([np.pi]), samples=[[np.pi]]
    )
    far = mj.Problem(
        phi=lambda u: jnp.sum(jnp.cos(u) - 3.0 * u), u0=np.array([np.pi]), samples=[[np.pi]]
    )
    assert mj.solve(problem, plain=True).success
    assert mj.solve(far, plain=True).status == mj.Status.NOT_CONVEX


@ON_REQUEST
def test_a_large_matrix_free_problem_makes_no_square_array():
    size = 20_000
    target = np.sin(np.arange(size) / 50)
    problem = mj.Problem(
        phi=lambda u: jnp.sum(jnp.logaddexp(u - target, target - u)),
        p=prox.box(-0.5, 0.5),
        A=lambda u: u[::2] - u[1::2],
        u0=np.zeros(size),
    )
    compiled = jax.jit(mj.solve).lower(problem).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 300 * 8 * size
    expected = np.clip(target.reshape(-1, 2).mean(1), -0.5, 0.5).repeat(2)
    assert_allclose(compiled(problem).u, expected, atol=1e-4)


def test_the_lasso_that_sums_to_zero_on_soil_data(data):
    soil = scipy.io.loadmat(data / "compositional" / "pHData.mat")
    X, y, b = soil["X"], soil["Y"].ravel(), cp.Variable(116)
    solution = mj.solve(mj.Problem(phi=smooth.least_squares(X, y), p=prox.l1(5), A=np.ones(116)))
    minimize(cp.sum_squares(X @ b - y) / 2 + 5 * cp.norm1(b), [cp.sum(b) == 0])
    assert solution.success
    assert_allclose(solution.u, b.value, atol=1e-4)


def test_no_entry_of_the_answer_leaves_its_domain():
    target = np.array([3e4, -1e-9, 3e4, -5])
    solution = mj.solve(
        mj.Problem(phi=smooth.least_squares(None, target), p=prox.nonneg(), A=np.ones(4), c=5.9e4)
    )
    assert solution.success and solution.u.min() == 0


def test_two_balls_that_do_not_meet_are_infeasible():
    problem = mj.Problem(p=prox.l2_ball(1), q=prox.l1_ball(1), A=1, B=-1, c=np.array([2.0, 1.0]))
    solution = mj.solve(problem)
    y = np.asarray(solution.multiplier)
    assert solution.status == mj.Status.INFEASIBLE
    assert np.linalg.norm(y) + np.abs(y).max() + y @ problem.c < 0
