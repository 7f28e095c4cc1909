"""Cone programs, against planted solutions, SCS and published values."""

import csv

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse
import scs
from numpy.testing import assert_allclose

import madmm_jax as mj
from madmm_jax import prox
from madmm_jax._api.cones import solve_cone
from madmm_jax._formats.files import read_cone_program

from ..on_request import ON_REQUEST
from ..support import minimize

EVERY_CONE = {"z": 3, "l": 5, "q": [4, 1, 3], "s": [3, 1, 3], "ep": 2, "ed": 2, "p": [0.3, -0.6]}
ROWS, COLUMNS = 47, 12


def complementary_pair(random):
    """s in the cone and y in its dual, from SCS's projection of a random point."""
    point, identity = random.normal(size=ROWS), scipy.sparse.eye(ROWS, format="csc")
    data = {"P": identity, "A": -identity, "b": np.zeros(ROWS), "c": -point}
    found = scs.solve(data, EVERY_CONE, eps_abs=1e-12, eps_rel=1e-12, verbose=False)
    return found["s"], found["y"]


def row_factors(random):
    """Four orders of magnitude, with one factor for each cone."""
    sizes = [1] * 8 + [4, 1, 3, 6, 1, 6] + [3] * 6
    return np.repeat(10 ** random.uniform(-2, 2, len(sizes)), sizes)


@pytest.mark.parametrize("seed", range(12))
def test_a_planted_solution_on_unscaled_data(seed):
    random = np.random.default_rng(seed)
    (s, y), rows = complementary_pair(random), row_factors(random)
    columns, weight = 10 ** random.uniform(-2, 2, COLUMNS), 10 ** random.uniform(-3, 3)
    A, x = random.normal(size=(ROWS, COLUMNS)), random.normal(size=COLUMNS)
    root = random.normal(size=(seed % 3 * 4, COLUMNS))
    P = root.T @ root
    q, b = -P @ x - A.T @ y, A @ x + s

    P_given = weight * columns[:, None] * P * columns
    given = P_given, weight * columns * q, rows[:, None] * A * columns, rows * b
    result = solve_cone(*given, EVERY_CONE, tol=1e-8)
    assert result.success
    assert result.objective / weight == pytest.approx(x @ P @ x / 2 + q @ x, rel=1e-7)
    assert_allclose(columns * result.x, x, atol=1e-5)
    assert_allclose(result.s / rows, s, atol=1e-5)
    assert_allclose(A.T @ (rows * result.y) / weight, A.T @ y, atol=1e-4)


def random_program(seed):
    random = np.random.default_rng(seed)
    (s, y), A = complementary_pair(random), random.normal(size=(ROWS, COLUMNS))
    P, q, b = np.zeros((COLUMNS, COLUMNS)), random.normal(size=COLUMNS), random.normal(size=ROWS)
    return P, q, A, b, s, y


@pytest.mark.parametrize("seed", range(4))
def test_a_certificate_of_infeasibility(seed):
    P, q, A, b, _, y = random_program(seed)
    blind, wrong_side = A - np.outer(y, y @ A) / (y @ y), b - y * (b @ y + 1) / (y @ y)
    result = solve_cone(P, q, blind, wrong_side, EVERY_CONE)
    assert result.status == mj.Status.INFEASIBLE
    assert np.abs(blind.T @ result.y).max() < -1e-6 * wrong_side @ result.y


def test_a_ray_on_the_boundary_of_every_cone():
    """Rounding the data may close such a ray, and about one in 25 gets no verdict."""
    undecided = []
    for seed in range(20):
        P, q, A, _, s, _ = random_program(seed)
        open_ended = A + np.outer(s - A @ q, q) / (q @ q)  # it takes -q to -s
        result = solve_cone(P, q, open_ended, open_ended @ A[0] + s, EVERY_CONE)
        if result.status == mj.Status.UNBOUNDED:
            assert q @ result.x < 0 and np.abs(open_ended[:3] @ result.x).max() < 1e-6
        else:
            undecided.append(int(result.status))
    assert len(undecided) <= 4 and set(undecided) <= {mj.Status.MAX_ITER, mj.Status.INACCURATE}


@ON_REQUEST
def test_minimize_takes_interior_steps_over_the_catalogue_s_cones(random):
    F, G = 30 * random.normal(size=(3, 6)), random.normal(size=(3, 3, 6))
    cost, G = random.normal(size=6), (G + G.swapaxes(0, 1)) * np.geomspace(1, 100, 6)
    F[:, 5] = G[:, :, 5] = 0.1  # the last variable is pinned at -1
    terms = [
        prox.box(-1, np.array([1, np.inf, 1, 2, 1, -1])),
        (prox.l2_ball(20), F),
        (prox.psd(), lambda x: G @ x + 400 * np.eye(3)),
        (prox.exponential_cone(), lambda x: x[:3] + np.array([0, 1, 0.5])),
    ]
    result = mj.minimize(mj.smooth.quadratic(0.0, cost), np.zeros(6), terms, tol=1e-8)

    x = cp.Variable(6)
    matrix = sum(G[:, :, k] * x[k] for k in range(6)) + 400 * np.eye(3)
    bounds = [x >= -1, x <= [1, 1e3, 1, 2, 1, -1]]
    cones = [cp.norm(F @ x) <= 20, matrix >> 0, cp.ExpCone(x[0], x[1] + 1, x[2] + 0.5)]
    assert result.success and result.iterations < 250
    assert result.objective == pytest.approx(minimize(cost @ x, bounds + cones), rel=1e-6)


@ON_REQUEST
@pytest.mark.parametrize("file", ["sdplib/control3.dat-s", "cblib/varun.cbf.gz"])
def test_public_instances_that_admm_alone_does_not_solve(file, data):
    with open((data / file).parent / "optimal.csv", encoding="utf-8") as listing:
        published = dict(csv.reader(listing))[(data / file).name]
    program = read_cone_program(data / file)
    result = solve_cone(None, program.q, program.A, program.b, program.cones, max_iter=400)
    assert result.success
    found = program.sense * (result.objective + program.constant)
    assert found == pytest.approx(float(published), rel=2e-5)


@pytest.mark.parametrize(
    ("cones", "words"),
    [
        ({"l": 3}, "for cones of 3 rows"),
        ({"l": 2, "box": 1}, "not box"),
        ({"q": [-2]}, r'cones\["q"\]'),
        ({"l": 2.5}, r'cones\["l"\]'),
        ({"p": [1.5]}, "alpha"),
    ],
)
def test_bad_cones_are_named(cones, words):
    with pytest.raises(ValueError, match=words):
        solve_cone(None, np.ones(2), np.eye(2), np.ones(2), cones)
