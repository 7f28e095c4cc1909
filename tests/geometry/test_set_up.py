"""The scaling and the metrics, against dense matrices in NumPy."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import madmm_jax as mj
from madmm_jax import prox, smooth
from madmm_jax._geometry import metrics
from madmm_jax._geometry.scaling import equilibrate
from madmm_jax._geometry.spectrum import dominating_multiple
from madmm_jax._model.describe import describe
from madmm_jax.operators._matrices import Dense

from ..parts import started


@jax.jit
def scaling_of(model, diagonal):
    return equilibrate(model.ready()[0], diagonal)


@pytest.mark.parametrize("seed", range(8))
def test_equilibration_removes_the_units_of_rows_and_columns(seed):
    random = np.random.default_rng(seed)
    rows, columns = 10 ** random.uniform(-4, 4, 8), 10 ** random.uniform(-2, 2, 6)
    A = rows[:, None] * random.normal(size=(8, 6)) * columns
    scaling = scaling_of(describe(mj.Problem(A=A)), columns**2)
    scaled = scaling.rows[:, None] * A * scaling.columns
    assert_allclose(np.linalg.norm(scaled, axis=1), 1)
    lengths = np.linalg.norm(scaled, axis=0)
    assert lengths.max() < 5 * lengths.min()
    assert scaling.curvature == pytest.approx(np.mean((columns * scaling.columns) ** 2))


def test_equilibration_leaves_empty_rows_and_columns_finite():
    A = np.zeros((8, 6))
    A[0, 0] = 1e6
    scaling = scaling_of(describe(mj.Problem(A=A)), np.zeros(6))
    assert all(np.all((x > 0) & (x < np.inf)) for x in (scaling.rows, scaling.columns))


@pytest.mark.parametrize("seed", range(8))
def test_a_dominating_multiple_is_above_the_operator_and_near_it(seed):
    random = np.random.default_rng(seed)
    factor = random.normal(size=(60, 40)) * 10 ** random.uniform(-2, 2, 40)
    matrix = factor.T @ factor
    root = np.sqrt(jax.jit(dominating_multiple)(Dense(matrix), np.diag(matrix)))
    assert 0.9 < np.linalg.eigvalsh(matrix / np.outer(root, root))[-1] < 1


def dense_problem(p, parts=False):
    random = np.random.default_rng(0)
    factor, A = random.normal(size=(3, 6)), random.normal(size=(4, 6))
    phi, blocks = smooth.quadratic(factor.T @ factor), tuple(np.hsplit(A, 2)) if parts else A
    return mj.Problem(phi, p, A=blocks, c=np.ones(4)), factor.T @ factor, A


def periodic_problem():
    D = mj.operators.difference(200, periodic=True)
    matrix = np.roll(np.eye(200), 1, axis=1) - np.eye(200)
    return mj.Problem(smooth.quadratic(2.0), A=D), 2 * np.eye(200), matrix


@pytest.mark.parametrize(
    ("kind", "case"),
    [
        (metrics.DiagonalMetric, dense_problem(prox.l1(0.3))),
        (metrics.DenseMetric, dense_problem(None)),
        (metrics.GaussSeidelMetric, dense_problem((prox.l1(0.3), None), parts=True)),
        (metrics.FourierMetric, periodic_problem()),
    ],
    ids=lambda value: getattr(value, "__name__", ""),
)
def test_a_metric_leaves_a_definite_s_and_solves_its_step(kind, case, random):
    problem, Q, A = case
    setup = started(problem).setup
    metric, block = setup.plan.metrics[0], setup.model.u
    assert type(metric) is kind

    @jax.jit
    def matrix_and_step(sigma, u, g):
        one = np.ones(())
        return metric.operator(block, sigma, one).dense(float), metric.at(block, sigma, one)(u, g)

    for sigma in np.array([0.01, 1, 50]):
        u, g = random.normal(size=(2, len(Q)))
        M, (new, subgradient) = jax.device_get(matrix_and_step(sigma, u, g))
        S = M - Q - sigma * (A.T * np.asarray(setup.plan.weights)) @ A
        assert np.linalg.eigvalsh(S)[0] > 0
        assert_allclose(g + subgradient + M @ (new - u), 0, atol=1e-8)
        penalized = {metrics.DiagonalMetric: 6, metrics.GaussSeidelMetric: 3}.get(kind, 0)
        x, own = new[:penalized], subgradient[:penalized]
        assert_allclose(own, np.where(x == 0, np.clip(own, -0.3, 0.3), 0.3 * np.sign(x)))
        assert not subgradient[penalized:].any()
