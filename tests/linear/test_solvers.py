"""Each linear solver against NumPy, on the whole quasi-definite system."""

import jax
import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose

import madmm_jax as mj
from madmm_jax._linear import host
from madmm_jax._linear.choose import solver_for
from madmm_jax._linear.dense import DenseSolver
from madmm_jax._linear.iterative import ConjugateGradients
from madmm_jax._linear.low_rank import LowRankSolver
from madmm_jax._linear.sparse import SparseSolver
from madmm_jax._linear.system import System
from madmm_jax._tools import lapack
from madmm_jax.operators._algebra import add
from madmm_jax.operators._matrices import Dense, Diagonal
from madmm_jax.operators._products import gram

DOUBLE = np.dtype(float)


@pytest.mark.floor
@pytest.mark.parametrize(
    "solver", [DenseSolver(), LowRankSolver(), SparseSolver(), ConjugateGradients()], ids=repr
)
def test_a_diagonal_plus_rows(solver, random):
    d, F, A = random.uniform(1, 2, 30), random.normal(size=(3, 30)), random.normal(size=(2, 30))
    weights, a, b = np.array([5.0, 20]), random.normal(size=30), random.normal(size=2)
    matrix = add(Diagonal.of(d, 30), gram(Dense(F), 2.0))
    system = System(matrix, Dense(A), Diagonal.of(weights, 2), DOUBLE)
    x, multiplier, _ = jax.jit(lambda system: solver.factor(system)(a, b))(system)
    whole = np.block([[np.diag(d) + 2 * F.T @ F, A.T], [A, -np.diag(1 / weights)]])
    tolerance = 0.05 if isinstance(solver, ConjugateGradients) else 1e-10
    assert_allclose(
        np.append(x, multiplier), np.linalg.solve(whole, np.append(a, b)), atol=tolerance
    )


@pytest.mark.parametrize("size", [900, 16_000])
def test_a_few_sparse_rows_with_short_columns(size, random):
    def block():
        places = random.integers(20, size=2 * size), np.arange(2 * size) % size
        return scipy.sparse.coo_array((random.normal(size=2 * size), places), (20, size))

    F, A, d, a = block(), block(), random.uniform(1, 2, size), random.normal(size=size)
    matrix = add(Diagonal.of(d, size), gram(mj.operators.sparse(F), 2.0))
    system = System(matrix, mj.operators.sparse(A), Diagonal.of(3.0, 20), DOUBLE)
    assert isinstance(solver_for(system), LowRankSolver)
    x, multiplier, _ = jax.jit(lambda s: solver_for(s).factor(s)(a, np.ones(20)))(system)
    assert_allclose(d * x + 2 * (F @ x) @ F + np.asarray(multiplier) @ A, a, atol=1e-8)
    assert_allclose(multiplier, 3 * (A @ x - 1), atol=1e-8)


def test_the_choice_follows_the_structure():
    def chosen(matrix):
        return type(solver_for(System.without_rows(matrix, DOUBLE)))

    ones = Diagonal.of(1.0, 3000)
    assert chosen(add(ones, gram(Dense(np.ones((40, 3000))), 1.0))) is LowRankSolver
    assert chosen(add(ones, mj.operators.sparse(scipy.sparse.eye_array(3000, k=1)))) is SparseSolver
    assert chosen(Dense(np.ones((300, 300)))) is DenseSolver
    assert chosen(gram(mj.operators.convolution(np.ones(99), 3000), 1.0)) is ConjugateGradients


def test_a_zero_pivot_in_a_later_factorization_is_noticed():
    def solve(*values):
        x, pattern = np.zeros(2), np.array([[0, 0, 1], [0, 1, 1]], np.int32)
        host.solve(None, x, *pattern, np.array(values, float), np.array([1, 2.0]))
        return x

    assert_allclose(solve(2, 1, -1), [1, -1])
    assert np.isnan(solve(0, 1, 0)).all()
    assert_allclose(solve(2, 1, -1), [1, -1])


def test_a_batch_of_small_factors(random):
    roots = random.normal(size=(4, 7, 7))
    matrices = roots @ roots.transpose(0, 2, 1)
    matrices[3, 2, 2] = -1
    R = np.asarray(jax.jit(jax.vmap(lapack.inverse_root))(matrices))
    assert_allclose(R[:3].transpose(0, 2, 1) @ R[:3], np.linalg.inv(matrices[:3]), rtol=1e-8)
    assert np.isnan(R[3, -1, -1])


@pytest.mark.parametrize("order", [1, 31, 32, 50, 70, 71])
def test_an_inverse_root_whole_or_in_slabs(random, order):
    root = random.normal(size=(order, 2 * order))
    matrix, inverse_root = root @ root.T, jax.jit(lapack.inverse_root)
    expected = np.linalg.inv(np.linalg.cholesky(matrix))
    assert_allclose(inverse_root(matrix), expected, atol=1e-12)
    batch = jax.vmap(inverse_root)(np.stack([matrix, matrix / 4]))
    assert_allclose(batch, [expected, 2 * expected], atol=1e-12)
    matrix[order // 2, order // 2] = -1
    assert np.isnan(inverse_root(matrix)[-1, -1])


def test_strong_factors_do_not_slow_conjugate_gradients(random):
    F, a = (
        random.normal(size=(30, 400)) * np.geomspace(1, 1e3, 30)[:, None],
        random.normal(size=400),
    )
    smoothing = gram(mj.operators.difference(400, periodic=True), 1.0)
    matrix = add(Diagonal.of(1.0, 400), smoothing, gram(Dense(F), 1.0))
    system = System.without_rows(matrix, DOUBLE)
    x, _, steps = jax.jit(lambda system: ConjugateGradients().factor(system)(a, None))(system)
    D = np.roll(np.eye(400), 1, axis=1) - np.eye(400)
    assert_allclose(x, np.linalg.solve(np.eye(400) + D.T @ D + F.T @ F, a), atol=5e-3)
    assert steps <= 12
