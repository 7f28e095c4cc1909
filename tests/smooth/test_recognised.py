"""What a plain function is taken for, and that the pieces are the function itself."""

import hypothesis
import hypothesis.strategies as st
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.experimental.sparse import BCOO

import madmm_jax as mj
from madmm_jax import prox
from madmm_jax._model.describe import describe
from madmm_jax._tools.space import Space
from madmm_jax._tracing import parts
from madmm_jax._tracing.summands import AsSum
from madmm_jax.operators._matrices import Dense
from madmm_jax.smooth._base import as_term

from ..on_request import ON_REQUEST

RANDOM = np.random.default_rng(0)
X, y = RANDOM.normal(size=(9, 4)), RANDOM.normal(size=9)
signs, bits, labels = np.sign(y), (y > 0) * 1.0, RANDOM.integers(3, size=9)
Q = X.T @ X + np.triu(np.ones((4, 4)), 1)
sigmoid = jax.nn.sigmoid


def ready(phi, u0, **fields):
    return describe(mj.Problem(phi=phi, u0=u0, **fields)).phi.ready(np.float64)


def derivatives(term, w):
    return term.value(w), term.gradient(w), term.hessian(w).dense(w.dtype)


def assert_is(term, function, w):
    wanted = jax.jit(lambda w: (function(w), jax.grad(function)(w), jax.hessian(function)(w)))(w)
    for found, right in zip(jax.jit(derivatives)(term, w), wanted, strict=True):
        np.testing.assert_allclose(found, right, rtol=1e-9, atol=1e-9)


def naive_cross_entropy(w):
    p = 1 / (1 + jnp.exp(-X @ w))
    return -jnp.sum(bits * jnp.log(p) + (1 - bits) * jnp.log(1 - p))


def huber_by_cases(w):
    r = y - X @ w
    return jnp.where(jnp.abs(r) < 0.7, r**2 / 2, 0.7 * (jnp.abs(r) - 0.35)).sum()


BOUNDED = {
    "softplus": (lambda w: jax.nn.softplus(-signs * (X @ w)).mean(), 1 / 36),
    "log1p": (lambda w: jnp.log1p(jnp.exp(X @ w)).sum() - bits @ (X @ w), 1 / 4),
    "by hand": (naive_cross_entropy, 1 / 4),
    "optax": (lambda w: optax.sigmoid_binary_cross_entropy(X @ w, bits).sum(), 1 / 4),
    "huber": (lambda w: optax.huber_loss(X @ w, y).sum(), 1),
    "huber by cases": (huber_by_cases, 1),
    "squared hinge": (jax.checkpoint(lambda w: (jax.nn.relu(1 - signs * (X @ w)) ** 2).sum()), 2),
    "distance": (lambda w: ((X @ w - jnp.clip(X @ w, -1, 1)) ** 2).sum(), 2),
    "log-sum-exp": (lambda w: jax.nn.logsumexp(3 * (X @ w) + y), 4.5),
}


@pytest.mark.parametrize("name", BOUNDED)
def test_a_loss_gets_its_known_bound_however_it_is_written(name):
    function, curvature = BOUNDED[name]
    term, w = ready(function, np.zeros(4)), jnp.array([0.3, -0.2, 0.5, 0.1])
    assert "sampled" not in term.origins
    assert_is(term, function, w)
    np.testing.assert_allclose(term.bounds(w, 4).H.dense(w.dtype), curvature * X.T @ X)


def test_a_softmax_with_an_intercept():
    def loss(w):
        scores = X @ w[3:].reshape(4, 3) + w[:3]
        return optax.softmax_cross_entropy_with_integer_labels(scores, labels).mean()

    term, w = ready(loss, np.zeros(15)), jnp.sin(np.arange(15.0))
    assert "sampled" not in term.origins
    assert_is(term, loss, w)
    gap = term.bounds(w, 15).H.dense(w.dtype) - term.hessian(w).dense(w.dtype)
    assert np.linalg.eigvalsh(gap)[0] > -1e-12


def rollout(w):
    return jax.lax.scan(lambda x, u: (0.9 * x[::-1] + u,) * 2, y[:2], w)[1]


