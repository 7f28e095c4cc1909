"""The exponential and power cones at their edges, judged by Moreau's decomposition in NumPy."""

import itertools

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import madmm_jax as mj
from madmm_jax import prox


def hard_points(random, count=4000):
    """Entries that span many orders, and every mixture of zeros, tiny entries and ones."""
    spread = random.normal(size=(count, 3)) * 10.0 ** random.uniform(-9, 2, (count, 3))
    grid = list(itertools.product([-1, -1e-3, -1e-12, 0, 1e-12, 1e-3, 1], repeat=3))
    return np.vstack([spread, random.normal(size=(count, 3)), grid])


def in_exponential_cone(x, y, z, slack):
    """Whether a move of `slack` in each entry leads into the cone."""
    heights = np.maximum(y, 0) + slack * np.array([[1], [1e-3], [-1]])
    with np.errstate(all="ignore"):
        below = (heights > 0) & (heights * np.exp((x - slack) / heights) <= z + slack)
    return below.any(axis=0) & (y >= -slack)


def in_power_cone(x, y, z, alpha, slack):
    with np.errstate(invalid="ignore"):
        return (x + slack) ** alpha * (y + slack) ** (1 - alpha) >= np.abs(z) - slack


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("kind", ["exponential", "power"])
def test_a_point_splits_into_orthogonal_parts_in_the_cone_and_its_polar(kind, dtype, random):
    points = hard_points(random).astype(dtype)
    alpha = random.choice([0.01, 0.2, 0.5, 0.75, 0.99], len(points)).astype(dtype)
    cone = prox.exponential_cone() if kind == "exponential" else prox.power_cone(alpha)
    move = random.normal(size=points.shape).astype(dtype)
    near, change = jax.jit(lambda z: jax.jvp(cone, (z,), (move,)))(points)
    assert near.dtype == dtype
    points, near, change = (np.asarray(x, float) for x in (points, near, change))

    size = np.abs(points).max(axis=1) + 1e-300
    slack, (u, v, w) = 100 * np.finfo(dtype).eps * size, (near - points).T
    if kind == "exponential":
        assert in_exponential_cone(*near.T, slack).all()
        assert in_exponential_cone(u - v, -u, w, slack).all()
    else:
        assert in_power_cone(*near.T, alpha, slack).all()
        assert in_power_cone(u / alpha, v / (1 - alpha), w, alpha, 10 * slack).all()
    assert np.all(np.abs(np.sum(near * (near - points), axis=1)) <= slack * size)
    firm = np.sum(change * (move - change), axis=1)
    assert np.all(firm >= -1e3 * np.finfo(dtype).eps), "the Jacobian lies between 0 and 1"


@pytest.mark.parametrize("cone", [prox.exponential_cone(), prox.power_cone(0.3)])
def test_second_derivatives_agree_with_differences(cone, random):
    points, move = random.normal(size=(2, 40, 3))

    def first(z):
        return jax.jvp(cone, (z,), (move,))[1]

    both = jax.jit(lambda z: jax.jvp(first, (z,), (move,)))
    expected = (both(points + 1e-6 * move)[0] - both(points - 1e-6 * move)[0]) / 2e-6
    assert_allclose(both(points)[1], expected, atol=1e-5, rtol=1e-5)


def test_the_power_cone_keeps_its_derivative_on_the_plane_of_symmetry():
    """With α = ½ it is a rotated second-order cone, and dz/dz₀ is x₀ / (x₀ + 2|y₀|)."""
    change = jax.jvp(prox.power_cone(0.5), (np.array([2.0, -1, 0]),), (np.array([0.0, 0, 1]),))[1]
    assert_allclose(change, [0, 0, 0.5], atol=1e-12)


@pytest.mark.parametrize(
    ("call", "word"),
    [
        (lambda: prox.power_cone(1), "alpha"),
        (lambda: prox.power_cone([0.5, np.nan]), "alpha"),
        (lambda: prox.power_cone([0.5, 0.5])(np.ones((3, 3))), "alpha"),
        (lambda: prox.exponential_cone()(np.ones((3, 2))), "three entries"),
        (lambda: mj.solve(mj.Problem(p=prox.exponential_cone(), u0=np.ones(4))), "p does not fit"),
    ],
)
def test_a_bad_argument_is_named(call, word):
    with pytest.raises(ValueError, match=word):
        call()
