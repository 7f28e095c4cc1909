"""Pad a small QP to one of a few dense shapes, so that a new model rarely compiles.

The added variables and rows touch none of the problem's own, and are 0 at every solution.
"""

from typing import NamedTuple, TypeAlias

import numpy as np
import scipy.sparse

SHAPES = ((16, 48), (48, 128), (128, 320))
"""Variables and rows. Bounds on variables are rows, hence more rows than variables. Beyond the
last shape a sparse solve is much faster than a dense one."""

Matrix: TypeAlias = np.ndarray | scipy.sparse.sparray


class QP(NamedTuple):
    """The arguments of `solve_qp`."""

    P: Matrix
    q: np.ndarray
    A: Matrix
    l: np.ndarray
    u: np.ndarray


def pad_qp(qp: QP, shapes: tuple[tuple[int, int], ...] = SHAPES) -> QP:
    """The QP in the first shape that holds it, or unchanged if none does.

    Its own variables and rows come first: the answer is `x[:n]` and `y[:m]`, certificates included.
    """
    rows, size = qp.A.shape
    shape = next(((n, m) for n, m in shapes if size <= n and rows <= m), None)
    if shape is None:
        return qp
    more_variables, more_rows = shape[0] - size, shape[1] - rows
    P = np.pad(_dense(qp.P), (0, more_variables))
    added = np.arange(size, shape[0])
    P[added, added] = _curvature(P)
    return QP(
        P,
        np.pad(_dense(qp.q), (0, more_variables)),
        np.pad(_dense(qp.A), ((0, more_rows), (0, more_variables))),
        np.pad(_dense(qp.l), (0, more_rows), constant_values=-np.inf),
        np.pad(_dense(qp.u), (0, more_rows), constant_values=np.inf),
    )


def _curvature(P: np.ndarray) -> float:
    """Of the added variables: the problem's own, so that no scale of the problem changes."""
    diagonal = np.diagonal(P)
    positive = diagonal[diagonal > 0]
    return float(np.median(positive)) if len(positive) else 0.0


def _dense(array: Matrix) -> np.ndarray:
    return np.asarray(array.toarray() if hasattr(array, "toarray") else array, float)