QUADRATIC = {
    "not symmetric": lambda w: (w - 1) @ Q @ (w - 1) + 7,
    "a product written twice": lambda w: (X @ w - y) @ (X @ w - y) + w.sum(),
    "a variance": lambda w: jnp.mean((X @ w) ** 2) - jnp.mean(X @ w) ** 2,
    "a mask over NaN": lambda w: (
        jnp.where(y > 0, X @ w - np.where(y > 0, y, np.nan), 0) ** 2
    ).sum(),
    "a rollout": lambda w: (rollout(w)[:, 0] ** 2).sum() + 3 * (rollout(w)[-1] ** 2).sum(),
}


@pytest.mark.parametrize("name", QUADRATIC)
def test_a_quadratic_is_known_as_one(name):
    term = ready(QUADRATIC[name], np.zeros(4))
    assert term.is_quadratic
    assert_is(term, QUADRATIC[name], jnp.array([0.3, -0.2, 0.5, 0.1]))


@jax.custom_jvp
def logaddexp(a, b):
    return jnp.exp(a + b)


logaddexp.defjvp(lambda x, dx: (logaddexp(*x), logaddexp(*x) * (dx[0] + dx[1])))

SAMPLED = {
    "no bound": lambda w: jnp.sum(jnp.exp(X @ w) - y * (X @ w)) + w @ w,
    "an unknown summand": lambda w: jnp.sqrt(1 + w @ w) + jax.nn.softplus(X @ w).sum(),
    "a concave summand": lambda w: 9 * w @ w - jax.nn.softplus(X @ w).sum(),
    "a constant other than one": lambda w: jnp.log(3 + jnp.exp(X @ w)).sum(),
    "the name of another function": lambda w: logaddexp(2 * w, 1.0).sum(),
    "a product that is not of squares": lambda w: jnp.sum(w**2 * jnp.abs(w)),
}


@pytest.mark.parametrize("name", SAMPLED)
def test_what_only_looks_familiar_is_sampled_and_right(name):
    term = ready(SAMPLED[name], np.zeros(4))
    assert "sampled" in term.origins
    assert_is(term, SAMPLED[name], jnp.array([0.3, -0.2, 0.5, 0.1]))


def test_each_new_constant_is_checked_again():
    for shift in (1.0, 1.001, 0.5, 1.0):

        def loss(w, shift=shift):
            return jnp.log(shift + jnp.exp(X @ w)).sum()

        w = jnp.arange(4.0)
        assert ready(loss, np.zeros(4)).value(w) == pytest.approx(float(loss(w)), rel=1e-12)


def test_a_wrong_reading_is_dropped(monkeypatch):
    monkeypatch.setattr(AsSum, "share", lambda self, leaves: 1.01 * self.total(leaves))

    def loss(w):
        return jax.nn.softplus(X[:7] @ w).sum() + w @ w + w[0]

    term = ready(loss, np.zeros(4))
    assert term.origins == {"sampled"}
    assert_is(term, loss, jnp.arange(4.0))


def test_large_matrices_are_read_and_not_written_out():
    M, S = RANDOM.normal(size=(700, 400)), RANDOM.normal(size=(400, 400))
    start = {"b": 0.0, "w": np.zeros(400)}

    def loss(p):
        return ((p["w"] @ M.T / 2 + p["b"] - 1) ** 2).sum() + jnp.einsum(
            "i,ij,j", p["w"], S, p["w"]
        )

    term, w = ready(loss, start), jnp.sin(np.arange(401.0))
    assert_is(term, lambda w: loss({"b": w[0], "w": w[1:]}), w)
    assert term.hessian(w).stored is not None
    (matrix,) = jax.tree.leaves(
        ready(lambda w: w @ S @ w, start["w"]).hessian(w[1:]), lambda n: isinstance(n, Dense)
    )
    np.testing.assert_allclose(matrix.matrix, S + S.T)


