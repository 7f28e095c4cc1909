"""Smooth terms with a domain, and differences of higher order."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special
from numpy.testing import assert_allclose

import madmm_jax as mj
from madmm_jax import prox, smooth
from madmm_jax._tools.space import Space

from ..on_request import ON_REQUEST
from ..support import finite_difference
from ..support import minimize as reference

X = np.random.default_rng(0).uniform(0.1, 1, (5, 3))
COUNTS, POINT = np.array([0.0, 3, 1, 0, 7]), np.array([0.5, 1, 2])
TERMS = {
    "log link": (
        smooth.poisson(X, COUNTS, offset=0.3),
        lambda z: np.sum(np.exp(z + 0.3) - COUNTS * (z + 0.3)),
    ),
    "identity link": (
        smooth.poisson(X, COUNTS, link="identity", offset=0.3),
        lambda z: np.sum(z + 0.3 - COUNTS * np.log(z + 0.3)),
    ),
    "kl": (
        smooth.kl_divergence(X, 1 + COUNTS),
        lambda z: scipy.special.kl_div(z, 1 + COUNTS).sum(),
    ),
    "entropy": (smooth.entropy(X), lambda z: -scipy.special.entr(z).sum()),
    "log det": (
        smooth.neg_log_det(lambda w: X.T * (X @ w) @ X, np.eye(3)),
        lambda z: -np.linalg.slogdet(X.T * z @ X + np.eye(3))[1],
    ),
}


@pytest.mark.parametrize("name", TERMS)
def test_value_gradient_hessian_and_domain(name):
    term, define = TERMS[name]
    bound, direction = term.bind((Space.array(3),), np.float64), np.array([1.0, -2, 0.5])
    gradient = jax.jit(bound.gradient)
    assert term(POINT) == pytest.approx(define(X @ POINT))
    slope = finite_difference(lambda w: define(X @ w), [POINT], [direction])
    assert gradient(POINT) @ direction == pytest.approx(slope, rel=1e-6)
    bend = finite_difference(gradient, [POINT], [direction])
    assert_allclose(bound.hessian(jnp.array(POINT)).mv(jnp.array(direction)), bend, atol=1e-6)
    assert np.isnan(gradient(-POINT)).any() == (name != "log link")


def test_poisson_regression_with_the_log_link():
    design, counts = np.array([[1, 0], [1, 0], [1, 5], [1, 5.0]]), np.array([2, 4, 5, 7.0])
    solution = mj.minimize(smooth.poisson(design, counts), np.zeros(2))
    assert_allclose(np.exp(design @ solution.x), [3, 3, 6, 6], rtol=1e-4)


def test_rates_may_end_at_zero_and_start_there():
    design, w = X - 0.3, cp.Variable(3)
    loss = 0.5 * smooth.poisson(design, COUNTS, link="identity") + smooth.quadratic(0.01)
    solution = mj.minimize(loss, np.zeros(3))
    rates, seen = design @ w, COUNTS > 0
    fit = cp.sum(rates) - COUNTS[seen] @ cp.log(rates[seen])
    optimum = reference(fit / 2 + 0.005 * cp.sum_squares(w), [rates >= 0])
    assert min(rates.value) < 1e-7
    assert solution.success and solution.multipliers == ()
    assert solution.objective == pytest.approx(optimum, rel=1e-5)
    assert_allclose(solution.x, w.value, atol=1e-3)


@ON_REQUEST
@pytest.mark.parametrize("cap", [1, 0])
def test_the_law_of_most_entropy_with_a_given_mean(cap):
    faces, allowed = np.arange(1.0, 7), np.array([1, 1, cap, 1, 1, 1])
    terms = [prox.capped_simplex(allowed), (prox.box(4.5, 4.5), faces)]
    solution = mj.minimize(smooth.entropy(), np.zeros(6), terms)
    tilt = scipy.special.softmax(np.where(allowed, -solution.multipliers[1] * faces, -np.inf))
    assert solution.success and tilt @ faces == pytest.approx(4.5, abs=1e-4)
    assert_allclose(solution.x, tilt, atol=1e-5)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: smooth.poisson(X, -COUNTS), "y must be finite and not negative"),
        (lambda: smooth.poisson(X, COUNTS, link="logit"), "link must be"),
        (lambda: smooth.kl_divergence(X, COUNTS), "y must be finite and positive"),
        (lambda: smooth.neg_log_det(X)(POINT), "needs a square matrix"),
        (lambda: mj.operators.difference(3, order=0), "order must be a positive integer"),
        (lambda: mj.operators.difference(3, order=3), "needs more than 3 entries"),
    ],
)
def test_bad_data_are_named(make, message):
    with pytest.raises(ValueError, match=message):
        make()


@pytest.mark.parametrize("order", [1, 2, 3])
@pytest.mark.parametrize("axis", [0, 1])
def test_differences_of_any_order(order, axis, random):
    x, room = random.normal(size=(4, 5)), [(0, order * (i == axis)) for i in range(2)]
    D = mj.operators.difference(x.shape, axis=axis, order=order)
    assert_allclose(D(x), np.pad(np.diff(x, order, axis), room))
    assert_allclose(D.dense(np.float64) @ x.ravel(), D(x).ravel())
    wrapped = mj.operators.difference(x.shape, periodic=True, order=order)
    assert_allclose(wrapped(x)[axis], np.diff(np.pad(x, room, "wrap"), order, axis))
