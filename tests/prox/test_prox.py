"""Every entry of the catalogue goes through the same checks."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from madmm_jax import prox

from ..catalogue import CATALOGUE, definition
from ..support import minimize

STEP = 0.7


def test_the_table_covers_the_catalogue():
    assert set(CATALOGUE) == set(prox.__all__)


@pytest.mark.parametrize("name", CATALOGUE)
def test_entry(name, random):
    entry = CATALOGUE[name]
    points = 2 * random.normal(size=(12, *entry.shape))
    points[-1] = 0
    moves, weights = random.normal(size=(2, *points.shape))

    def batch(a, points):
        return jax.vmap(lambda z: entry.make(a)(z, STEP))(points)

    @jax.jit
    def everything(a, points):
        mapped, forward = jax.jvp(batch, (a, points), (0.3, moves))
        reverse = jax.vjp(batch, a, points)[1](weights)
        single = batch(a.astype("float32"), points.astype("float32"))
        return mapped, forward, reverse, single, jax.vmap(entry.make(a).value)(mapped)

    mapped, forward, reverse, single, values = jax.device_get(everything(np.float64(1), points))

    x = cp.Variable(entry.shape)
    objective, constraints = definition(entry, x)
    for i in (0, 1, -1):
        minimize(objective + cp.sum_squares(x - points[i]) / (2 * STEP), constraints)
        assert_allclose(mapped[i], x.value, atol=2e-4)
        assert_allclose(values[i], objective.value, atol=5e-4)
    assert np.isfinite(values).all(), "a projection lies in its own set"

    change, before = (np.diff(z, axis=0).reshape(11, -1) for z in (mapped, points))
    assert np.all(np.sum(change * (before - change), axis=1) >= -1e-9), "firmly non-expansive"

    assert single.dtype == np.float32
    assert_allclose(single, mapped, atol=3e-5)

    plus, minus = (
        everything(np.float64(1 + 0.3 * h), points + h * moves)[0] for h in (1e-6, -1e-6)
    )
    assert_allclose(forward[:-1], (plus - minus)[:-1] / 2e-6, atol=1e-5)
    assert np.isfinite(forward[-1]).all(), "a finite derivative at zero"
    assert_allclose(
        0.3 * reverse[0] + np.vdot(reverse[1], moves), np.vdot(weights, forward), atol=1e-8
    )


@pytest.mark.parametrize("entry", [prox.psd(), prox.spectral_ball(5), prox.nuclear_ball(9)])
def test_derivative_at_repeated_eigenvalues_is_the_identity(entry, random):
    move = random.normal(size=(3, 3))
    move += move.T
    assert_allclose(jax.jvp(entry, (jnp.diag(jnp.array([4.0, 1, 1])),), (move,))[1], move)


def test_nuclear_derivative_at_repeated_singular_values(random):
    z, move, shrink = np.diag([4.0, 2, 2, 0]), random.normal(size=(4, 4)), jax.jit(prox.nuclear(1))
    expected = (shrink(z + 1e-6 * move) - shrink(z - 1e-6 * move)) / 2e-6
    assert_allclose(jax.jvp(shrink, (z,), (move,))[1], expected, atol=1e-6)


def test_an_interior_point_is_unchanged():
    assert prox.l2_ball(1)([0.3, 0.4]).tolist() == [0.3, 0.4]


def test_value_is_infinite_outside_the_domain():
    assert prox.nonneg().value(np.array([1, -1e-6])) == np.inf
    assert prox.log_barrier().value(np.array([1, -1.0])) == np.inf


def test_a_pytree_is_one_vector_unless_each_item_has_its_entry():
    z = {"a": np.array([3.0]), "b": np.array([[-4.0]])}
    assert_allclose(prox.l2_ball(1)(z)["b"], [[-0.8]])
    each = prox.separable_sum({"a": prox.l1(1), "b": prox.nonneg()})
    assert jax.tree.leaves(each(z, 2.0)) == [1, 0]


_variation = jax.jit(lambda z, weight: prox.total_variation(weight)(z))


@given(
    st.lists(st.integers(-3, 3), min_size=9, max_size=9), st.sampled_from([0, 0.25, 0.5, 1, 3, 50])
)
def test_total_variation_meets_its_optimality_conditions_despite_ties(values, weight):
    z = np.array(values, float)
    x = np.asarray(_variation(z, float(weight)))
    dual, jumps = np.cumsum(x - z), np.diff(x)
    assert abs(dual[-1]) < 1e-12 and np.abs(dual).max() <= weight + 1e-12
    assert_allclose(dual[:-1] * jumps, weight * np.abs(jumps), atol=1e-11)


@pytest.mark.parametrize(
    ("make", "word"),
    [
        (lambda: prox.l1(-1), "weight"),
        (lambda: prox.l1(np.nan), "weight"),
        (lambda: prox.box(1, 0), "lower"),
        (lambda: prox.box(np.zeros(2), np.ones(3)), "lower"),
        (lambda: prox.l2_ball([1, 2]), "radius"),
        (lambda: prox.halfspace(np.zeros(3)), "a must"),
        (lambda: prox.affine([[1, 1], [1, 1]], [0, 1]), "solution"),
        (lambda: prox.group_lasso(groups=[0.5]), "groups"),
        (lambda: prox.psd()(np.zeros(4)), "square"),
        (lambda: prox.distance(prox.l1()), "K"),
        (lambda: prox.l1("much"), "weight"),
    ],
)
def test_a_bad_parameter_is_named(make, word):
    with pytest.raises((ValueError, TypeError), match=word):
        make()


def test_the_singular_values_of_a_large_constant_matrix():
    """LAPACK alone gives NaN here, where tiny numbers are flushed to zero."""
    Z, size = np.ones((1000, 300)), np.sqrt(300_000)
    assert_allclose(prox.nuclear(2.0)(Z), (1 - 2 / size) * Z)
    assert prox.nuclear(2.0).value(Z) == pytest.approx(2 * size)
