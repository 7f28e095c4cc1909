"""Each application runs at a small size, and agrees with a published value or another solver."""

import cvxpy as cp
import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest
import scipy.ndimage
from numpy.testing import assert_allclose

from bench.peers import control_with_osqp
from examples import (
    constrained_network,
    control,
    cross_validation,
    cvar_portfolio,
    deblur,
    frontier,
    lasso_path,
    latent_graphical_lasso,
    learn_lasso_weights,
    low_rank_sparse,
    mri,
    nearest_correlation,
    shortest_path,
)

from .on_request import ON_REQUEST
from .support import minimize


@pytest.fixture
def run(tmp_path):
    def run(example, *arguments):
        result = example.main([*map(str, arguments), "--plot", str(tmp_path / "plot.png")])
        plt.close("all")
        assert (tmp_path / "plot.png").stat().st_size > 5000
        return result

    return run


@pytest.fixture(params=[False, True], ids=["float32", "float64"])
def tolerance(request):
    """Run the test in each precision; give ten times that precision's default tolerance."""
    with jax.enable_x64(request.param):
        yield 1e-5 if request.param else 1e-3


@ON_REQUEST
def test_the_cvar_portfolio(run, tolerance):
    solution, (_, R, membership) = run(cvar_portfolio, "--days", 200), cvar_portfolio.load(200)
    w, ours = cp.Variable(20), np.asarray(solution.x["w"], float)
    sectors = membership @ w <= cvar_portfolio.SECTOR_CAP
    turnover = cp.norm1(w - 0.05) <= cvar_portfolio.TURNOVER
    optimum = minimize(cp.sum_largest(-R @ w, 10) / 10, [w >= 0, cp.sum(w) == 1, sectors, turnover])
    assert solution.success and sectors.dual_value.max() > 1e-4 and turnover.dual_value > 1e-4
    assert np.sort(-R @ ours)[-10:].mean() == pytest.approx(optimum, rel=tolerance)
    assert ours.min() >= 0 and ours.sum() == pytest.approx(1, abs=1e-6)
    assert (membership @ ours).max() <= cvar_portfolio.SECTOR_CAP * (1 + tolerance)
    assert np.abs(ours - 0.05).sum() <= cvar_portfolio.TURNOVER * (1 + tolerance)


@ON_REQUEST
def test_the_latent_graphical_lasso(run, tolerance):
    example = latent_graphical_lasso
    solution, (_, C) = run(example, "--stocks", 8), example.load(8)
    S, L = cp.Variable((8, 8), symmetric=True), cp.Variable((8, 8), PSD=True)
    penalty = example.SPARSITY * cp.sum(cp.abs(S - cp.diag(cp.diag(S)))) + example.RANK * cp.trace(
        L
    )
    optimum = minimize(-cp.log_det(S - L) + cp.trace(C @ (S - L)) + penalty, solver="SCS")
    assert solution.success and solution.objective == pytest.approx(optimum, rel=tolerance)
    assert np.trace(L.value) > 0.1
    assert_allclose(solution.x, [S.value, L.value], atol=30 * tolerance)


@ON_REQUEST
def test_the_complex_reconstruction(run, tolerance):
    solution, (_, y, sampled) = run(mri, "--size", 12), mri.scan(12)
    basis, x = np.eye(144).reshape(144, 12, 12), cp.Variable(144, complex=True)
    F = np.fft.fft2(basis, norm="ortho")[:, sampled].T
    D = np.vstack([(np.roll(basis, -1, axis) - basis).reshape(144, 144).T for axis in (1, 2)])
    objective = cp.sum_squares(F @ x - y[sampled]) / 2 + mri.WEIGHT * cp.norm1(D @ x)
    optimum = minimize(objective)
    x.value = np.asarray(solution.x, complex).ravel()
    assert solution.success and objective.value == pytest.approx(optimum, rel=tolerance)
    assert solution.x.dtype == jax.dtypes.canonicalize_dtype(complex)


@ON_REQUEST
def test_the_published_frontier(run, data):
    folder = data / "portfolio"
    assert run(frontier, "--data", folder / "port1.txt", "--points", 40).success.all()
    targets, variances = np.loadtxt(folder / "portef1.txt")[::50].T
    solution = frontier.frontier(*frontier.read_or_library(folder / "port1.txt"), targets)
    assert_allclose(solution.objective, variances, rtol=1e-5)


@ON_REQUEST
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


@ON_REQUEST
def test_cross_validation_and_its_refinement(run):
    with jax.enable_x64(False):
        result, weight, error = run(cross_validation, "--points", 6)
    X, y, held_out = cross_validation.load()

    def validation_error(weight):
        b, c, total = cp.Variable(X.shape[1]), cp.Variable(), 0.0
        for out in held_out:
            loss = cp.sum_squares(X[~out] @ b + c - y[~out]) / (2 * np.sum(~out))
            minimize(loss + weight * cp.norm1(b), [cp.sum(b) == 0])
            total += np.sum((X[out] @ b.value + c.value - y[out]) ** 2)
        return total / len(y)

    scores = list(map(validation_error, result.grid["weight"]))
    assert_allclose(result.score, scores, rtol=1e-4)
    assert result.best == {"weight": result.grid["weight"][np.argmin(scores)]}
    assert error == pytest.approx(validation_error(weight), rel=1e-4) and error < min(scores)
    assert validation_error(weight) < min(map(validation_error, (0.9 * weight, 1.1 * weight)))


def test_highams_nearest_correlation_matrix(run, data):
    file = data / "correlation" / "high02.csv"
    distance = np.linalg.norm(
        run(nearest_correlation, "--data", file).x - np.loadtxt(file, delimiter=",")
    )
    assert distance == pytest.approx(0.527790, abs=2e-6)


@ON_REQUEST
def test_nearest_correlation_with_weights_and_fixed_entries(random):
    (G, fixed), X = nearest_correlation.stressed_stocks(), cp.Variable((20, 20), PSD=True)
    weights = np.exp(np.cos(np.add.outer(range(20), range(20))))
    solution = nearest_correlation.nearest_correlation(G, weights, fixed)
    minimize(
        cp.sum(cp.multiply(weights, (X - G) ** 2)), [cp.diag(X) == 1, X[fixed] == G[fixed]], "SCS"
    )
    assert_allclose(solution.x, X.value, atol=1e-4)


@pytest.mark.parametrize(
    "name", ["fing97", "bhwi01", "mmb13", "tec03", "tyda99r1", "tyda99r3", "usgs13"]
)
@ON_REQUEST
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
    assert_allclose(solution.x, X.value, atol=1e-4)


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


@ON_REQUEST
def test_closed_loop_control(run):
    positions, solved = run(control, "--steps", 80)
    assert solved.all()
    assert_allclose(positions, control_with_osqp(*control.horse_outline(80), 1e-9), atol=1e-2)


@ON_REQUEST
@pytest.mark.parametrize("example", [learn_lasso_weights, constrained_network])
def test_training_lowers_the_loss(run, example):
    losses = run(example, "--steps", 40)
    assert np.mean(losses[-5:]) < 0.95 * np.mean(losses[:5])


@ON_REQUEST
def test_smoothed_gradients_teach_an_lp_its_costs(run):
    regrets = run(shortest_path, "--side", 3, "--days", 30, "--steps", 25)
    assert 0 <= regrets[-1] < regrets[0] / 3
