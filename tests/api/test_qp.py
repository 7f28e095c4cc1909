"""`solve_qp`, judged outside the solver."""

import jax
import numpy as np
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from jax.experimental.sparse import BCOO
from numpy.testing import assert_allclose

import madmm_jax as mj
from bench import judge
from madmm_jax._formats.files import read_program
from madmm_jax._linear import sparse

from ..on_request import ON_REQUEST
from ..support import random_qp

INF = np.inf


def padded(P, q, A, l, u):
    """The same QP at the shape of `random_qp`, so that it needs no compilation of its own."""
    n, m = len(q), len(l)
    big_P, big_A = np.eye(6), np.zeros((8, 6))
    big_P[:n, :n], big_A[:m, :n] = P, np.reshape(A, (m, n))
    return (
        big_P,
        np.pad(q, (0, 6 - n)),
        big_A,
        np.append(l, [-INF] * (8 - m)),
        np.append(u, [INF] * (8 - m)),
    )


@given(st.integers(0, 10**6), st.sampled_from([1e-6, 1e-9]))
def test_random_qps_meet_the_tolerance_with_the_gap(seed, tol):
    qp = random_qp(seed)
    solution = mj.solve_qp(*qp, tol=tol)
    assert solution.success and judge.qp_errors(*qp, solution.x, solution.y).max() <= tol


@pytest.mark.parametrize(
    ("qp", "x"),
    [
        ((0, [1], [1, 1], [-INF, 0], [0, INF]), [0]),
        (([[4, 1], [1, 2]], [0, 0], [1, 1], [1], [1]), [0.25, 0.75]),
        (
            (
                [[8, 2], [2, 10]],
                [1.5, -2],
                [-1, 2, 2, 1, 1, 0, 0, 1],
                [-1e20, 2, 0, 0],
                [6, INF, 20, 1e30],
            ),
            [0.7625, 0.475],
        ),
        (
            (
                [[1, 0, 0, 0], [1, 1, -1, 0], [0, 1, 1, -1], [0, 0, 0, 1]],
                [-1] * 4,
                np.eye(4),
                [2] * 4,
                [INF] * 4,
            ),
            [2] * 4,
        ),
    ],
)
def test_known_answers(qp, x):
    solution = mj.solve_qp(*padded(*qp))
    assert solution.success
    assert_allclose(solution.x[: len(x)], x, atol=1e-5)


def test_the_sign_of_the_multiplier():
    assert mj.solve_qp(*padded([[4, 1], [1, 2]], [0, 0], [1, 1], [1], [1])).y[0] == pytest.approx(
        -1.75, abs=1e-5
    )


def test_no_rows_with_lists_of_integers():
    solution = mj.solve_qp([[65, -22, -16], [-22, 14, 7], [-16, 7, 5]], [-13, 15, 7])
    assert_allclose(solution.x, np.array([-11, -20, -31]) / 17, atol=1e-6)
    assert solution.y.shape == (0,)
    assert mj.solve_qp(-np.eye(3), np.zeros(3)).status == mj.Status.NOT_CONVEX
    assert mj.solve_qp(np.diag([1.0, 1, 0]), np.ones(3)).status == mj.Status.UNBOUNDED


def test_certificates():
    barely = padded(0, [1], [1, 1], [-INF, 1e-4], [0, INF])
    solution = mj.solve_qp(*barely)
    assert solution.status == mj.Status.INFEASIBLE and judge.proves_infeasible(
        *barely[2:], solution.y
    )
    endless = padded(0, [1, 0], [1, -1], [-INF], [3])
    solution = mj.solve_qp(*endless)
    assert solution.status == mj.Status.UNBOUNDED and judge.proves_unbounded(*endless, solution.x)
    both = padded(0, [0, 1], [1, 0, 1, 0], [-INF, 1], [0, INF])
    assert mj.solve_qp(*both).status == mj.Status.INFEASIBLE


