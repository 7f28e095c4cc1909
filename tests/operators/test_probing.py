"""Plain functions whose operations show that they are sparse, against their dense Jacobians."""

import gc

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.sparse import BCOO
from numpy.testing import assert_allclose

from madmm_jax import operators
from madmm_jax._tools.space import Space
from madmm_jax.operators import _convert
from madmm_jax.operators._functions import SparseFunction
from madmm_jax.operators._sparse import Sparse, _arranged
from madmm_jax.smooth._base import as_term

SIZE, DOUBLE = 600, np.dtype(float)
ENDS = np.random.default_rng(0).integers(SIZE, size=(2, 900))
MAPS = {
    "differences": lambda x: jnp.diff(x, 2),
    "a graph": lambda x: x[ENDS[0]] - 2 * x[ENDS[1]],
    "its transpose": lambda x: jnp.zeros(SIZE).at[ENDS[0, :SIZE]].add(x),
    "a long row": lambda x: jnp.append(jnp.roll(x, 3) - x, x.mean()),
    "a filter": lambda x: jnp.convolve(x, jnp.array([1.0, -3, 2]), "same"),
    "small blocks": lambda x: (x.reshape(-1, 3) @ np.arange(9.0).reshape(3, 3)).ravel(),
}
STACKS = {
    "planes": lambda x: jnp.stack([jnp.diff(x, append=x[-1:]), x / 3]),
    "interleaved": lambda x: jnp.stack([x, -jnp.cumsum(x)], axis=1),
    "with zeros": lambda x: (jnp.concatenate([jnp.zeros(2), x]), x.sum()),
    "a computed index": lambda x: x[jnp.floor(jnp.arange(1.0, SIZE) - 1e-9).astype(int)],
    "a transform": lambda x: jnp.fft.fft(x).real,
}


@pytest.mark.parametrize("name", MAPS | STACKS)
def test_a_function_of_float64_acts_on_float32(name, random):
    function = (MAPS | STACKS)[name]
    operator = _convert.bind(function, Space.array(SIZE), DOUBLE, "A")
    matrix = np.vstack(
        [J.reshape(-1, SIZE) for J in jax.tree.leaves(jax.jacfwd(function)(np.zeros(SIZE)))]
    )
    y, x = (random.normal(size=size).astype(np.float32) for size in matrix.shape)
    for product, vector, own in ((operator.mv, x, matrix), (operator.rmv, y, matrix.T)):
        found, expected = jax.jit(lambda v, f=product: f(v))(vector), own @ vector
        assert found.dtype == np.float32
        assert_allclose(found, expected, atol=1e-5 * np.abs(expected).max())


def test_a_bcoo_is_arranged_once_and_forgotten_with_its_indices(random):
    held = BCOO.fromdense(random.normal(size=(9, 7)) * (random.random((9, 7)) < 0.4))
    before, doubled = len(_arranged), BCOO((2 * held.data, held.indices), shape=held.shape)
    first, second = operators.sparse(held), operators.sparse(doubled)
    assert first.by_row is second.by_row
    assert_allclose(second.dense(DOUBLE), 2 * held.todense())
    del held, doubled
    gc.collect()
    assert len(_arranged) <= before


@pytest.mark.parametrize("name", MAPS)
def test_the_entries_of_a_linear_function(name):
    operator = _convert.bind(MAPS[name], Space.array(SIZE), DOUBLE, "A")
    assert isinstance(operator, SparseFunction)
    found = jax.jit(lambda operator: _convert.written_out(operator, DOUBLE).dense(DOUBLE))(operator)
    assert_allclose(found, jax.jit(jax.jacfwd(MAPS[name]))(np.zeros(SIZE)), atol=1e-12)


def test_a_dense_function_is_left_alone():
    for function in (jnp.cumsum, lambda x: x - x.mean(), lambda x: np.ones((SIZE, SIZE)) @ x):
        operator = _convert.bind(function, Space.array(SIZE), DOUBLE, "A")
        assert not isinstance(operator, SparseFunction)


def test_the_entries_of_a_banded_hessian(random):
    def phi(x):
        return jnp.sum(jax.nn.softplus(jnp.diff(x))) + jnp.vdot(x, x)

    term, x = as_term(phi, "phi").bind((Space.array(SIZE),), DOUBLE), random.normal(size=SIZE)
    hessian = jax.jit(lambda term: term.hessian(jnp.asarray(x)))(term.analysed(DOUBLE))
    assert hessian.stored < 3 * SIZE
    assert_allclose(hessian.dense(DOUBLE), jax.jit(jax.hessian(phi))(x), atol=1e-12)


def test_a_captured_sparse_matrix_is_used_as_it_is(random):
    matrix = (random.random((700, 600)) < 0.01) * random.normal(size=(700, 600))
    held = BCOO.fromdense(matrix, nse=np.count_nonzero(matrix) + 5)
    for function, wanted in ((lambda x: held @ x, matrix), (lambda x: x @ held, matrix.T)):
        operator = _convert.bind(function, Space.array(wanted.shape[1]), DOUBLE, "A")
        assert isinstance(operator, Sparse)
        assert_allclose(operator.dense(DOUBLE), wanted)
    assert not isinstance(
        _convert.bind(lambda x: held @ (2 * x), Space.array(600), DOUBLE, "A"), Sparse
    )
