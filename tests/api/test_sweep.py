"""A sweep of the user's own solve, with a score, along a path."""

import csv
import pickle

import cvxpy as cp
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.linear_model import enet_path, lasso_path

import madmm_jax as mj
from madmm_jax import plot, prox
from madmm_jax._api.sweep import _walk
from madmm_jax._engine import path, watch
from madmm_jax.cvxpy import layer

from ..on_request import ON_REQUEST

Y, TRUTH = np.array([3.0, -1.0, 0.5]), np.array([2.0, 0.0, 0.0])
GRID = {"weight": [1.5, 0.25, -1.0, 1.0], "shift": [0.0, 0.5]}


def shrunk(weight, shift):
    return mj.minimize(mj.smooth.least_squares(None, Y + shift), Y, [prox.l1(weight)])


def exact(weight, shift):
    return np.sign(Y + shift) * np.maximum(np.abs(Y + shift) - weight, 0)


def error(solution, weight, shift):
    return jnp.sum((solution.x - TRUTH) ** 2) - 100 * (weight < 0)


@pytest.fixture(scope="module")
def result():
    return mj.sweep(shrunk, params=GRID, score=error)


def test_the_best_point_is_the_solved_one_of_least_score(result):
    assert isinstance(result, mj.MinimizeSolution) and result.score.shape == (4, 2)
    assert (result.status[2] == mj.Status.INVALID_INPUT).all() and result.success.sum() == 6
    for i, j in zip(*np.nonzero(result.success), strict=True):
        x = exact(GRID["weight"][i], GRID["shift"][j])
        assert_allclose(result.x[i, j], x, atol=1e-6)
        assert_allclose(result.score[i, j], np.sum((x - TRUTH) ** 2), atol=1e-5)
    assert result.best == {"weight": 1.5, "shift": 0.5} and "2 INVALID_INPUT" in repr(result)


def test_the_table_the_file_and_the_plot_show_the_score(result, tmp_path):
    result.to_csv(tmp_path / "table.csv")
    rows = list(csv.DictReader((tmp_path / "table.csv").read_text().splitlines()))
    assert list(rows[0])[:4] == ["weight", "shift", "score", "status"]
    assert_allclose([float(row["score"]) for row in rows], np.ravel(result.score))
    ax = plot.sweep(result)
    shown = ax.images[0].get_array()
    assert shown.mask[2].all() and (shown[0] == result.score[0]).all()
    assert ax.lines[0].get_xydata().tolist() == [[1, 0]]
    plt.close("all")


def test_it_can_be_stored(result, tmp_path):
    mj.save(tmp_path / "sweep.npz", result)
    for stored in (mj.load(tmp_path / "sweep.npz"), pickle.loads(pickle.dumps(result))):
        assert stored.best == result.best and type(stored) is type(result)
        assert_array_equal(stored.x, result.x)


def test_a_score_in_numpy_and_a_new_function_compile_no_solve(result, compilations):
    def on_the_host(solution, **_):
        return float(np.abs(np.asarray(solution.x) - TRUTH).max())

    again = mj.sweep(lambda **values: shrunk(**values), params=GRID, score=on_the_host)
    assert_allclose(again.score[0], [0.5, 0.0], atol=1e-6)
    compilations.clear()
    mj.sweep(lambda **values: shrunk(**values), params=GRID, score=on_the_host)
    assert not compilations


@pytest.mark.parametrize(
    ("function", "arguments", "word"),
    [
        (shrunk, {"tol": 1e-3}, "tol applies"),
        (shrunk, {"sigma": [1, 2]}, "sigma applies"),
        (shrunk, {"score": 3}, "score"),
        (shrunk, {"score": lambda solution, **_: solution.x}, "one number"),
        (shrunk, {"score": lambda solution, **_: None}, "score"),
        (shrunk, {"time_limit": 0}, "time_limit"),
        (lambda **values: shrunk(**values).x, {}, "whole result"),
    ],
)
def test_a_mistake_is_named(result, function, arguments, word):
    with pytest.raises((TypeError, ValueError), match=word):
        mj.sweep(function, params=GRID, **arguments)


@given(st.lists(st.permutations(range(4)), min_size=1, max_size=2), st.integers(1, 9))
def test_each_point_of_the_walk_is_beside_the_last(axes, length):
    axes = dict(enumerate([*axes[1:], np.arange(length)[::-1]]))
    grids, order = np.meshgrid(*axes.values(), indexing="ij"), _walk(axes)
    assert sorted(order) == list(range(grids[0].size)) == sorted(path.ranks(len(order)))
    assert (sum(np.abs(np.diff(grid.ravel()[order])) for grid in grids) == 1).all()


def regression(rows=400, columns=260):
    random = np.random.default_rng(0)
    X = random.normal(size=(rows, columns))
    X[:, 1:] += X[:, :-1]
    y = X[:, :20] @ random.normal(size=20) + random.normal(size=rows)
    return X, y, np.abs(X.T @ y).max() * np.geomspace(1, 1e-2, 60)


