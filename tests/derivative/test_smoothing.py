"""Derivatives on the central path, against barrier problems that are solved in NumPy."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
import scipy.special
from numpy.testing import assert_allclose

import madmm_jax as mj
from madmm_jax import prox
from madmm_jax._derivative.barriers import smoothed
from madmm_jax.cvxpy import layer

from ..on_request import ON_REQUEST

NORMAL = np.array([1, -2, 0.5, 0, 1, 3])


def logs(*slacks):
    return sum(cp.sum(cp.log(slack)) for slack in slacks)


def priced(price, distance, mu):
    """A side that may be violated by an excess, at a price."""
    excess = cp.Variable(distance.shape)
    return price * cp.sum(excess) - mu * logs(excess, distance + excess)


def lorentz(x, mu):
    root = cp.Variable()
    return -mu * cp.log(root), [cp.norm(cp.hstack([x[1:], root])) <= x[0]]


BARRIERS = {
    "nonneg": (prox.nonneg(), lambda x, mu: (-mu * logs(x), [])),
    "box": (
        prox.box(
            np.array([-1, -1, 0.3, -np.inf, -np.inf, 2]),
            np.array([1, -0.9, 0.3, 0, np.inf, np.inf]),
        ),
        lambda x, mu: (-mu * logs(x[:2] + 1, [1, -0.9] - x[:2], -x[3], x[5] - 2), [x[2] == 0.3]),
    ),
    "l1": (prox.l1(0.7), lambda x, mu: (priced(0.7, x, mu) + priced(0.7, -x, mu), [])),
    "hinge": (prox.scale(prox.hinge(), 2.0), lambda x, mu: (priced(2, x - 1, mu), [])),
    "simplex": (prox.simplex(2.0), lambda x, mu: (-mu * logs(x), [cp.sum(x) == 2])),
    "capped_simplex": (
        prox.capped_simplex(1.0, 2.5),
        lambda x, mu: (-mu * logs(x, 1 - x), [cp.sum(x) == 2.5]),
    ),
    "halfspace": (
        prox.shift(prox.halfspace(NORMAL, -1.0), 1.0),
        lambda x, mu: (-mu * logs(-1 - NORMAL @ (x - 1)), []),
    ),
    "second_order_cone": (prox.second_order_cone(), lorentz),
}


@pytest.mark.parametrize("name", BARRIERS)
def test_a_smoothed_prox_minimizes_its_barrier(name, random):
    (entry, barrier), x = BARRIERS[name], cp.Variable(6)
    both = jax.jit(lambda z, mu, d: jax.jvp(lambda z: smoothed(entry, mu).prox(z, 0.5), (z,), (d,)))
    for mu in (1.0, 0.03, 1e-5):
        z, d = 2 * random.normal(size=(2, 6))
        value, constraints = barrier(x, mu)
        cp.Problem(cp.Minimize(value + cp.sum_squares(x - z)), constraints).solve("CLARABEL")
        point, change = both(z, mu, d)
        assert_allclose(point, x.value, atol=5e-4)
        ends = [both(z + h * d, mu, d)[0] for h in (1e-6, -1e-6)]
        assert_allclose(change, (ends[0] - ends[1]) / 2e-6, atol=1e-7)


def central_point(q, G, h, E, x, mu):
    """Of `min qᵀx` with `G x <= h` and `E x` fixed, from a strictly feasible x; and dx / dq."""
    basis = scipy.linalg.null_space(E)
    for weight in np.repeat(np.geomspace(10, mu, 30), 15):
        slack = h - G @ x
        rows = G @ basis / slack[:, None]
        inverse = basis @ np.linalg.solve(rows.T @ rows, basis.T) / weight
        gradient = q + weight * (1 / slack) @ G
        move = inverse @ gradient
        x = x - move / (1 + np.sqrt(abs(gradient @ move) / weight))
    return x, -inverse


@jax.jit
def lp_jacobians(q, A, l, u, mu):
    def solve(q, u):
        x = mj.solve_qp(None, q, A, l, u, smoothing=mu).x
        return x, x

    return jax.jacrev(solve, (0, 1), has_aux=True)(q, u)


@ON_REQUEST
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_random_lps_at_many_weights(dtype):
    for seed in range(20):
        random = np.random.default_rng(seed)
        cost, mu = 10 ** random.uniform(-2, 2), 10 ** random.uniform(-4, 0)
        q, A = cost * random.normal(size=6), random.normal(size=(10, 6))
        l, u = -random.uniform(0.1, 2, 10), random.uniform(0.1, 2, 10)
        l[:2] = u[:2] = 0
        data = [np.asarray(array, dtype) for array in (q, A, l, u, cost * mu)]
        (by_q, by_u), x = lp_jacobians(*data)
        q, A, l, u, _ = (array.astype(float) for array in data)
        G, h = np.vstack([A[2:], -A[2:]]), np.append(u[2:], -l[2:])
        central, right = central_point(q / cost, G, h, A[:2], np.zeros(6), mu)
        assert_allclose(by_q * cost, right, atol=1e-4 * np.abs(right).max())
        right = -right @ A[2:].T * mu / (u[2:] - A[2:] @ central) ** 2
        assert_allclose(by_u[:, 2:], right, atol=1e-4)
        vertex = scipy.optimize.linprog(q, G, h, A[:2], [0, 0], bounds=(None, None))
        assert q @ x == pytest.approx(vertex.fun, rel=1e-3)


def test_a_set_with_no_interior_and_a_bad_weight():
    """The second variable is held at zero by two inequalities; the first lies in [0, 1]."""
    A = np.zeros((10, 6))
    A[:6], A[6, 1] = np.eye(6), 1
    l, u = np.append(np.zeros(6), [-np.inf] * 4), np.array([1, np.inf, 1, 1, 1, 1, 0, 1, 1, 1])
    data = [np.float32(array) for array in (np.zeros(6), A, l, u)]
    (by_q, _), _ = lp_jacobians(*data, np.float32(0.5))
    assert_allclose(by_q, np.diag([-0.25, 0, -0.25, -0.25, -0.25, -0.25]), atol=1e-4)
    assert np.isnan(lp_jacobians(*data, np.float32(-1))[0][0]).all()
    with pytest.raises(ValueError, match="smoothing"):
        layer(cp.Problem(cp.Minimize(cp.square(cp.Variable()))), [], [], smoothing=0)


@ON_REQUEST
def test_a_layer_of_three_kinds_of_cone(random):
    """Each block has the barrier problem `min <c, x> - μ log det x`, whose solution is μ / c."""
    x, y, X = cp.Variable(2), cp.Variable(3), cp.Variable((2, 2), symmetric=True)
    a, b, C = cp.Parameter(2), cp.Parameter(3), cp.Parameter((2, 2))
    model = cp.Problem(
        cp.Minimize(a @ x + b @ y + cp.trace(C @ X)), [x >= 0, cp.SOC(y[0], y[1:]), X >> 0]
    )
    solve = layer(model, [a, b, C], [x, y, X], smoothing=0.2)

    def central(a, b, C):
        mirrored = b * np.array([1, -1, -1])
        return 0.2 / a, 0.2 * mirrored / (b @ mirrored), 0.2 * jnp.linalg.inv((C + C.T) / 2)

    at = np.array([1.0, 3]), np.array([2, 0.5, -1]), np.array([[2, 0.3], [0.3, 1]])
    change = tuple(random.normal(size=value.shape) for value in at)
    solution, found = jax.jvp(lambda *values: solve(*values).x, at, change)
    for point, ours, right in zip(solution, found, jax.jvp(central, at, change)[1], strict=True):
        assert_allclose(point, 0, atol=1e-5)
        assert_allclose(ours, right, atol=1e-7)


@ON_REQUEST
def test_second_derivatives_through_minimize():
    """On the simplex in two dimensions, `c = μ / x - μ / (1 - x)`."""

    def chosen(c):
        return mj.minimize(lambda x: c * x[0], np.zeros(2), [prox.simplex()], smoothing=0.3).x[0]

    def central(c):
        return 0.5 + (0.6 - jnp.sqrt(c**2 + 0.36)) / (2 * c)

    found = jax.jit(jax.value_and_grad(jax.grad(chosen)))(0.7)
    assert_allclose(found, jax.value_and_grad(jax.grad(central))(0.7), rtol=1e-6)


@ON_REQUEST
def test_a_loss_that_is_defined_only_in_the_set():
    """At the central point of `x log x - c x` over x >= 0, `log x + 1 - c = μ / x`."""
    c, mu = np.array([-6.0, 0, 2]), 0.01

    def solved(c):
        phi = lambda x: jnp.sum(x * jnp.log(x)) - c @ x  # noqa: E731
        return mj.minimize(phi, np.ones(3), [prox.nonneg()], smoothing=mu).x

    x = mu / scipy.special.lambertw(mu * np.exp(1 - c)).real
    assert_allclose(jax.jacfwd(solved)(c), np.diag(x**2 / (x + mu)), atol=1e-9)
