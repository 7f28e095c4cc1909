"""The supernodal LDL factorization of oneMKL's PARDISO, with the methods of `qdldl.Solver`.

Its wrappers for JAX need a token carried from one factorization to the next, and the pattern
without duplicates, which only the host knows. So the host calls the library itself.
"""

import ctypes
import functools
import importlib.metadata
import weakref
from collections.abc import Callable

import numpy as np
import scipy.sparse

_ANALYSE, _FACTOR, _SOLVE, _RELEASE = 11, 22, 33, -1
_SYMMETRIC_INDEFINITE = -2
_PARAMETERS = {
    0: 1,  # take these, and zeros for the others
    1: 2,  # order by nested dissection
    7: 2,  # steps of refinement, at most
    9: 30,  # perturb only pivots below 1e-30 of the norm: an interior step's span many orders
    20: 3,  # Bunch and Kaufman's pivots; diagonal ones break down once the regularization is small
    34: 1,  # indices count from zero
}


@functools.cache
def routine() -> Callable[..., None] | None:
    """None unless Intel's `mkl` package is installed, and loads."""
    try:
        files = importlib.metadata.files("mkl") or []
        names = (file for file in files if file.name.startswith("libmkl_rt.so"))
        found = ctypes.CDLL(str(next(names).locate())).pardiso_64
    except (importlib.metadata.PackageNotFoundError, StopIteration, OSError):
        return None
    found.argtypes, found.restype = [ctypes.c_void_p] * 16, None
    return found


class Supernodal:
    def __init__(self, upper: scipy.sparse.csc_matrix) -> None:
        places = upper.copy()
        places.data = np.arange(upper.nnz)
        by_rows = places.tocsr()
        self._places, self._values = by_rows.data, upper.data[by_rows.data]
        parameters = np.zeros(64, np.int64)
        parameters[list(_PARAMETERS)] = list(_PARAMETERS.values())
        pattern = by_rows.indptr.astype(np.int64), by_rows.indices.astype(np.int64)
        self._run = functools.partial(_run, np.zeros(64, np.int64), parameters, *pattern)
        weakref.finalize(self, self._run, _RELEASE, self._values)
        self._run(_ANALYSE, self._values)
        self._run(_FACTOR, self._values)

    def update(self, matrix: scipy.sparse.csc_matrix, upper: bool) -> None:
        self._values[:] = matrix.data[self._places]
        self._run(_FACTOR, self._values)

    def solve(self, rhs: np.ndarray) -> np.ndarray:
        return self._run(_SOLVE, self._values, np.array(rhs, float))


def _run(
    handle: np.ndarray,
    parameters: np.ndarray,
    starts: np.ndarray,
    columns: np.ndarray,
    phase: int,
    values: np.ndarray,
    rhs: np.ndarray = np.zeros(1),  # noqa: B008
) -> np.ndarray:
    numbers = 1, 0, _SYMMETRIC_INDEFINITE, phase, len(starts) - 1, 0
    one, zero, kind, stage, order, error = (np.array([number], np.int64) for number in numbers)
    x, pardiso = np.empty_like(rhs), routine()
    assert pardiso is not None
    matrix = order, values, starts, columns
    arguments = handle, one, one, kind, stage, *matrix, zero, one, parameters, zero, rhs, x, error
    pardiso(*(array.ctypes.data for array in arguments))
    if error[0]:
        raise RuntimeError(f"PARDISO failed with the code {error[0]}")
    return x