@pytest.mark.parametrize("factor", [1e-6, 1e6])
def test_scaling_the_objective_or_a_row_keeps_the_answer(factor):
    P, q, A, l, u = random_qp(1)
    expected, rows = mj.solve_qp(P, q, A, l, u, tol=1e-10).x, np.where(np.arange(8) % 3, 1, factor)
    assert_allclose(mj.solve_qp(factor * P, factor * q, A, l, u).x, expected, atol=1e-4)
    assert_allclose(mj.solve_qp(P, q, rows[:, None] * A, rows * l, rows * u).x, expected, atol=1e-4)


def test_a_P_that_is_indefinite_by_rounding_is_solved():
    qp = padded([[1, 1 + 1e-9], [1 + 1e-9, 1]], [1, 1], [1, 1], [-3], [3])
    solution = mj.solve_qp(*qp)
    assert solution.success and judge.qp_errors(*qp, solution.x, solution.y).max() <= 1e-6


def test_bad_data_are_named_and_a_triangle_gets_a_warning():
    qp = random_qp(0)
    for position, word in enumerate(
        ["P must be finite", "q must be", "A must be", "l and u", "l and u"]
    ):
        with pytest.raises(ValueError, match=word):
            mj.solve_qp(*qp[:position], qp[position] * np.nan, *qp[position + 1 :])
    with pytest.raises(ValueError, match="l and u"):
        mj.solve_qp(*padded(1, [0], [1], [0], [-1]))
    with pytest.raises(ValueError, match=r"q must have shape \(6,\)"):
        mj.solve_qp(qp[0], np.ones(5), *qp[2:])
    with pytest.warns(UserWarning, match="triangle"):
        mj.solve_qp(np.triu(qp[0]), *qp[1:])


def test_float32_and_a_restart_from_the_answer(strict):
    qp = [array.astype(np.float32) for array in random_qp(2)]
    solution = mj.solve_qp(*qp)
    assert (
        solution.x.dtype == np.float32
        and judge.qp_errors(*qp, solution.x, solution.y).max() <= 1e-4
    )
    assert mj.solve_qp(*qp, init=solution).iterations == 0


@ON_REQUEST
def test_jax_sparse_matrices_under_jit():
    P, q, A, l, u = qp = random_qp(3)
    solution = jax.jit(mj.solve_qp)(BCOO.fromdense(P), q, BCOO.fromdense(A), l, u)
    assert judge.qp_errors(*qp, solution.x, solution.y).max() <= 1e-6


@ON_REQUEST
@pytest.mark.parametrize(
    ("factorization", "dtype", "tol"),
    [(True, np.float64, 1e-6), (True, np.float32, 1.2e-4), (False, np.float64, 1e-6)],
)
def test_a_large_sparse_qp_is_never_made_dense(factorization, dtype, tol, monkeypatch, random):
    size = 3000 + factorization
    if not factorization:
        monkeypatch.setattr(sparse.SparseSolver, "suits", lambda self, system: False)
    steps = scipy.sparse.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(size - 1, size))
    A, P = scipy.sparse.vstack([steps, np.ones((1, size))]), scipy.sparse.eye_array(size)
    q, u = random.normal(size=size), np.append(np.full(size - 1, 0.5), 0)
    P, q, A, u = (array.astype(dtype) for array in (P, q, A, u))
    compiled = jax.jit(lambda q: mj.solve_qp(P, q, A, -u, u)).lower(q).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < size**2
    solution = compiled(q)
    assert solution.success and solution.x.dtype == dtype
    assert judge.qp_errors(P, q, A, -u, u, solution.x, solution.y).max() <= tol


@ON_REQUEST
@pytest.mark.parametrize(
    "name", ["maros_meszaros/QFORPLAN.mat", "netlib/bore3d.mps", "infeasible/klein1.mps"]
)
def test_hard_public_problems(data, name):
    qp = read_program(data / name)[:5]
    solution = mj.solve_qp(*qp)
    if name.startswith("infeasible"):
        assert solution.status == mj.Status.INFEASIBLE and judge.proves_infeasible(
            *qp[2:], solution.y
        )
    else:
        assert solution.success and judge.qp_errors(*qp, solution.x, solution.y).max() <= 1e-6
