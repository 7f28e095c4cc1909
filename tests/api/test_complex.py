"""Complex variables, against CVXPY's and against closed forms."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose

import madmm_jax as mj
from madmm_jax import prox

from ..support import finite_difference
from ..support import minimize as reference


def draw(*shape, seed=0):
    random = np.random.default_rng([seed, *shape])
    return random.normal(size=shape) + 1j * random.normal(size=shape)


M, B, W = draw(2, 4), draw(2), np.array([0.5, 1, 2, 0.25])
ENTRIES = {
    "l1": (prox.l1(W), lambda x: (W @ cp.abs(x), [])),
    "linf": (prox.linf(), lambda x: (cp.max(cp.abs(x)), [])),
    "elastic_net": (prox.elastic_net(), lambda x: (cp.norm1(x) + cp.sum_squares(x) / 2, [])),
    "groups": (
        prox.group_lasso(groups=[0, 0, 1, 1]),
        lambda x: (cp.norm(x[:2]) + cp.norm(x[2:]), []),
    ),
    "l1_ball": (prox.l1_ball(), lambda x: (0, [cp.norm1(x) <= 1])),
    "linf_ball": (prox.linf_ball(W), lambda x: (0, [cp.abs(x) <= W])),
    "shift": (prox.shift(prox.l2_ball(), M[0]), lambda x: (0, [cp.norm(x - M[0]) <= 1])),
    "add_linear": (
        prox.add_linear(prox.l2(), M[0]),
        lambda x: (cp.norm(x) + cp.real(M[0] @ x), []),
    ),
    "point": (prox.box(M[0], M[0]), lambda x: (0, [x == M[0]])),
    "affine": (prox.affine(M, B), lambda x: (0, [M @ x == B])),
    "hyperplane": (prox.hyperplane(M[0], 1j), lambda x: (0, [M[0] @ x == 1j])),
    "custom": (prox.custom(lambda z, t: z / (1 + t)), lambda x: (cp.sum_squares(x) / 2, [])),
}


@pytest.mark.parametrize("name", ENTRIES)
def test_a_prox_on_a_complex_vector(name):
    (entry, define), z, x = ENTRIES[name], draw(4, seed=1), cp.Variable(4, complex=True)
    cost, constraints = define(x)
    best = reference(cost + cp.sum_squares(x - z) / 1.4, constraints)
    point = entry(z, 0.7)
    assert_allclose(point, x.value, atol=2e-4)
    assert entry.value(point) + np.sum(np.abs(point - z) ** 2) / 1.4 == pytest.approx(best, 1e-5)


def test_proxes_on_a_complex_matrix():
    Z = draw(3, 3)
    U, s, Vh = np.linalg.svd(Z)
    assert_allclose(prox.nuclear()(Z), U * np.maximum(s - 1, 0) @ Vh, atol=1e-12)
    assert prox.nuclear().value(Z) == pytest.approx(s.sum())
    assert_allclose(prox.nuclear_ball(2.0)(Z), U * prox.simplex(2.0)(s) @ Vh, atol=1e-12)
    values, V = np.linalg.eigh((Z + Z.conj().T) / 2)
    assert_allclose(prox.psd()(Z), V * np.maximum(values, 0) @ V.conj().T, atol=1e-12)


@pytest.mark.parametrize("dtype", [np.complex128, np.complex64])
def test_the_complex_lasso_needs_no_start(dtype):
    X, y, x = draw(5, 7), draw(5), cp.Variable(7, complex=True)
    loss = mj.smooth.least_squares(X.astype(dtype), y.astype(dtype))
    ones = np.ones(7, np.finfo(dtype).dtype)
    solution = mj.solve(mj.Problem(phi=loss, p=prox.l1(1.5), A=ones, c=1.0))
    optimum = reference(cp.sum_squares(X @ x - y) / 2 + 1.5 * cp.norm1(x), [cp.sum(x) == 1])
    assert solution.success and solution.u.dtype == solution.multiplier.dtype == dtype
    assert solution.objective == pytest.approx(optimum, rel=1e-3)
    assert_allclose(solution.u, x.value, atol=2e-3)
    assert np.array_equal(solution.u == 0, np.abs(x.value) < 1e-6)


def test_maps_of_every_kind_and_their_multipliers():
    A, b, S, y = draw(2, 6), draw(2), draw(3, 6) * (draw(3, 6).real > 0), draw(6, seed=1)
    terms = [
        (prox.box(b, b), A),
        (prox.l2_ball(0.5), scipy.sparse.csr_array(S)),
        (prox.l1(0.2), mj.operators.difference(6)),
        (prox.nonneg(), jnp.real),
        (prox.l1(0.3), lambda x: jnp.fft.fft(x) - 1j),
    ]
    solution = mj.minimize(lambda x: jnp.sum(jnp.abs(x - y) ** 2) / 2, np.zeros(6, complex), terms)
    x, F = cp.Variable(6, complex=True), np.fft.fft(np.eye(6))
    D = np.vstack([np.diff(np.eye(6), axis=0), np.zeros(6)])
    cost = cp.sum_squares(x - y) / 2 + 0.2 * cp.norm1(D @ x) + 0.3 * cp.norm1(F @ x - 1j)
    optimum = reference(cost, [A @ x == b, cp.norm(S @ x) <= 0.5, cp.real(x) >= 0])
    assert solution.success and solution.objective == pytest.approx(optimum, rel=1e-5)
    assert_allclose(solution.x, x.value, atol=1e-4)
    maps = zip((A, S, D, np.eye(6), F), solution.multipliers, strict=True)
    assert_allclose(solution.x - y + sum(L.conj().T @ m for L, m in maps), 0, atol=1e-4)


def test_a_real_start_keeps_the_variable_real():
    X, y = draw(4, 3), draw(4)
    solution = mj.minimize(mj.smooth.least_squares(X, y, weights=W), np.zeros(3))
    root = np.sqrt(np.tile(W, 2))
    stacked = root[:, None] * np.vstack([X.real, X.imag]), root * np.append(y.real, y.imag)
    assert_allclose(solution.x, np.linalg.lstsq(*stacked)[0], atol=1e-5)


def test_a_beamformer_and_its_gradient_in_float32():
    """The weights of least output power that pass one direction unchanged: R⁻¹a / aᴴR⁻¹a."""
    R = draw(4, 8) @ draw(4, 8).conj().T

    def steering(angle):
        return jnp.exp(1j * angle * np.arange(4))

    def ours(angle):
        a = steering(angle)
        unit_gain = prox.box(1, 1), lambda w: jnp.vdot(a, w)
        weights = mj.minimize(mj.smooth.quadratic(R), np.zeros(4, complex), [unit_gain]).x
        return weights[1].imag, weights

    def known(angle):
        direction = np.linalg.solve(R, steering(angle))
        return direction / np.vdot(steering(angle), direction)

    with jax.enable_x64(False):
        slope, weights = jax.jit(jax.grad(ours, has_aux=True))(0.4)
    assert weights.dtype == np.complex64
    assert_allclose(weights, known(0.4), atol=1e-4)
    assert slope == pytest.approx(finite_difference(known, [0.4], [1.0])[1].imag, rel=1e-3)


@pytest.mark.parametrize(
    ("phi", "x0", "term", "message"),
    [
        (None, np.zeros(4, complex), prox.nonneg(), r"terms\[0\]: complex numbers have no order"),
        (None, np.zeros(4, complex), prox.simplex(), r"terms\[0\]: Simplex is not defined"),
        (None, np.zeros(2), prox.box(B, B), r"terms\[0\] .* give a complex start"),
        (mj.smooth.least_squares(None, B), np.zeros(2), prox.l1(), "y in phi .* complex start"),
        (mj.smooth.logistic(M, [1, -1]), np.zeros(4), prox.l1(), "needs real predictions"),
        (lambda x: jnp.vdot(x, x), np.zeros(4, complex), prox.l1(), "must return a real scalar"),
    ],
)
def test_what_has_no_complex_meaning_is_refused(phi, x0, term, message):
    with pytest.raises((TypeError, ValueError), match=message):
        mj.minimize(phi, x0, [term])
