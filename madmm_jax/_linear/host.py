"""The sparse LDL factorization of qdldl, as a pure function with a cache behind it."""

import contextlib
import dataclasses
import threading
from typing import Any

import numpy as np
import scipy.sparse

from .fill import stays_sparse

_PATTERNS_KEPT = 2  # the metric's and the Newton step's
_REFINEMENTS = 3


class _Factorization:
    """One pattern, and the factors of the values that it was last given."""

    def __init__(self, rows: np.ndarray, columns: np.ndarray, order: int) -> None:
        self.rows, self.columns, self.order = rows.copy(), columns.copy(), order
        self.upper = rows <= columns
        diagonal = np.arange(order, dtype=np.int64) * (order + 1)
        keys = np.append(columns[self.upper].astype(np.int64) * order + rows[self.upper], diagonal)
        unique, slots = np.unique(keys, return_inverse=True)
        self.slots, self.diagonal = slots[:-order], slots[-order:]
        starts = np.searchsorted(unique // order, np.arange(order + 1))
        self.matrix = scipy.sparse.csc_matrix((np.ones(len(unique)), unique % order, starts))
        self.affordable = stays_sparse(self.matrix)
        self.values: np.ndarray | None = None
        self.factors: Any = None

    def matches(self, rows: np.ndarray, columns: np.ndarray, order: int) -> bool:
        same = np.array_equal
        return order == self.order and same(rows, self.rows) and same(columns, self.columns)

    def _update(self, values: np.ndarray) -> None:
        import qdldl

        self.values = None
        self.matrix.data[:] = np.bincount(self.slots, values[self.upper], self.matrix.nnz)
        self.lower, self.middle = self.matrix.T, self.matrix.data[self.diagonal]
        if self.factors is None:
            self.factors = qdldl.Solver(self.matrix, upper=True)
        else:
            self.factors.update(self.matrix, upper=True)
        self.values = values.copy()

    def solve(self, values: np.ndarray, rhs: np.ndarray) -> np.ndarray:
        """The factorization does not pivot, so refine while that helps."""
        if self.values is None or not np.array_equal(values, self.values):
            self._update(values)
        padded = np.zeros(self.order)
        padded[: len(rhs)] = rhs
        best, residual, error = None, padded, np.inf
        for _ in range(1 + _REFINEMENTS):
            x = self.factors.solve(residual) + (0 if best is None else best)
            residual = padded - self.matrix @ x - self.lower @ x + self.middle * x
            previous, error = error, np.abs(residual).max()
            if best is None or error < previous:
                best = x
            if not 1e-9 * np.abs(rhs).max() < error < previous / 2:
                break
        assert best is not None
        return best[: len(rhs)]


_cache: list[_Factorization] = []
_lock = threading.Lock()


def _lookup(rows: np.ndarray, columns: np.ndarray, order: int) -> _Factorization:
    found = next((known for known in _cache if known.matches(rows, columns, order)), None)
    if found is None:
        found = _Factorization(rows, columns, order)
        _cache[:] = [found, *_cache[: _PATTERNS_KEPT - 1]]
    return found


def is_affordable(rows: Any, columns: Any, order: Any) -> np.bool_:
    with _lock:
        return np.bool_(
            _lookup(np.asarray(rows), np.asarray(columns), int(np.asarray(order))).affordable
        )


@dataclasses.dataclass(frozen=True)
class Call:
    """The callback: from the entries and a right-hand side, to a solution; NaN if it fails.

    JAX spends some 0.1 ms on each array that crosses, so all travel as one, of 32-bit words.
    """

    order: int
    entries: int
    dtype: np.dtype

    def __call__(self, message: Any) -> np.ndarray:
        words, count = np.asarray(message), self.entries
        rows, columns = words[: 2 * count].view(np.int32).reshape(2, count)
        floats = words[2 * count :].view(self.dtype)
        values, rhs = floats[:count], floats[count:]
        x = np.full_like(rhs, np.nan)
        with _lock, np.errstate(all="ignore"):
            found = _lookup(rows, columns, self.order)
            if found.affordable:
                with contextlib.suppress(RuntimeError, ValueError):  # a zero pivot
                    x = found.solve(values, rhs).astype(self.dtype)
        return x.view(np.uint32)
