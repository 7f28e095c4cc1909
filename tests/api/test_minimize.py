"""`minimize` against CVXPY, closed forms and the KKT conditions."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose

import madmm_jax as mj
from madmm_jax import prox
from madmm_jax._model.forms import choose_split
from madmm_jax._model.split import Form
from madmm_jax._model.terms import read_terms
from madmm_jax._tools.space import Space

from ..on_request import ON_REQUEST
from ..support import finite_difference
from ..support import minimize as reference


def regression(seed=0, rows=12, columns=6):
    random = np.random.default_rng(seed)
    return random.normal(size=(rows, columns)), random.normal(size=rows)


def test_every_kind_of_term_at_once():
    (X, y), (G, h) = regression(), regression(1, rows=3)
    A, b, centre = np.array([[1.0, -1, 0, 0, 2, 0]]), np.array([0.3]), np.full(6, 0.1)
    h = G @ np.full(6, 1 / 6) + 0.1 * np.abs(h)
    dtype, tol = np.float32, 1e-3
    X, y, G, h, A, b, centre = (a.astype(dtype) for a in (X, y, G, h, A, b, centre))
    terms = [
        prox.l1(0.1),
        prox.simplex(),
        (prox.box(None, h), scipy.sparse.csr_array(G)),
        (prox.box(b, b), A),
        (prox.l1(0.2), jnp.diff),
        (prox.l2_ball(0.25), lambda x: x - centre),
    ]
    solution = mj.minimize(mj.smooth.least_squares(X, y), np.zeros(6, dtype), terms)

    x = cp.Variable(6)
    cost = cp.sum_squares(X @ x - y) / 2 + 0.1 * cp.norm1(x) + 0.2 * cp.tv(x)
    limits = [G @ x <= h, A @ x == b, cp.norm(x - centre) <= 0.25, x >= 0, cp.sum(x) == 1]
    optimum = reference(cost, limits)
    assert solution.success and solution.x.dtype == dtype and solution.conflict == ()
    assert solution.objective == pytest.approx(optimum, rel=tol)
    assert_allclose(solution.x, x.value, atol=10 * tol)
    assert solution.x.min() >= 0
    maps = np.eye(6), np.eye(6), G, A, np.diff(np.eye(6), axis=0), np.eye(6)
    pull = sum(L.T @ y for L, y in zip(maps, solution.multipliers, strict=True))
    assert_allclose(X.T @ (X @ solution.x - y) + pull, 0, atol=20 * tol)
    assert_allclose(solution.multipliers[2], limits[0].dual_value, atol=100 * tol)


def test_a_pytree_with_a_term_on_each_part(compilations):
    def fit(X, y, total):
        terms = [
            (prox.nonneg(), lambda x: x["w"][3:]),
            (prox.l1(2.0), lambda x: x["w"][:2]),
            (prox.box(0.5, 0.5), lambda x: x["w"].sum() + x["b"] + 0.5 - total),
        ]
        start = {"w": np.zeros(6), "b": 0.0}
        return mj.minimize(lambda x: jnp.sum((X @ x["w"] + x["b"] - y) ** 2) / 2, start, terms)

    X, y = regression()
    fit(X, y + 1e-9, 1.5 + 1e-9)
    compilations.clear()
    solution = fit(X, y, 1.5)
    assert not compilations
    w, b = cp.Variable(6), cp.Variable()
    equality = cp.sum(w) + b == 1.5
    reference(cp.sum_squares(X @ w + b - y) / 2 + 2 * cp.norm1(w[:2]), [w[3:] >= 0, equality])
    assert solution.success
    assert_allclose(solution.x["w"], w.value, atol=1e-5)
    assert np.array_equal(solution.x["w"] == 0, np.abs(w.value) < 1e-7)
    assert [np.shape(y) for y in solution.multipliers] == [(3,), (2,), ()]
    assert solution.multipliers[2] == pytest.approx(equality.dual_value, abs=1e-4)


@ON_REQUEST
def test_derivatives_reach_the_loss_the_terms_and_their_maps():
    (X, y), (G, _) = regression(), regression(1, rows=2)

    @jax.jit
    def answer(y, weight, G, centre):
        terms = [(prox.l1(weight), lambda x: x - centre), (prox.box(None, -0.3), G)]
        solution = mj.minimize(mj.smooth.least_squares(X, y), np.zeros(6), terms, tol=1e-10)
        return jnp.concatenate([solution.x, solution.multipliers[1], solution.objective[None]])

    random = np.random.default_rng(2)
    arguments = y, 0.7, G, np.full(6, 0.1)
    directions = tuple(random.normal(size=np.shape(a)) for a in arguments)
    _, tangent = jax.jvp(answer, arguments, directions)
    assert_allclose(tangent, finite_difference(answer, arguments, directions), atol=1e-4)


def test_one_infeasible_member_of_a_batch():
    def solve(total):
        total = prox.box(1e9 * total, 1e9 * total), np.full(2, 1e9)
        terms = [prox.box(0, 1), (prox.l1(), jnp.diff), total]
        return mj.minimize(None, np.zeros(2), terms)

    batch = jax.vmap(solve)(np.array([1.0, 3.0, 0.5]))
    assert batch.status.tolist() == [0, mj.Status.INFEASIBLE, 0]
    assert_allclose(batch.x[::2], [[0.5, 0.5], [0.25, 0.25]], atol=1e-5)
    member = jax.tree.map(lambda leaf: leaf[1], batch)
    assert member.conflict == (0, 2)
    assert "No x meets terms[0] and terms[2]" in repr(member)


@pytest.mark.parametrize(
    "bend", [jnp.abs, jnp.square, jax.nn.relu, jnp.sort, jnp.sign, lambda x: jnp.clip(x, -1e9, 1e9)]
)
def test_a_map_that_is_not_affine_is_refused_by_its_position(bend):
    with pytest.raises(ValueError, match=r"the map of terms\[1\] is not affine"):
        mj.minimize(jnp.sum, np.zeros(3), [prox.nonneg(), (prox.l1(), bend)])


def test_an_affine_map_with_a_loop_in_it():
    def positions(speeds):
        return jax.lax.scan(lambda x, v: (x / 2 + v,) * 2, 8.0, speeds)[1]

    solution = mj.minimize(lambda v: v @ v, np.zeros(3), [(prox.box(1, 1), positions)])
    assert_allclose(solution.x, [-3, 0.5, 0.5], atol=1e-5)


def form_for(phi, x0, terms):
    dtype = np.dtype(np.float64)
    return choose_split(phi, read_terms(terms, Space.of(x0), dtype), x0, dtype).form


def test_the_choice_of_form():
    X, y = regression(rows=200, columns=200)
    loss, x0, box = mj.smooth.least_squares(X, y), np.zeros(200), prox.box(0, 1)
    assert form_for(loss, x0, [box, (prox.box(1, 1), X)]) == Form.PROXIMAL
    assert form_for(loss, x0, [box, (prox.box(None, 1), X[:3])]) == Form.PROXIMAL
    assert form_for(loss, x0, [box, (prox.box(None, 1), X)]) == Form.EXACT
    assert form_for(mj.smooth.poisson(X, y**2), x0, [box, (prox.l1(), X)]) == Form.PROXIMAL
    halves = [(box, lambda x: x[:100]), (prox.l1(), lambda x: x[100:])]
    assert form_for(loss, x0, halves) == Form.ALTERNATING
    image = np.zeros((64, 64))
    for periodic, form in ((True, Form.EXACT), (False, Form.PROXIMAL)):
        variation = prox.l1(), mj.operators.difference(image.shape, periodic=periodic)
        assert form_for(mj.smooth.least_squares(None, image), image, [box, variation]) == form


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"phi": lambda u: u @ u, "q": prox.nonneg(), "A": 1, "B": -1}, "smooth.on"),
        ({"phi": lambda u, v: u @ v}, "there is one variable"),
        ({"phi": prox.l1()}, "phi must be smooth"),
        ({"p": prox.nonneg}, "p is the function prox.nonneg itself"),
    ],
)
def test_slips_in_a_problem_lead_to_the_fix(fields, message):
    with pytest.raises(TypeError, match=message):
        mj.solve(mj.Problem(u0=np.zeros(2), **fields))


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ([prox.simplex], r"terms\[0\] is the function prox.simplex itself"),
        ([prox.l1(), np.eye(3)], r"terms\[1\] .* A pair has its own brackets"),
        ([(np.eye(3), prox.l1())], r"terms\[0\] .* in that order"),
        ([(prox.box(0, 0), np.eye(3), 1.0)], r"terms\[0\] .* For A x = b"),
        ([lambda x: jnp.abs(x).sum()], r"terms\[0\] must be an entry"),
        ([mj.smooth.quadratic(1.0)], r"terms\[0\] .* add it to phi"),
        ([prox.l1(), (prox.l1(), np.eye(4))], r"the map of terms\[1\] has 4 columns"),
        ([prox.l1(), (prox.box(0, np.ones(3)), jnp.diff)], r"terms\[1\] does not fit .* \(2,\)"),
        ([(prox.nonneg(), lambda x: x <= 1)], r"terms\[0\] .* For g\(x\) <= h"),
        ([(prox.nonneg(), lambda x: x @ np.ones(4))], r"the map of terms\[0\] fails on x"),
        ({"w": prox.l1()}, "terms must be a list"),
    ],
)
def test_slips_are_named(terms, message):
    with pytest.raises((TypeError, ValueError), match=message):
        mj.minimize(jnp.sum, np.zeros(3), terms)
