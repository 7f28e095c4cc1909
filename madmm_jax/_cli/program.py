"""A quadratic program as read from a file."""

from typing import NamedTuple

import numpy as np
import scipy.sparse

from .._api.qp import INFINITE


class Program(NamedTuple):
    """minimize `xᵀPx / 2 + qᵀx + constant`; the file's own objective is `sense` times that."""

    P: scipy.sparse.csr_array
    q: np.ndarray
    A: scipy.sparse.csr_array
    l: np.ndarray
    u: np.ndarray
    constant: float = 0.0
    sense: int = 1
    names: tuple[str, ...] = ()


def with_variable_bounds(program: Program, lower: np.ndarray, upper: np.ndarray) -> Program:
    """Append one row for each bounded variable, and spell every missing bound as infinity."""
    bounded = ~((lower < -INFINITE) & (upper > INFINITE))
    rows = scipy.sparse.eye_array(len(lower), format="csr")[bounded]
    l, u = np.append(program.l, lower[bounded]), np.append(program.u, upper[bounded])
    return program._replace(
        A=scipy.sparse.vstack([program.A, rows], format="csr"),
        l=np.where(l < -INFINITE, -np.inf, l),
        u=np.where(u > INFINITE, np.inf, u),
    )


def sparse_matrix(
    entries: dict[tuple[int, int], float], shape: tuple[int, int]
) -> scipy.sparse.csr_array:
    places = np.array(list(entries), int).reshape(-1, 2)
    values = np.array(list(entries.values()), float)
    return scipy.sparse.csr_array((values, (places[:, 0], places[:, 1])), shape=shape)
