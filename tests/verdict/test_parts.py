"""The residuals, the certificates and the statuses, at points that are given rather than found."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import madmm_jax as mj
from madmm_jax import Status, prox, smooth
from madmm_jax._geometry.setup import Point
from madmm_jax._verdict import certificates, residuals, status
from madmm_jax._verdict.status import RUNNING, Best

from ..parts import started

measure, judge = jax.jit(residuals.measure), jax.jit(certificates.judge)


def set_up(P, g, A, c):
    """`wᵀPw / 2 + gᵀw` over w >= 0 with `A w = c`; always three variables and two rows."""
    P, g, A, c = (np.array(x, float) for x in (P, g, A, c))
    return started(mj.Problem(smooth.quadratic(P, g), prox.nonneg(), A=A, c=c)).setup


def planted(seed, rows=(1, 1), cost=1):
    """A problem, its KKT point, and its data."""
    random = np.random.default_rng(seed)
    factor, A = random.normal(size=(3, 3)), np.array(rows)[:, None] * random.normal(size=(2, 3))
    w, x = np.append(1 + random.random(2), 0), cost * random.normal(size=2) / rows
    P, subgradient = cost * factor.T @ factor, np.array([0, 0, -cost], float)
    data = P, -P @ w - A.T @ x - subgradient, A, A @ w
    return set_up(*data), Point(w, x, subgradient), data


def status_at(setup, point):
    return status.status_of(setup, measure(setup, point))


@pytest.mark.parametrize("seed", range(6))
def test_residuals_and_the_objective_bound_against_numpy(seed, random):
    setup, best, (P, g, A, c) = planted(seed)
    w, x = best.w * (1 + 1e-4 * random.normal(size=3)), best.x + 1e-4 * random.normal(size=2)
    found = measure(setup, Point(w, x, best.subgradient))
    terms = np.array([P @ w + g, A.T @ x, best.subgradient])
    assert found.primal == pytest.approx(abs(A @ w - c).max() / (1 + abs(np.r_[A @ w, c]).max()))
    assert found.dual == pytest.approx(abs(terms.sum(0)).max() / (1 + abs(terms).max()))
    value, optimum = (z @ P @ z / 2 + g @ z for z in (w, best.w))
    assert abs(value - optimum) <= found.objective_error < 0.1


@pytest.mark.parametrize("cost", [1e-6, 1, 1e6])
@pytest.mark.parametrize("rows", [(1, 1), (1e6, 1e-6)])
def test_no_scale_hides_an_error(rows, cost):
    setup, point, (_, _, A, _) = planted(0, rows, cost)
    assert status_at(setup, point) == Status.SOLVED
    keeps_the_first_row = np.array([A[0, 1], -A[0, 0], 0]) / rows[0]
    assert status_at(setup, point._replace(w=point.w + 1e-3 * keeps_the_first_row)) == RUNNING
    assert status_at(setup, point._replace(x=point.x * [1, 1.01])) == RUNNING
    assert status_at(setup, point._replace(w=point.w * np.nan)) == Status.NON_FINITE


ORIGIN = Point(np.zeros(3), np.zeros(2), np.zeros(3))


def judged(setup, ray=(0, 0, 0), multiplier=(0, 0)):
    return judge(setup, ORIGIN, ORIGIN.w, np.array(ray, float), np.array(multiplier, float))


def test_only_a_separating_multiplier_proves_infeasibility():
    """The difference of the rows is `w₂ + w₃ = c₁ - c₂`."""
    A = [[1, 2, 3], [1, 1, 2]]
    infeasible, feasible = (set_up(np.eye(3), np.ones(3), A, c) for c in ([1, 2], [2, 1.5]))
    found = judged(infeasible, multiplier=[5, -5])
    assert found.status == Status.INFEASIBLE and found.is_exact
    assert_allclose(found.point.x, [1, -1])
    assert judged(infeasible, multiplier=[-5, 5]).status == RUNNING
    assert judged(infeasible, multiplier=[5, -5.01]).status == RUNNING
    assert judged(feasible, multiplier=[5, -5]).status == RUNNING


def test_a_certificate_with_a_defect_is_not_exact():
    """This problem is feasible, but only from `w₁ = 1e11`."""
    setup = set_up(np.eye(3), np.ones(3), [[1, 2, 3], [1 + 1e-11, 1, 2]], [1, 2])
    found = judged(setup, multiplier=[1, -1])
    assert found.status == Status.INFEASIBLE and 1e10 < found.radius < 1e12


def test_a_ray_must_be_flat_feasible_and_descending():
    A, flat, ray = [[1, -1, 0], [0, 0, 1]], np.diag([0, 0, 1]), [2, 2, 0]
    found = judged(set_up(flat, [-1, 0, 0], A, [0, 1]), ray)
    assert found.status == Status.UNBOUNDED and found.is_exact
    assert_allclose(found.point.w, [1, 1, 0])
    assert judged(set_up(flat, [-1, 0, 0], A, [0, 1]), [2, 1.99, 0]).status == RUNNING
    assert judged(set_up(flat, [1, 0, 0], A, [0, 1]), ray).status == RUNNING
    assert judged(set_up(np.diag([1e-9, 0, 1]), [-1, 0, 0], A, [0, 1]), ray).status == RUNNING


@pytest.mark.parametrize(
    ("backward", "factored", "stalls"), [(1e-15, False, 1), (1e-8, True, 3), (1e-8, False, None)]
)
def test_a_stall_is_inaccurate_only_where_rounding_explains_it(backward, factored, stalls):
    stuck = residuals.Residuals(jnp.full(8, 1e-4).at[6].set(backward))
    best, ended = Best(ORIGIN, stuck, jnp.int32(0)), []
    for _ in range(5):
        best = best.after(ORIGIN, stuck)
        ended.append(
            best.status(jnp.int32(RUNNING), jnp.array(factored), None) == Status.INACCURATE
        )
    assert (np.argmax(ended) + 1 if any(ended) else None) == stalls
    assert best.status(jnp.int32(Status.SOLVED), jnp.array(factored), None) == Status.SOLVED