def test_summands_of_one_block_stay_on_it():
    def phi(u, v):
        return jax.nn.softplus(X @ u).sum() + ((v - 1) ** 2).sum()

    w = jnp.arange(6.0) / 5
    term = ready(phi, np.zeros(4), v0=np.zeros(2))
    assert_is(term, lambda w: phi(w[:4], w[4:]), w)
    _, H, eta = term.bounds(w, 4)
    np.testing.assert_allclose(H.dense(w.dtype)[:4, :4], X.T @ X / 4)
    assert eta == 0


ATOMS = [
    lambda z: z**2,
    jax.nn.softplus,
    jnp.exp,
    lambda z: 3 * z,
    lambda z: jnp.maximum(z, 0.1) ** 2,
    lambda z: jnp.sqrt(1 + z @ z),
    lambda z: z @ z[::-1] + 2 * z @ z,
]
MAPS = [lambda w: w, lambda w: X @ w - y, lambda w: w[1:] / 2, jnp.diff, lambda w: X @ w + w[0]]


@ON_REQUEST
@hypothesis.settings(max_examples=6)
@hypothesis.given(
    st.lists(st.tuples(st.sampled_from(ATOMS), st.sampled_from(MAPS)), min_size=2, max_size=4)
)
def test_any_sum_is_cut_into_itself(summands):
    def loss(w):
        return 2 + sum(
            jnp.mean(atom(linear(w))) / (i + 1) for i, (atom, linear) in enumerate(summands)
        )

    blocks = (Space.array(4),)
    bound = as_term(loss, "phi").bind(blocks, np.float64)
    assert parts.parts_of(bound.function, blocks, np.float64)[1] or "sampled" in bound.origins
    assert_is(ready(loss, np.zeros(4)), loss, jnp.array([0.3, -0.2, 0.5, 0.1]))


def test_negative_weights_in_the_data_are_found_out():
    def solve(weights):
        return mj.minimize(
            lambda w: weights @ jax.nn.softplus(X @ w), np.zeros(4), [prox.box(-1, 1)]
        )

    assert solve(np.ones(9)).success
    assert solve(-np.ones(9)).status == mj.Status.NOT_CONVEX


@ON_REQUEST
def test_derivatives_reach_all_that_the_summands_capture():
    def solution(X, y, Q, weight):
        def loss(w):
            return jnp.log(1 + jnp.exp(-y * (X @ w + 0.3))).sum() + weight * w @ Q @ w - X[0] @ w

        return loss, mj.minimize(loss, np.zeros(4), tol=1e-10).x

    data = X, signs, Q, 0.4
    found = jax.jacrev(lambda *data: solution(*data)[1], (0, 1, 2, 3))(*data)
    loss, w = solution(*data)
    inverse = np.linalg.inv(jax.hessian(loss)(w))

    def gradient(X, y, Q, weight):
        return -X.T @ (y * sigmoid(-y * (X @ w + 0.3))) + weight * (Q + Q.T) @ w - X[0]

    for own, mixed in zip(found, jax.jacfwd(gradient, (0, 1, 2, 3))(*data), strict=True):
        np.testing.assert_allclose(own, -np.tensordot(inverse, mixed, 1), atol=1e-7)


def test_a_loss_of_a_captured_bcoo_and_its_derivative(random):
    """With a ridge and no other term, the solution and its derivative follow from NumPy."""
    X = random.normal(size=(900, 300)) * (random.random((900, 300)) < 0.02)
    held, y = BCOO.fromdense(X), random.choice([-1.0, 1.0], 900)

    def fit(ridge):
        loss = lambda w: jax.nn.softplus(-y * (held @ w)).sum() + ridge * w @ w / 2  # noqa: E731
        return mj.minimize(loss, np.zeros(300), tol=1e-9).x

    w, slope = map(np.asarray, jax.jvp(fit, (2.0,), (1.0,)))
    missed = 1 / (1 + np.exp(y * (X @ w)))
    np.testing.assert_allclose(X.T @ (y * missed), 2 * w, atol=1e-6)
    hessian = X.T * (missed * (1 - missed)) @ X + 2 * np.eye(300)
    np.testing.assert_allclose(slope, -np.linalg.solve(hessian, w), atol=1e-6)
