"""Derivatives near kinks, in default precision and settings, against what is known exactly."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.special
from numpy.testing import assert_allclose

import madmm_jax as mj
from bench import peers
from bench.derivatives.trials import allowed_error, trial
from bench.gradients import denoised_by_hand
from madmm_jax import prox
from madmm_jax._formats.files import read_program
from madmm_jax.cvxpy import layer

from ..on_request import ON_REQUEST


def relative_error(found, right):
    return np.linalg.norm(found - right) / np.linalg.norm(right)


@pytest.mark.parametrize(
    ("name", "dtype"),
    [
        ("QP, 8 by 12", np.float32),
        pytest.param("QP, 8 by 12", np.float64, marks=ON_REQUEST),
        pytest.param("minimize, hinge", np.float32, marks=ON_REQUEST),
    ],
)
def test_planted_problems(name, dtype):
    errors = np.array([trial(name, seed, dtype).error for seed in range(100)])
    assert np.nanmax(errors) <= allowed_error(dtype) and np.isnan(errors).sum() <= 1


@ON_REQUEST
def test_the_largest_matrix_below_two_others_in_float32():
    X, A, B = cp.Variable((3, 3), PSD=True), *(cp.Parameter((3, 3), PSD=True) for _ in "AB")
    solve = layer(cp.Problem(cp.Maximize(cp.log_det(X)), [X << A, X << B]), [A, B], [X])
    derivative = jax.jit(lambda A, B, D: jax.jvp(lambda A: solve(A, B).x[0], (A,), (D,))[1])

    def closed_form(A, B):
        values, vectors = scipy.linalg.eigh(B, A)
        return A @ vectors * np.minimum(values, 1) @ vectors.T @ A

    for seed in range(20):
        a, b, d = np.tril(np.random.default_rng(seed).uniform(0.05, 1, (3, 3, 3)))
        A, B, D = a @ a.T, b @ b.T, a @ (d + d.T) @ a.T
        right = (closed_form(A + 1e-5 * D, B) - closed_form(A - 1e-5 * D, B)) / 2e-5
        assert relative_error(derivative(*np.float32([A, B, D])), right) < 1e-3


@ON_REQUEST
def test_small_probabilities_of_an_entropy_that_is_written_out():
    """Its gradient is infinite at the bounds, and some entries are below rounding."""

    @jax.jit
    def jacobian(scores):
        def solve(scores):
            def phi(x):
                return jnp.sum(x * jnp.log(x)) - scores @ x

            return mj.minimize(phi, jnp.full_like(scores, 1 / 8), [prox.simplex()]).x

        return jax.jacfwd(solve)(scores)

    for seed in range(30):
        scores = np.float32(np.random.default_rng(seed).normal(size=8) * [1, 4, 10][seed % 3])
        p = scipy.special.softmax(scores.astype(float))
        assert_allclose(jacobian(scores), np.diag(p) - np.outer(p, p), rtol=1e-3, atol=1e-8)


@jax.jit
def nearest(target, A, l, u):
    """The Jacobian of a projection, and the point that is returned with it."""

    def solve(target):
        x = mj.solve_qp(jnp.eye(4, dtype=target.dtype), -target, A, l, u).x
        return x, x

    return jax.jacrev(solve, has_aux=True)(target)


@pytest.mark.parametrize("margin", [1e-2, 1e-4, 1e-6])
def test_a_bound_that_is_nearly_active_and_one_that_barely_is(margin):
    target, ones = np.float32([1 - margin, 1 + margin, 0, 3]), np.ones(8, np.float32)
    jacobian, x = nearest(target, np.float32([*np.eye(4)] * 2), -ones, ones)
    assert_allclose(jacobian, np.diag([1, 0, 1, 0]), atol=1e-6)
    assert_allclose(x, np.minimum(target, 1), rtol=0, atol=1e-7)


@pytest.mark.parametrize("contradiction", [0, 1e-7, 3e-6])
def test_marginals_that_agree_only_roughly(contradiction):
    """A table of 2 by 2 with given sums has one degree of freedom."""
    A = np.float32([[1, 1, 0, 0], [0, 0, 1, 1], [1, 0, 1, 0], [0, 1, 0, 1], *np.eye(4)])
    sums, free = [0.3, 0.7, 0.4, 0.6 + contradiction], np.array([1, -1, -1, 1])
    bounds = np.float32([sums + [0] * 4, sums + [1] * 4])
    jacobian, _ = nearest(np.float32([0.1, 0.2, 0.3, 0.4]), A, *bounds)
    assert_allclose(jacobian, np.outer(free, free) / 4, atol=1e-5)


@ON_REQUEST
def test_the_weight_of_total_variation_without_a_factorization():
    """Against a method that is written out, and differentiated step by step."""
    random = np.random.default_rng(0)
    clean = np.kron(random.random((6, 6)), np.ones((8, 8))) + np.linspace(0, 1, 48)
    y = clean + 0.1 * random.normal(size=clean.shape)

    def solved(weight):
        tv = prox.group_lasso(weight, axis=0), mj.operators.difference(y.shape)
        image = np.float32(y)
        return mj.minimize(lambda x: jnp.sum((x - image) ** 2) / 2, image, [tv]).x

    def error(image):
        return jnp.sum((image - clean) ** 2)

    right = jax.jacfwd(lambda weight: error(denoised_by_hand(y, weight, 3000)))(0.05)
    found = jax.jit(jax.grad(lambda weight: error(solved(weight))))(np.float32(0.05))
    assert found == pytest.approx(float(right), rel=2e-3)


@ON_REQUEST
def test_a_degenerate_public_qp_whose_sparse_factor_needs_damping(data):
    """P x is unique where x is not. The reference is a difference of two solves by Clarabel."""
    P, q, A, l, u = read_program(data / "maros_meszaros" / "QSHARE1B.mat")[:5]

    def by_clarabel(q):
        return peers.clarabel(P, q, A, l, u, 1e-11)()[0]

    change = P @ (np.random.default_rng(0).normal(size=len(q)) * (abs(by_clarabel(q)) + 1e-3))
    right = (by_clarabel(q + 1e-3 * change) - by_clarabel(q - 1e-3 * change)) / 2e-3
    found = jax.jvp(lambda q: mj.solve_qp(P, q, A, l, u).x, (q,), (change,))[1]
    assert relative_error(P @ found, P @ right) < 1e-4
