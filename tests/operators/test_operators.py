"""Operators equal the matrices that they stand for."""

import jax
import numpy as np
import pytest
import scipy.ndimage
import scipy.signal
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st
from jax.experimental.sparse import BCOO, BCSR
from numpy.testing import assert_allclose

from madmm_jax import operators

_random = np.random.default_rng(2)
KERNEL, KEEP, M = (
    _random.normal(size=(3, 3)),
    _random.random((4, 5)) < 0.5,
    _random.normal(size=(3, 20)),
)

CASES = {
    "difference": (operators.difference((4, 5), axis=1), lambda x: np.diff(x, append=x[:, -1:])),
    "gradient": (
        operators.difference((4, 5), periodic=True),
        lambda x: np.stack([np.roll(x, -1, axis) - x for axis in (0, 1)]),
    ),
    "convolution": (
        operators.convolution(KERNEL[:2], (4, 5)),
        lambda x: scipy.signal.convolve(x, KERNEL[:2], "same"),
    ),
    "periodic": (
        operators.convolution(KERNEL, (4, 5), periodic=True),
        lambda x: scipy.ndimage.convolve(x, KERNEL, mode="wrap"),
    ),
    "mask": (-2 * operators.mask(KEEP), lambda x: -2 * x * KEEP),
    "stack": (
        operators.stack(M, 3.0, operators.mask(KEEP)),
        lambda x: (M @ x.ravel(), 3 * x, x * KEEP),
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_operator_and_its_adjoint(name, random):
    operator, formula = CASES[name]
    x, y = random.normal(size=(4, 5)), random.normal(size=operator.shape[0])
    image, flat, back = jax.jit(lambda op: (op(x), op.mv(x.ravel()), op.rmv(jax.numpy.array(y))))(
        operator
    )
    jax.tree.map(lambda a, b: assert_allclose(a, b, atol=1e-12), image, formula(x))
    assert_allclose(flat @ y, x.ravel() @ back)


@settings(max_examples=6)
@given(st.integers(0, 1000), st.sampled_from([0, 0.05, 0.5]))
def test_sparse_products_with_uneven_rows(seed, density):
    random = np.random.default_rng(seed)
    matrix = random.normal(size=(9, 14)) * (random.random((9, 14)) < density)
    matrix[seed % 9] = density
    x, y = random.normal(size=14), random.normal(size=9)
    products = jax.jit(lambda op: (op.mv(x), op.rmv(y)))(
        operators.sparse(scipy.sparse.csr_array(matrix))
    )
    assert_allclose(np.concatenate(products), np.append(matrix @ x, y @ matrix), atol=1e-12)


def test_jax_sparse_matrices_with_padding_and_under_a_trace(random):
    matrix, x = M * (M > 0), random.normal(size=20)
    for sparse in (BCOO.fromdense(matrix, nse=50), BCSR.fromdense(matrix)):
        assert_allclose(operators.sparse(sparse)(x), matrix @ x)
        assert_allclose(jax.jit(lambda s: operators.sparse(s)(x))(sparse), matrix @ x)


@pytest.mark.parametrize("longest", [2, 7, 400])
def test_a_large_sparse_matrix_in_chunks(longest, random):
    """Its entries are in no order, some repeat, and some rows and columns are empty."""
    lengths = np.minimum(random.zipf(1.3, 25_000), longest) * (random.random(25_000) < 0.9)
    rows = random.permutation(np.repeat(np.arange(25_000), lengths))
    columns = np.minimum(random.zipf(1.1, len(rows)), 900)
    matrix = scipy.sparse.coo_array((random.normal(size=len(rows)), (rows, columns)), (25_000, 999))
    operator, x, y = operators.sparse(matrix), random.normal(size=999), random.normal(size=25_000)
    assert type(operator.by_row).__name__ == "Chunks"
    products = jax.jit(lambda A: (A.mv(x), A.rmv(y)))(operator)
    assert_allclose(products[0], matrix @ x, atol=1e-9)
    assert_allclose(products[1], y @ matrix, atol=1e-9)
