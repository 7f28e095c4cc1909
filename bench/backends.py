"""Sparse factorizations on one Newton system.

It needs the `supernodal` extra; sparsax, klujax and pardiso-mkl-jax must be installed by hand.
"""

import itertools

import jax
import numpy as np
import scipy.sparse as sp

from madmm_jax._formats.files import read_program
from madmm_jax._linear import host, pardiso, tuning

from .problems import data
from .report import duration, table, timed

NAMES = "QSHIP08S", "CVXQP3_M", "LISWET1", "CONT-101", "HUES-MOD", "CONT-201", "CONT-300"
_FRESH = (1 + 1e-6 * k for k in itertools.count())  # new values, so that no cache helps


def _on_host(factors, upper):
    def again():
        factors.update(upper * next(_FRESH), upper=True)
        return factors.solve(np.ones(upper.shape[0]))

    return duration(timed(again).seconds)


def _in_jax(solve, pattern, matrix):
    solve, rhs = jax.jit(solve), np.ones(matrix.shape[0])
    pattern = [index.astype(np.int32) for index in pattern]
    return duration(timed(lambda: solve(*pattern, matrix.data * next(_FRESH), rhs), 3, 1).seconds)


def _row(name):
    import klujax
    import pardiso_mkl_jax
    import qdldl
    import sparsax

    def wrapped_pardiso(*arguments):
        kind = pardiso_mkl_jax.MatrixType.REAL_SYMMETRIC_INDEFINITE
        return pardiso_mkl_jax.solve(*arguments, matrix_type=kind)

    P, q, A, *_ = read_program(data("maros_meszaros", f"{name}.mat"))
    W = P + 1e-6 * sp.eye_array(len(q))
    kkt = sp.coo_matrix(sp.bmat([[W, A.T], [A, -sp.eye_array(A.shape[0])]]))
    upper, by_rows = sp.triu(kkt, format="csc"), sp.triu(kkt, format="csr")
    # CHOLMOD takes only the definite normal equations, which one dense row fills.
    normal = None if np.diff(A.indptr).max() > 5000 else (W + A.T @ A).tocoo()
    return {
        "problem": name,
        "our choice": "PARDISO" if host.cheapest(upper, tuning.supernodal_from)[1] else "qdldl",
        "qdldl": _on_host(qdldl.Solver(upper, upper=True), upper),
        "PARDISO": _on_host(pardiso.Supernodal(upper), upper),
        "pardiso-mkl-jax": _in_jax(wrapped_pardiso, (by_rows.indptr, by_rows.indices), by_rows),
        "klujax": _in_jax(klujax.solve, kkt.coords, kkt),
        "sparsax": "dense" if normal is None else _in_jax(sparsax.solve, normal.coords, normal),
    }


def factorizations():
    print("### One factorization and solve\n")
    table([_row(name) for name in NAMES])


CASES = [factorizations]
