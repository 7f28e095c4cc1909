"""Derivatives of solutions, against closed forms, finite differences and diffcp."""

import diffcp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax.experimental.sparse import BCOO
from numpy.testing import assert_allclose

import madmm_jax as mj
from madmm_jax import prox, smooth

from ..catalogue import CATALOGUE
from ..on_request import ON_REQUEST
from ..support import Coupled, finite_difference, random_qp


def check_both_modes(function, arguments, random, atol=2e-5):
    """One compilation gives the value and both derivatives."""
    directions = [random.normal(size=np.shape(a)) for a in arguments]

    @jax.jit
    def everything(*arguments):
        value, forward = jax.linearize(function, *arguments)
        weights = jnp.cos(jnp.arange(value.size))
        return (
            value,
            forward(*directions),
            weights,
            jax.linear_transpose(forward, *arguments)(weights),
        )

    _, forward, weights, reverse = jax.device_get(everything(*arguments))
    expected = finite_difference(lambda *a: everything(*a)[0], arguments, directions)
    assert np.abs(expected).max() > 1e-3
    assert_allclose(forward, expected, atol=atol, rtol=1e-4)
    assert_allclose(sum(map(np.vdot, reverse, directions)), weights @ forward, rtol=1e-5, atol=1e-7)


def outputs(solution):
    leaves = jax.tree.leaves((solution.u, solution.v, solution.multiplier, solution.objective))
    return jnp.concatenate([jnp.ravel(leaf) for leaf in leaves])


@ON_REQUEST
def test_every_datum_of_problem_2(random):
    def solve(factor, A, B, c, rho, radius, upper):
        phi = smooth.quadratic(factor.T @ factor) + smooth.squared_distance(
            prox.l2_ball(radius), rho
        )
        phi += smooth.squared_distance(prox.box(upper=upper))
        return outputs(
            mj.solve(mj.Problem(phi, prox.box(-1, upper), prox.nonneg(), A, B, c), tol=1e-12)
        )

    case = Coupled.random(1)
    check_both_modes(solve, (random.normal(size=(6, 10)), *case[1:], 0.5, 0.1), random)


@ON_REQUEST
def test_closures_and_sparse_values_with_the_matrix_free_solve(random):
    pattern = np.array([[0, 0], [0, 2], [1, 1], [1, 2]])

    def solve(X, threshold, mixing, values):
        problem = mj.Problem(
            phi=lambda u, v: jnp.sum(jnp.logaddexp(X @ u, v[0])) + v @ v + u @ u,
            p=lambda z, t: jnp.sign(z) * jnp.maximum(jnp.abs(z) - threshold * t, 0),
            A=lambda u: mixing * u[:2] + u[2:],
            B=BCOO((values, pattern), shape=(2, 3)),
            c=np.array([1.0, -2.0]),
            u0=np.zeros(4),
        )
        return outputs(mj.solve(problem, tol=1e-12, backward="iterative", backward_tol=1e-9))

    arguments = random.normal(size=(5, 4)), 0.8, random.normal(size=2), random.normal(size=4)
    check_both_modes(solve, arguments, random, atol=2e-3)


@pytest.mark.parametrize(
    "names",
    [
        pytest.param(names, id=names[0], marks=[ON_REQUEST] * (i > 0))
        for i, names in enumerate(np.array_split(list(CATALOGUE), 4))
    ],
)
def test_every_prox(names, random):
    """Several entries share a solve, as the items of one variable, to spare compilations."""
    shapes = {str(name): CATALOGUE[name].shape for name in names}
    size = sum(np.prod(shape) for shape in shapes.values())
    weights = random.uniform(0.7, 1.3, size)

    def solve(target, parameters):
        entries = {
            name: CATALOGUE[name].make(a) for name, a in zip(shapes, parameters, strict=True)
        }
        problem = mj.Problem(
            phi=smooth.least_squares(None, target, weights=weights),
            p=prox.separable_sum(entries),
            u0={name: np.zeros(shape) for name, shape in shapes.items()},
        )
        return outputs(mj.solve(problem, plain=True, tol=1e-12))

    check_both_modes(solve, (2 * random.normal(size=size), np.ones(len(names))), random, atol=2e-3)


