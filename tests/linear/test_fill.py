"""The estimate of a sparse factor's cost, against qdldl's own factor, and the choice by it."""

import numpy as np
import pytest
import qdldl
import scipy.sparse
import scipy.sparse.linalg
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from madmm_jax._linear import fill, host, pardiso, tuning

from ..graphs import mesh, neighbours

NEEDS_MKL = pytest.mark.skipif(pardiso.routine() is None, reason="needs the supernodal extra")


def upper_of(rows):
    corners = (scipy.sparse.eye_array(size) for size in rows.shape[::-1])
    blocks = [[next(corners), rows.T], [None, -next(corners)]]
    return scipy.sparse.csc_matrix(scipy.sparse.block_array(blocks))


PATTERNS = {
    "chain": lambda: mesh(3000, 1),
    "plane": lambda: mesh(60, 2),
    "space": lambda: mesh(14, 3),
    "neighbours": lambda: neighbours(2000, 3),
    "hub": lambda: scipy.sparse.vstack([mesh(3000, 1), np.ones((2, 3000))]),
    "random": lambda: scipy.sparse.random_array((900, 1200), density=4e-3, rng=0),
}


@pytest.mark.parametrize("name", PATTERNS)
def test_the_estimate_is_near_the_count(name):
    upper = upper_of(PATTERNS[name]())
    lengths = np.diff(qdldl.Solver(upper, upper=True).factors()[0].indptr).astype(float)
    close, rough = (fill.of(upper, enough).multiplications + upper.nnz for enough in (0, 1e8))
    count = lengths @ lengths / 2 + upper.nnz
    assert count / 3 < close < 4 * count and count / 3 < rough


def test_a_mesh_may_be_factored_and_a_random_graph_not():
    graph = scipy.sparse.random_array((20_000, 20_000), density=4e-4, rng=0)
    assert host.cheapest(upper_of(mesh(120, 2)), tuning.supernodal_from)[0] < 1e8
    assert host.cheapest(upper_of(graph), tuning.supernodal_from)[0] == np.inf


@NEEDS_MKL
def test_only_heavy_fill_is_supernodal_and_only_if_it_is_installed(monkeypatch):
    light, heavy = upper_of(mesh(100, 2)), upper_of(mesh(24, 3))
    assert [host.cheapest(m, tuning.supernodal_from)[1] for m in (light, heavy)] == [False, True]
    monkeypatch.setattr(pardiso, "routine", lambda: None)
    nanoseconds, is_supernodal = host.cheapest(heavy, tuning.supernodal_from)
    assert nanoseconds < np.inf and not is_supernodal


@NEEDS_MKL
@pytest.mark.floor
@given(st.integers(0, 100))
def test_pardiso_against_numpy(seed):
    random = np.random.default_rng(seed)
    upper = upper_of(scipy.sparse.random_array((20, 30), density=0.2, rng=random))
    factors, rhs = pardiso.Supernodal(upper), random.normal(size=50)
    for _ in range(2):
        whole = (upper + scipy.sparse.triu(upper, 1).T).toarray()
        assert_allclose(factors.solve(rhs), np.linalg.solve(whole, rhs), rtol=1e-7, atol=1e-9)
        upper.data *= 10 ** random.uniform(-2, 2, upper.nnz)
        factors.update(upper, upper=True)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_host_adds_repeated_entries_of_a_heavy_pattern(dtype):
    upper = upper_of(mesh(20, 3)).tocoo()
    whole, x = upper + scipy.sparse.triu(upper, 1).T, np.zeros(upper.shape[0], dtype)
    entries = (np.tile(part, 2) for part in (upper.row, upper.col, dtype(upper.data / 2)))
    host.solve(None, x, *entries, np.ones_like(x))
    assert_allclose(whole @ x, 1, atol=1e-5)
