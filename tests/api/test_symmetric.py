"""Matrices that phi makes symmetric, and those that it must leave alone."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import madmm_jax as mj
from madmm_jax import prox
from madmm_jax._model import symmetry
from madmm_jax._model.describe import describe
from madmm_jax._tools.space import Space
from madmm_jax.smooth._base import as_term

from ..on_request import ON_REQUEST
from ..support import minimize as reference

FACTOR = np.random.default_rng(0).normal(size=(3, 8))
COVARIANCE, EYE = FACTOR @ FACTOR.T / 8, np.eye(3)
slogdet = jnp.linalg.slogdet


def likelihood(X):
    return -slogdet(X)[1] + jnp.vdot(COVARIANCE, X)


@ON_REQUEST
def test_two_blocks_coupled_by_slogdet():
    problem = mj.Problem(
        phi=lambda S, L: likelihood(S - L) + 0.02 * jnp.trace(L),
        p=prox.l1(0.1),
        q=prox.psd(),
        u0=EYE,
        v0=0 * EYE,
    )
    solution = mj.solve(problem)
    S, L = cp.Variable((3, 3), symmetric=True), cp.Variable((3, 3), PSD=True)
    fit = -cp.log_det(S - L) + cp.trace(COVARIANCE @ (S - L))
    optimum = reference(fit + 0.02 * cp.trace(L) + 0.1 * cp.sum(cp.abs(S)))
    assert solution.success and solution.objective == pytest.approx(optimum, rel=1e-5)
    assert np.array_equal(solution.u, solution.u.T)


def test_terms_on_one_triangle_bind_its_mirror_too():
    weights = np.triu(np.full((3, 3), 0.1), 1)
    terms = [prox.l1(weights), prox.group_lasso(0.05), (prox.box(0.3, 0.3), lambda X: X[0, 2])]
    solution = mj.minimize(likelihood, EYE, terms)
    X = cp.Variable((3, 3), symmetric=True)
    penalty = cp.sum(cp.multiply(weights, cp.abs(X))) + 0.05 * cp.sum(cp.norm(X, axis=1))
    reference(-cp.log_det(X) + cp.trace(COVARIANCE @ X) + penalty, [X[0, 2] == 0.3])
    assert solution.success
    assert_allclose(solution.x, X.value, atol=1e-4)


@ON_REQUEST
def test_the_inverse_of_a_hermitian_matrix():
    Z = FACTOR[:, :4] + 1j * FACTOR[:, 4:]
    R = Z @ Z.conj().T + EYE
    solution = mj.minimize(mj.smooth.neg_log_det() + mj.smooth.quadratic(None, R), EYE + 0j)
    assert_allclose(solution.x, np.linalg.inv(R), atol=1e-5)


def test_a_traced_start_that_is_not_symmetric_fails_its_check():
    @jax.jit
    def passes(start):
        _, checks = describe(mj.Problem(phi=likelihood, u0=start)).ready()
        return jnp.all(jnp.stack([jnp.all(fine) for _, fine in checks]))

    assert passes(EYE) and not passes(np.tri(3))


def test_a_prox_that_would_break_the_symmetry_is_refused():
    with pytest.raises(ValueError, match="p: phi makes this matrix symmetric"):
        mj.prepare(mj.Problem(phi=likelihood, p=prox.group_lasso(), u0=EYE))


@pytest.mark.parametrize(
    ("phi", "is_symmetric"),
    [
        (likelihood, True),
        (lambda X: -jnp.log(jnp.linalg.det(EYE + FACTOR.T[:3] @ X @ FACTOR[:, :3])), True),
        (lambda X: -jnp.log(jnp.diag(jnp.linalg.cholesky(2 * X))).sum(), True),
        (lambda X: jax.nn.logsumexp(jnp.linalg.eigvalsh(X)), True),
        (jax.jit(lambda X: jnp.trace(jnp.linalg.inv(X))), True),
        (mj.smooth.neg_log_det(lambda X: X / 2, EYE), True),
        (lambda X: -slogdet(EYE + X + X.T)[1], False),
        (lambda X: -slogdet(EYE - X.T @ X)[1], False),
        (lambda X: -slogdet(jnp.block([[EYE, X], [X.T, EYE]]))[1], False),
        (lambda X: -slogdet(X * np.tri(3))[1], False),
        (lambda X: jax.nn.logsumexp(jnp.linalg.eigvalsh(EYE + COVARIANCE @ X)), False),
        (lambda X: slogdet(jnp.array(COVARIANCE))[1] * jnp.sum(X**2), False),
    ],
)
def test_which_functions_make_their_argument_symmetric(phi, is_symmetric):
    bound = as_term(phi, "phi").bind((Space.array(3, 3),), np.float64)
    assert bool(symmetry.read_as_symmetric(bound)) == is_symmetric


@pytest.mark.parametrize("phi", [likelihood, mj.smooth.neg_log_det()])
def test_an_indefinite_matrix_is_outside_the_domain(phi):
    term = describe(mj.Problem(phi=phi, u0=EYE)).phi
    assert np.isfinite(term.gradient(jnp.ravel(EYE))).all()
    for diagonal in ([1.0, 1, -1], [1.0, -1, -1]):
        assert np.isnan(term.gradient(jnp.diag(jnp.array(diagonal)).ravel())).any()


def test_under_psd_phi_need_only_be_convex_on_symmetric_matrices():
    target = np.diag([2.0, -1, 1])
    terms = [prox.box(None, 1.5), prox.psd()]
    solution = mj.minimize(lambda X: jnp.trace((X - target) @ (X - target)), 0 * EYE, terms)
    assert_allclose(solution.x, np.diag([1.5, 0, 1]), atol=1e-5)


@pytest.mark.parametrize(
    "phi", [lambda z: jnp.sum(jnp.abs(z) ** 2), lambda z: jnp.linalg.norm(z) ** 2.0]
)
def test_a_squared_modulus_is_a_quadratic(phi):
    term = describe(mj.Problem(phi=phi, u0=np.zeros(2, complex))).phi
    assert term.is_quadratic
    assert_allclose(jax.jit(jax.hessian(term.value))(jnp.zeros(4)), 2 * np.eye(4))
