"""The active-set steps that a larger QP tries before its interior steps."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

import madmm_jax as mj
from bench import judge

from ..on_request import ON_REQUEST
from ..support import minimize

SIZE = 600
START = 3  # steps of ADMM


def obstacle(stiffness, load, dtype=np.float64):
    """A string on springs, pulled between two walls."""
    difference = sp.diags([-1.0, 1.0], [0, 1], (SIZE - 1, SIZE))
    P = (sp.eye(SIZE) + stiffness * difference.T @ difference).astype(dtype).tocsc()
    wall = np.ones(SIZE, dtype)
    return P, load.astype(dtype), sp.eye(SIZE, dtype=dtype, format="csc"), -wall, wall


def error(qp, solution):
    return judge.qp_errors(*qp, solution.x, solution.y).max()


@pytest.mark.parametrize("dtype", [np.float64, pytest.param(np.float32, marks=ON_REQUEST)])
def test_a_set_that_settles_spares_the_interior_steps(dtype, random):
    qp = obstacle(1, 3 * random.normal(size=SIZE), dtype)
    solution = mj.solve_qp(*qp)
    assert solution.success and error(qp, solution) < 1e-6
    assert solution.iterations <= START + 4 and np.count_nonzero(solution.y) > 100


def test_one_that_wanders_is_given_up():
    qp = obstacle(1e5, 30 * np.sin(np.linspace(0, 9, SIZE)) - 5)
    solution = mj.solve_qp(*qp)
    assert solution.success and error(qp, solution) < 1e-6
    assert START + 8 < solution.iterations < 40


@ON_REQUEST
def test_a_warm_start_takes_a_step_or_two(random):
    load = 3 * random.normal(size=SIZE)
    qp = obstacle(10, load + 0.01 * random.normal(size=SIZE))
    solution = mj.solve_qp(*qp, init=mj.solve_qp(*obstacle(10, load)))
    assert solution.success and error(qp, solution) < 1e-6 and solution.iterations <= START + 3


@ON_REQUEST
def test_a_penalty_s_kinks_are_held_like_bounds(random):
    y, difference = random.normal(size=SIZE), sp.diags([-1.0, 1.0], [0, 1], (SIZE - 1, SIZE))
    phi = mj.smooth.on(mj.smooth.quadratic(obstacle(1, y)[0], -y), "u")
    problem = mj.Problem(phi=phi, q=mj.prox.l1(0.3), A=difference.tocsc(), B=-1.0)
    solution, x = mj.solve(problem), cp.Variable(SIZE)
    smooth = (cp.sum_squares(x) + cp.sum_squares(cp.diff(x))) / 2 - y @ x
    assert solution.success and solution.iterations <= START + 5
    assert solution.objective == pytest.approx(minimize(smooth + 0.3 * cp.norm1(cp.diff(x))), 1e-6)