@jax.jit
def qp_jacobians(P, q, A, l, u):
    def solve(*qp):
        solution = mj.solve_qp(*qp, tol=1e-10)
        return solution.x, solution.x

    return jax.jacrev(solve, range(5), has_aux=True)(P, q, A, l, u)


def small(P, q, A, l, u):
    """A QP in two variables and four rows."""
    rows = 4 - len(l)
    A = np.vstack([np.reshape(A, (-1, 2)), np.zeros((rows, 2))])
    return (
        np.array(P, float),
        np.array(q, float),
        A,
        np.append(l, [-np.inf] * rows),
        np.append(u, [np.inf] * rows),
    )


@ON_REQUEST
def test_a_multiplier_other_than_one():
    (_, _, dA, _, du), x = qp_jacobians(*small(np.eye(2), [-4, 0], [1, 0], [-np.inf], [1]))
    assert_allclose([x[0], du[0, 0], dA[0, 0, 0]], [1, 1, -1], atol=1e-6)


@ON_REQUEST
def test_a_repeated_constraint_shares_its_derivative():
    (_, dq, _, dl, du), _ = qp_jacobians(
        *small(np.eye(2), [-4, 0], [1, 1, 1, 1, 2, 2], [1, 1, -np.inf], [1, 1, 2])
    )
    assert_allclose(dq, [[-0.5, 0.5], [0.5, -0.5]], atol=1e-6)
    assert_allclose((dl + du) @ np.array([1, 1, 2, 0]), [0.5, 0.5], atol=1e-6)


def test_an_lp_vertex_moves_with_its_bounds_but_not_with_its_cost():
    qp = small(np.zeros((2, 2)), [-1, -1], [1, 2, 2, 1], [-np.inf] * 2, [3, 3])
    (_, dq, _, _, du), _ = qp_jacobians(*qp)
    assert_allclose(dq, 0, atol=1e-6)
    assert_allclose(du[:, :2], np.linalg.inv(qp[2][:2]), atol=1e-6)


@pytest.mark.parametrize(
    "qp",
    [
        (np.eye(2), [-1, 0], [1, 0], [-np.inf], [1]),
        (np.zeros((2, 2)), [-1, -1], [1, 1, 1, 0, 0, 1], [-np.inf, 0, 0], [1, np.inf, np.inf]),
        (np.zeros((2, 2)), [-1, -1], [1, 1, 1, 0, 0, 1], [-np.inf] * 3, [2, 1, 1]),
        (
            [[8, 2], [2, 10]],
            [1.5, -2],
            [-1, 2, 2, 1, 1, 0, 0, 1],
            [-np.inf, 2, 0, 0],
            [6, np.inf, 20, np.inf],
        ),
    ],
    ids=["weakly active", "optimal edge", "degenerate vertex", "infinite bounds"],
)
def test_degenerate_problems_have_finite_derivatives(qp):
    assert all(np.isfinite(jacobian).all() for jacobian in qp_jacobians(*small(*qp))[0])


def test_a_failed_solve_gives_nan_not_a_number_that_looks_right():
    jacobians, _ = qp_jacobians(*small(np.eye(2), [0, 0], [1, 0, 1, 0], [1, -np.inf], [2, 0]))
    assert np.isnan(jacobians[1]).all()


