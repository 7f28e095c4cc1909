"""Each application runs at a small size, and agrees with a published value or another solver."""

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np
import pytest
import scipy.ndimage
from numpy.testing import assert_allclose

from bench.peers import control_with_osqp
from examples import (
    constrained_network,
    control,
    deblur,
    frontier,
    lasso_path,
    learn_lasso_weights,
    low_rank_sparse,
    nearest_correlation,
)

from .support import minimize


@pytest.fixture
def run(tmp_path):
    def run(example, *arguments):
        result = example.main([*map(str, arguments), "--plot", str(tmp_path / "plot.png")])
        plt.close("all")
        assert (tmp_path / "plot.png").stat().st_size > 5000
        return result

    return run


def test_the_published_frontier(run, data):
    folder = data / "portfolio"
    assert run(frontier, "--data", folder / "port1.txt", "--points", 40).success.all()
    targets, variances = np.loadtxt(folder / "portef1.txt")[::50].T
    solution = frontier.frontier(*frontier.read_or_library(folder / "port1.txt"), targets)
    assert_allclose(solution.objective, variances, rtol=1e-5)


def test_the_lasso_path(run, data):
    file = data / "compositional" / "pHData.mat"
    path, (X, y), b = (
        run(lasso_path, "--data", file, "--points", 5),
        lasso_path.load(file),
        cp.Variable(116),
    )
    for weight, ours in zip(path.grid["weight"], path.v[1], strict=True):
        minimize(cp.sum_squares(X @ b - y) / 2 + weight * cp.norm1(b), [cp.sum(b) == 0])
        assert_allclose(ours, b.value, atol=1e-4)


def test_highams_nearest_correlation_matrix(run, data):
    file = data / "correlation" / "high02.csv"
    distance = np.linalg.norm(
        run(nearest_correlation, "--data", file).u - np.loadtxt(file, delimiter=",")
    )
    assert distance == pytest.approx(0.527790, abs=2e-6)


def test_nearest_correlation_with_weights_and_fixed_entries(random):
    (G, fixed), X = nearest_correlation.stressed_stocks(), cp.Variable((20, 20), PSD=True)
    weights = np.exp(np.cos(np.add.outer(range(20), range(20))))
    solution = nearest_correlation.nearest_correlation(G, weights, fixed)
    minimize(
        cp.sum(cp.multiply(weights, (X - G) ** 2)), [cp.diag(X) == 1, X[fixed] == G[fixed]], "SCS"
    )
    assert_allclose(solution.u, X.value, atol=1e-4)


@pytest.mark.parametrize(
    "name", ["fing97", "bhwi01", "mmb13", "tec03", "tyda99r1", "tyda99r3", "usgs13"]
)
def test_public_invalid_correlation_matrices(run, data, name):
    file, marks = (data / "correlation" / f"{name}{end}.csv" for end in ("", "_fixed"))
    G = np.loadtxt(file, delimiter=",")
    X = cp.Variable(G.shape, PSD=True)
    arguments, constraints = ["--data", file], [cp.diag(X) == 1]
    if marks.exists():
        fixed = np.loadtxt(marks, delimiter=",") != 0
        arguments += ["--fixed", marks]
        constraints.append(X[fixed] == G[fixed])
    solution = run(nearest_correlation, *arguments)
    minimize(cp.sum_squares(X - G), constraints, "SCS")
    assert solution.success
    assert_allclose(solution.u, X.value, atol=1e-4)


def test_deblurring(run):
    solution, (_, blurred, kernel) = run(deblur, "--size", 16), deblur.photograph(16)
    basis, x = np.eye(256).reshape(256, 16, 16), cp.Variable(256)
    blur = scipy.ndimage.convolve(basis, kernel[None], mode="wrap").reshape(256, 256).T
    gradient = cp.vstack(
        [(np.roll(basis, -1, axis) - basis).reshape(256, 256).T @ x for axis in (1, 2)]
    )
    objective = cp.sum_squares(blur @ x - blurred.ravel()) / 2 + deblur.WEIGHT * cp.sum(
        cp.norm(gradient, axis=0)
    )
    assert solution.objective == pytest.approx(minimize(objective, [x >= 0, x <= 1]), rel=1e-3)


def test_low_rank_plus_sparse(run):
    solution, (Y, seen) = run(low_rank_sparse, "--size", 19), low_rank_sparse.damaged_wall(19)
    L, S = cp.Variable(Y.shape), cp.Variable(Y.shape)
    penalty = low_rank_sparse.RANK_WEIGHT * cp.normNuc(L) + low_rank_sparse.SPARSE_WEIGHT * cp.sum(
        cp.abs(S)
    )
    optimum = minimize(penalty + cp.sum_squares(cp.multiply(seen, L + S - Y)) / 2, solver="SCS")
    assert solution.success and solution.objective == pytest.approx(optimum, rel=1e-6)


def test_closed_loop_control(run):
    positions, solved = run(control, "--steps", 80)
    assert solved.all()
    assert_allclose(positions, control_with_osqp(*control.horse_outline(80), 1e-9), atol=1e-2)


@pytest.mark.parametrize("example", [learn_lasso_weights, constrained_network])
def test_training_lowers_the_loss(run, example):
    losses = run(example, "--steps", 40)
    assert np.mean(losses[-5:]) < 0.95 * np.mean(losses[:5])
