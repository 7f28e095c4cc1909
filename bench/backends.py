"""Sparse factorizations on one Newton system. sparsax and klujax must be installed by hand."""

import jax
import numpy as np
import scipy.sparse as sp

from madmm_jax._formats.files import read_program

from .problems import data
from .report import duration, table, timed


def factorizations():
    import klujax
    import qdldl
    import sparsax

    rows, fresh = [], iter(1 + 1e-6 * np.arange(10**4))  # new values, so that no cache helps
    for name in ("QSHIP08S", "CVXQP3_M", "LISWET1", "CONT-101", "HUES-MOD"):
        P, q, A, *_ = read_program(data("maros_meszaros", f"{name}.mat"))
        W = P + 1e-6 * sp.eye_array(len(q))
        kkt = sp.csc_matrix(sp.bmat([[W, A.T], [A, -sp.eye_array(A.shape[0])]]))
        upper, rhs = sp.triu(kkt, format="csc"), np.ones(kkt.shape[0])
        factors = qdldl.Solver(upper, upper=True)

        def with_qdldl(factors=factors, upper=upper, rhs=rhs):
            factors.update(upper * next(fresh), upper=True)
            return factors.solve(rhs)

        def in_jax(solve, matrix):
            matrix, solve = matrix.tocoo(), jax.jit(solve)
            pattern, rhs = (
                [index.astype(np.int32) for index in matrix.coords],
                np.ones(matrix.shape[0]),
            )
            return duration(
                timed(lambda: solve(*pattern, matrix.data * next(fresh), rhs), 3, 1).seconds
            )

        # CHOLMOD takes only the definite normal equations, which one dense row fills.
        fills = np.diff(A.indptr).max() > 5000
        row = {
            "problem": name,
            "qdldl": duration(timed(with_qdldl).seconds),
            "klujax": in_jax(klujax.solve, kkt),
        }
        rows.append(row | {"sparsax": "dense" if fills else in_jax(sparsax.solve, W + A.T @ A)})
    print("### One factorization and solve\n")
    table(rows)


CASES = [factorizations]
