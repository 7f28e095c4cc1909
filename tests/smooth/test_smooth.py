"""Smooth terms equal their formulas, and their bounds hold."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose

from madmm_jax import operators, prox, smooth
from madmm_jax._tools.space import Space

_random = np.random.default_rng(1)
X, y, g = _random.normal(size=(7, 6)), _random.normal(size=7), _random.normal(size=6)
signs, labels, Q = np.sign(y), np.array([0, 1, 2, 0, 1, 2, 2]), X.T @ X


def huber(e):
    return jnp.sum(jnp.where(jnp.abs(e) <= 0.5, e**2 / 2, jnp.abs(e) / 2 - 0.125))


TERMS = {
    "quadratic": (
        smooth.quadratic(np.triu(2 * Q) - np.diag(np.diag(Q)), g),
        lambda w: w @ Q @ w / 2 + g @ w,
    ),
    "sparse": (smooth.quadratic(scipy.sparse.csr_array(Q)), lambda w: w @ Q @ w / 2),
    "least_squares": (
        smooth.least_squares(X, y, weights=y**2),
        lambda w: y**2 @ (X @ w - y) ** 2 / 2,
    ),
    "masked": (
        smooth.least_squares(None, np.where(g > 0, g, np.nan), weights=g > 0),
        lambda w: (g > 0) @ (w - g) ** 2 / 2,
    ),
    "deconvolution": (
        smooth.least_squares(operators.convolution(y[:3], 6, periodic=True), g),
        lambda w: jnp.sum((sum(y[k] * jnp.roll(w, k - 1) for k in range(3)) - g) ** 2) / 2,
    ),
    "logistic": (
        smooth.logistic(X, signs),
        lambda w: jnp.mean(jnp.log1p(jnp.exp(-signs * (X @ w)))),
    ),
    "huber": (smooth.huber(X, y, 0.5), lambda w: huber(X @ w - y)),
    "log_sum_exp": (smooth.log_sum_exp(X, y), lambda w: jnp.log(jnp.sum(jnp.exp(X @ w + y)))),
    "multinomial": (
        smooth.multinomial_logistic(X[:, :2], labels),
        lambda w: -jnp.mean(jax.nn.log_softmax(X[:, :2] @ w.reshape(2, 3))[np.arange(7), labels]),
    ),
    "distance": (
        smooth.squared_distance(prox.l2_ball(1), 3),
        lambda w: 1.5 * jnp.maximum(jnp.linalg.norm(w) - 1, 0) ** 2,
    ),
    "on": (smooth.on(smooth.huber(X[:, :4], y, 0.5), "v"), lambda w: huber(X[:, :4] @ w[2:] - y)),
    "compose": (
        smooth.compose(smooth.squared_distance(prox.nonneg()), jnp.cumsum),
        lambda w: jnp.sum(jnp.minimum(jnp.cumsum(w), 0) ** 2) / 2,
    ),
    "sum": (
        2 * smooth.huber(X, y, 0.5) + (lambda u, v: (u[0] - v[1]) ** 2),
        lambda w: 2 * huber(X @ w - y) + (w[0] - w[3]) ** 2,
    ),
}


@pytest.mark.parametrize("name", TERMS)
def test_term(name, random):
    term, formula = TERMS[name]
    points = random.normal(size=(30, 6)) * np.geomspace(0.01, 3, 30)[:, None]

    @jax.jit
    def measure(term, points):
        bound = term.bind((Space.array(2), Space.array(4)), points.dtype).ready(points.dtype)
        lower, spread, eta = bound.bounds(points[0], 2)
        ours = jax.vmap(
            lambda w: (term(w[:2], w[2:]), bound.gradient(w), bound.hessian(w).dense(w.dtype))
        )
        true = jax.vmap(lambda w: (formula(w), jax.grad(formula)(w), jax.hessian(formula)(w)))
        return (
            ours(points),
            true(points),
            lower.dense(points.dtype),
            spread.dense(points.dtype),
            eta,
        )

    ours, true, lower, spread, eta = jax.device_get(measure(term, points))
    for mine, theirs in zip(ours, true, strict=True):
        assert_allclose(mine, theirs, atol=1e-10)
    excess = true[2] - lower
    assert not spread[:2, 2:].any()
    assert np.linalg.eigvalsh(excess).min() > -1e-10
    assert np.linalg.eigvalsh(spread - excess).min() > -1e-10
    excess[:, :2, :2] = excess[:, 2:, 2:] = 0
    assert np.linalg.eigvalsh(eta * spread - excess).min() > -1e-10, "the definition of eta"


def test_labels_zero_and_one_are_refused():
    with pytest.raises(ValueError, match="-1 and 1"):
        smooth.logistic(X, y > 0)
