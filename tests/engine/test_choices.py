"""What is chosen for a plain function or a sparse pattern, that it is said, and that it solves."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from numpy.testing import assert_allclose

import madmm_jax as mj
from bench import judge
from madmm_jax import prox, smooth
from madmm_jax._engine import driver
from madmm_jax._linear import host

from ..graphs import mesh, neighbours
from ..on_request import ON_REQUEST


class _Explained(Exception):
    pass


@pytest.fixture
def said(capsys, monkeypatch):
    """The lines with which a verbose solve begins. Nothing is solved."""

    def lines(solve, *arguments):
        def only_explain(task, explain=driver.explain):
            explain(task)
            raise _Explained

        with monkeypatch.context() as patch, pytest.raises(_Explained):
            patch.setattr(driver, "explain", only_explain)
            solve(*arguments, verbose=True)
        return capsys.readouterr().out

    return lines


@pytest.fixture
def factored(monkeypatch):
    """The orders of the systems that the host factors."""
    orders, solve = [], host._Factorization.solve
    counted = lambda self, *arguments: orders.append(self.order) or solve(self, *arguments)  # noqa: E731
    monkeypatch.setattr(host._Factorization, "solve", counted)
    return orders


def test_each_summand_is_named(said, random):
    X = random.normal(size=(400, 200))

    def loss(w):
        return jax.nn.softplus(X @ w).sum() + jnp.sqrt(1 + (w @ w) ** 2)

    text = said(mj.minimize, loss, np.zeros(200), [prox.l1()])
    assert "a separable function with exact bounds, after a dense 400 by 200 matrix" in text
    assert "not recognised, with sampled bounds" in text and "with_bounds" in text
    assert "the proximal form; leading: terms[0]" in text and "precision  float64" in text


@pytest.mark.parametrize(
    ("graph", "term", "factors"),
    [
        (mesh(3000, 1), prox.l1(), True),
        (mesh(60, 2), prox.l1(), False),
        (mesh(60, 2), prox.box(-1, 1), True),
        (neighbours(3000, 10), prox.box(-1, 1), False),
    ],
)
def test_the_steps_factor_only_light_fill(said, graph, term, factors):
    y = np.zeros(graph.shape[1])
    for more in ([], [prox.nonneg()]):
        text = said(mj.minimize, smooth.least_squares(None, y), y, [(term, graph), *more])
        assert ("u by a sparse factorization" in text) == factors != ("Halpern" in text)


def test_total_variation_on_a_heavy_graph_is_never_factored(factored, random):
    D, y = neighbours(3000, 10), random.normal(size=3000)
    with jax.enable_x64(False):
        solution = mj.minimize(lambda x: jnp.sum((x - y) ** 2) / 2, y, [(prox.l1(0.2), D)])
    x, dual = np.float64(solution.x), np.clip(solution.multipliers[0], -0.2, 0.2) @ D
    value = np.sum((x - y) ** 2) / 2 + 0.2 * np.abs(D @ x).sum()
    assert solution.success and value - (dual @ y - dual @ dual / 2) < 1e-3 * value
    assert not factored


@ON_REQUEST
def test_a_hard_problem_on_a_heavy_graph_still_gets_its_finish(factored, random):
    D, size = neighbours(3500, 12), 3500
    A = scipy.sparse.vstack([D * 10 ** random.uniform(-2, 2, size), scipy.sparse.eye_array(size)])
    qp = 1e-6 * scipy.sparse.eye_array(size), random.normal(size=size), A.tocsr()
    qp += -np.ones(A.shape[0]), np.ones(A.shape[0])
    solution = mj.solve_qp(*qp, tol=1e-9)
    assert solution.success and judge.qp_errors(*qp, solution.x, solution.y).max() < 1e-8
    assert factored and solution.iterations > 500


SPELLINGS = {
    "slogdet": lambda X: jnp.linalg.slogdet(X)[1],
    "det": lambda X: jnp.log(jnp.linalg.det(X)),
    "eigenvalues": lambda X: jnp.log(jnp.linalg.eigvalsh(X)).sum(),
    "cholesky": lambda X: 2 * jnp.log(jnp.diag(jnp.linalg.cholesky(X))).sum(),
}


@pytest.mark.parametrize("name", SPELLINGS)
def test_a_log_determinant_becomes_a_term(said, name):
    text = said(mj.minimize, lambda X: X.sum() - 3 * SPELLINGS[name](X), np.eye(4), [prox.l1()])
    assert "as rows: a summand of phi" in text and "sampled" not in text


def test_a_shifted_one_does_not(said):
    text = said(mj.minimize, lambda X: X.sum() - SPELLINGS["slogdet"](X + np.eye(4)), np.eye(4))
    assert "sampled" in text


@pytest.mark.parametrize("name", ["slogdet", pytest.param("cholesky", marks=ON_REQUEST)])
def test_a_graphical_lasso_meets_its_conditions(name, random):
    C, weights = np.corrcoef(random.normal(size=(6, 15))), 0.2 * (1 - np.eye(6))

    def loss(X):
        return 3 + jnp.vdot(C, X) - 2 * SPELLINGS[name](X)

    solution = mj.minimize(loss, np.eye(6), [prox.l1(weights)])
    X, (multiplier,) = np.asarray(solution.x), solution.multipliers
    slope = 2 * np.linalg.inv(X) - C
    assert solution.success and (X == 0).any() and (np.abs(slope) <= weights + 1e-4).all()
    assert_allclose(slope[X != 0], (weights * np.sign(X))[X != 0], atol=1e-4)
    assert_allclose(multiplier, slope, atol=1e-4)
    assert_allclose(solution.objective, loss(X) + np.sum(weights * np.abs(X)), rtol=1e-6)


@ON_REQUEST
def test_the_derivative_reaches_a_log_determinants_weight_and_data(random):
    C = np.corrcoef(random.normal(size=(4, 15)))

    def trace(C, weight):
        loss = lambda X: jnp.vdot(C, X) - weight * SPELLINGS["slogdet"](X)  # noqa: E731
        return jnp.trace(mj.minimize(loss, np.eye(4)).x)

    of_data, of_weight = jax.grad(trace, (0, 1))(C, 2.0)
    assert_allclose(of_weight, np.trace(np.linalg.inv(C)), rtol=1e-5)
    assert_allclose(of_data, -2 * np.linalg.inv(C @ C), atol=1e-4)


@ON_REQUEST
def test_a_log_determinants_fixed_weight_is_known_under_jit(random):
    C = np.corrcoef(random.normal(size=(4, 15)))

    def estimate(C):
        loss = lambda X: jnp.vdot(C, X) - 2.5 * SPELLINGS["slogdet"](X)  # noqa: E731
        return mj.minimize(loss, np.eye(4)).x

    with jax.enable_x64(False):
        found = np.asarray(jax.jit(estimate)(C.astype(np.float32)))
    assert_allclose(found, 2.5 * np.linalg.inv(C), atol=1e-2)


@ON_REQUEST
def test_momentum_keeps_one_equality_or_shows_that_nothing_can(said, random):
    size = 2100
    F, g, a = random.normal(size=(1100, size)) / 50, random.normal(size=size), np.ones(size)
    Q = F.T @ F + np.eye(size) / 10

    def problem(total):
        return smooth.quadratic(Q, g), 0 * a, [prox.box(0, 1), (prox.box(total, total), a)]

    assert "momentum" in said(mj.minimize, *problem(700.0))
    solution = mj.minimize(*problem(700.0))
    x, y = np.asarray(solution.x), float(np.squeeze(solution.multipliers[1]))
    assert solution.success and abs(x.sum() - 700) < 1e-3
    assert_allclose(x, np.clip(x - (Q @ x + g + y), 0, 1), atol=1e-4)
    assert mj.minimize(*problem(size + 1.0)).status == mj.Status.INFEASIBLE


def test_a_transport_problem_by_sums_has_its_entries(said, random):
    C, mass = random.random((60, 60)), prox.box(1, 1)
    terms = [prox.nonneg(), (mass, lambda P: P.sum(0)), (mass, lambda P: P.sum(1))]
    problem = lambda P: (C * P).sum(), np.zeros_like(C), terms
    text = said(mj.minimize, *problem)
    assert "120 by 3600 matrix of 7200 entries" in text and "phi        linear" in text
    least = C[scipy.optimize.linear_sum_assignment(C)].sum()
    assert_allclose(mj.minimize(*problem).objective, least, rtol=1e-5)