def objectives(X, y, weights, W, ridge=0.0):
    penalties = weights * (np.abs(W).sum(1) + ridge * (W**2).sum(1) / 2)
    return ((W @ X.T - y) ** 2).sum(1) / 2 + penalties


@pytest.mark.parametrize("x64", [False, pytest.param(True, marks=ON_REQUEST)])
def test_a_path_in_any_order_agrees_with_scikit_learn(random, x64):
    X, y, weights = regression()
    right = lasso_path(X, y, alphas=weights / len(y), tol=1e-10, max_iter=10**5)[1].T
    order = random.permutation(len(weights))

    def fit(weight):
        return mj.minimize(mj.smooth.least_squares(X, y), np.zeros(260), [prox.l1(weight)])

    with jax.enable_x64(x64):
        swept = jax.device_get(mj.sweep(fit, params={"weight": weights[order]}))
    found, best = objectives(X, y, weights[order], swept.x), objectives(X, y, weights, right)[order]
    assert swept.success.all() and np.abs(found / best - 1).max() < (1e-6 if x64 else 1e-4)
    assert_allclose(swept.objective, found, rtol=1e-6)
    assert swept.iterations.min() < 32  # a cold start takes that many before its first check


@ON_REQUEST
@pytest.mark.parametrize("as_problem", [False, True])
def test_a_path_whose_members_have_their_own_loss(as_problem):
    X, y, weights = regression()
    right = enet_path(X, y, l1_ratio=0.5, alphas=2 * weights / len(y), tol=1e-10)[1].T

    def fit(weight):
        def loss(w):
            return (jnp.sum((X @ w - y) ** 2) + weight * w @ w) / 2

        if as_problem:
            return mj.Problem(phi=loss, p=prox.l1(weight), u0=np.zeros(260))
        return mj.minimize(loss, np.zeros(260), [prox.l1(weight)])

    swept = mj.sweep(fit, params={"weight": weights}, memory=3e6)
    found = objectives(X, y, weights, np.asarray(swept.u if as_problem else swept.x), 1)
    assert swept.success.all()
    assert_allclose(found, objectives(X, y, weights, right, 1), rtol=1e-6)


@ON_REQUEST
def test_folds_inside_the_function_are_scored_together():
    X, y, weights = regression()
    used, weights = np.arange(400) % 4 != np.arange(4)[:, None], weights[::5]

    def fit(weight):
        def of_fold(mask):
            loss = mj.smooth.least_squares(X, y, weights=mask)
            return mj.minimize(loss, np.zeros(260), [prox.l1(weight)])

        return jax.vmap(of_fold)(1.0 * used)

    def score(solution, weight):
        return jnp.sum(~used * (solution.x @ X.T - y) ** 2)

    swept, right = mj.sweep(fit, params={"weight": weights}, score=score), 0
    for rows in used:
        W = lasso_path(X[rows], y[rows], alphas=weights / 300, tol=1e-10, max_iter=10**5)[1]
        right += ((X[~rows] @ W - y[~rows, None]) ** 2).sum(0)
    assert swept.x.shape == (12, 4, 260) and len(swept.table()) == 12
    assert_allclose(swept.score, right, rtol=1e-3)
    assert swept.best == {"weight": weights[np.argmin(right)]}


@ON_REQUEST
def test_a_qp_a_layer_and_the_derivative_of_a_score():
    x, cap = cp.Variable(3), cp.Parameter()
    clipped = layer(cp.Problem(cp.Minimize(cp.sum_squares(x - Y)), [x <= cap]), [cap], [x])
    caps = np.array([2.5, 1.0, 0.0])
    by_layer = mj.sweep(lambda cap: clipped(cap), params={"cap": caps})
    assert_allclose(by_layer.x[0], np.minimum(Y, caps[:, None]), atol=1e-6)

    def total(caps):
        def solve(cap):
            return mj.solve_qp(1.0, -Y, 1.0, None, cap)

        return mj.sweep(solve, params={"cap": caps}, score=lambda s, cap: s.x.sum()).score.sum()

    assert_allclose(jax.jit(jax.grad(total))(caps), [1, 1, 2], atol=1e-6)


@ON_REQUEST
def test_after_the_time_limit_no_piece_starts(monkeypatch):
    def one_second(self):
        self._account.seconds += 0.5

    monkeypatch.setattr(watch.Watch, "_count", one_second)
    grid = {"weight": np.linspace(0, 2, 96), "shift": [0.0]}
    swept = mj.sweep(shrunk, params=grid, score=error, time_limit=1.5)
    assert swept.success[:64].all() and (swept.status[64:] == mj.Status.MAX_ITER).all()
    assert swept.best["weight"] == pytest.approx(1, abs=0.02)