@pytest.mark.parametrize("curvature", [0, 1])
def test_agreement_with_diffcp(random, curvature):
    A, q, F = (random.normal(size=shape) for shape in ((4, 2), 2, (2, 2)))
    A[2:], u = -A[:2] * [1.0, 1.1], 1 + random.random(4)
    (_, dq, dA, _, du), x = qp_jacobians(curvature * F.T @ F, q, A, np.full(4, -np.inf), u)
    # A third variable t bounds ½‖F x‖², by the cone ‖(t - ½, F x)‖ ≤ t + ½.
    conic = scipy.sparse.block_array([[A, None], [None, -np.ones((2, 1))], [-F, None]])
    data = scipy.sparse.csc_matrix(conic), np.append(u, [0.5, -0.5, 0, 0])
    theirs, _, _, _, adjoint = diffcp.solve_and_derivative(
        *data, np.append(q, curvature + 1e-9), {"l": 4, "q": [4]}, eps=1e-11, mode="dense"
    )
    their_A, their_u, their_q = adjoint(np.array([1.0, 0, 0]), np.zeros(8), np.zeros(8))
    assert_allclose(x, theirs[:2], atol=1e-6)
    assert np.abs(du[0]).max() > 0.1 and (np.abs(dq).max() > 0.1) == (curvature > 0)
    assert_allclose(
        np.hstack([dA[0].ravel(), du[0], dq[0]]),
        np.hstack([their_A.toarray()[:4, :2].ravel(), their_u[:4], their_q[:2]]),
        atol=1e-4,
    )


@ON_REQUEST
def test_second_derivatives_of_a_captured_parameter():
    def solve(t):
        solution = mj.solve(
            mj.Problem(phi=lambda x: (x - 1) ** 2 / 2 + t * x**2 / 2, u0=t),
            sigma=t,
            plain=True,
            tol=1e-12,
        )
        return jnp.stack([solution.u, solution.objective])

    values = jax.jit(lambda t: [solve(t), jax.jacrev(solve)(t), jax.hessian(solve)(t)])(1.0)
    assert_allclose(values, [[0.5, 0.25], [-0.25, 0.125], [0.25, -0.125]], atol=1e-7)


@ON_REQUEST
def test_bad_members_do_not_spoil_a_masked_gradient_of_a_shared_parameter():
    def loss(P, b):
        def solve(b):
            return mj.solve_qp(
                P, jnp.ones(1) * b, np.ones((2, 1)), jnp.array([b, 0]), jnp.array([b, 1])
            )

        solution = jax.vmap(solve)(b)
        terms = solution.x[:, 0] + solution.objective
        return jnp.sum(jnp.where(solution.success, terms, 0)), solution.status

    (dP, db), status = jax.jit(jax.grad(loss, (0, 1), has_aux=True))(
        np.eye(1), np.array([0.5, 2, 0.25, np.nan])
    )
    assert [mj.Status(s).name for s in status.tolist()] == [
        "SOLVED",
        "INFEASIBLE",
        "SOLVED",
        "INVALID_INPUT",
    ]
    assert_allclose(db, [2.5, 0, 1.75, 0], atol=1e-5)
    assert_allclose(dP, (0.5**2 + 0.25**2) / 2, atol=1e-5)


@ON_REQUEST
def test_through_a_scan_of_prepared_and_warm_started_solves(random):
    P, q, A, l, u = random_qp(0)

    def rollout(q):
        prepared = mj.prepare_qp(P, q, A, l, u)

        def step(previous, _):
            solution = mj.solve_qp(
                P, q + previous[0], A, l - 2, u + 2, init=previous, prepared=prepared, tol=1e-12
            )
            return (solution.x, solution.y), None

        return jax.lax.scan(step, (jnp.zeros(6), jnp.zeros(8)), length=3)[0][0]

    check_both_modes(rollout, (q,), random)


@ON_REQUEST
def test_unrolled_steps_equal_plain_ones_and_are_differentiable_in_tau_and_sigma(random):
    case = Coupled.random(2)

    def unrolled(tau, sigma, c):
        return outputs(mj.solve_unrolled(case._replace(c=c).problem(), 11, tau=tau, sigma=sigma))

    plain = mj.solve(case.problem(), plain=True, tau=1.3, sigma=0.7, tol=0, max_iter=11)
    assert_allclose(unrolled(1.3, 0.7, case.c), outputs(plain), atol=1e-12)
    check_both_modes(unrolled, (1.3, np.linspace(0.5, 2, 11), case.c), random)
