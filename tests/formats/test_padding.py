"""Padding changes a QP's shape and nothing of its answer."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose

from madmm_jax._formats.padding import SHAPES, pad_qp
from madmm_jax._formats.standard import QuadraticProgram

from ..support import minimize, random_qp


def by_clarabel(qp):
    x, below, above = cp.Variable(len(qp.q)), np.isfinite(qp.l), np.isfinite(qp.u)
    rows = [qp.A[below] @ x >= qp.l[below], qp.A[above] @ x <= qp.u[above]]
    return minimize(cp.quad_form(x, cp.psd_wrap(qp.P)) / 2 + qp.q @ x, rows), x.value


@pytest.mark.parametrize(("n", "m", "shape"), [(6, 8, 0), (16, 48, 0), (17, 5, 1), (4, 49, 1)])
def test_the_answer_comes_first_and_zeros_follow(n, m, shape):
    qp = QuadraticProgram(*random_qp(0, n, m))
    padded = pad_qp(qp._replace(A=scipy.sparse.csr_array(qp.A)))
    assert padded.A.shape[::-1] == SHAPES[shape]
    (value, x), (padded_value, padded_x) = by_clarabel(qp), by_clarabel(padded)
    assert_allclose(
        [padded_value, *padded_x], np.pad([value, *x], (0, len(padded_x) - n)), atol=1e-6
    )


def test_an_lp_stays_one_and_a_large_problem_stays_as_it_is():
    qp = QuadraticProgram(*random_qp(0))
    assert not pad_qp(qp._replace(P=0 * qp.P)).P.any()
    assert pad_qp(qp, ((4, 100),)) is qp
