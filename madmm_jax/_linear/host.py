"""A sparse LDL factorization, qdldl's or PARDISO's, as a pure function with a cache behind it.

Its callbacks work on XLA's own buffers: `pure_callback` copies them, and takes ten times as long.
"""

import dataclasses
import functools
import threading
from typing import Any

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike

from . import fill, pardiso, tuning


def cheapest(upper: scipy.sparse.sparray, enough: float) -> tuple[float, bool]:
    """The nanoseconds of a factorization, infinite if too many; and whether it is supernodal."""
    pattern = type(upper)((np.ones(upper.nnz, bool), upper.indices, upper.indptr), upper.shape)
    multiplications, is_mesh = fill.of(pattern, enough)
    own, other = (
        a * multiplications + b * upper.nnz for a, b in (tuning.simplicial, tuning.supernodal)
    )
    is_heavy = multiplications > tuning.supernodal_from and own > other
    is_supernodal = is_heavy and pardiso.routine() is not None
    time = other if is_supernodal else own
    most = tuning.dearest_mesh if is_mesh else tuning.cheap_factor
    return time if time <= most else np.inf, is_supernodal


class _Factorization:
    """One pattern, and the factors of the values that it was last given."""

    def __init__(self, rows: np.ndarray, columns: np.ndarray, order: int) -> None:
        self.rows, self.columns, self.order = rows.tobytes(), columns.tobytes(), order
        kept = np.flatnonzero(rows <= columns)
        keys = columns[kept].astype(np.int64) * order + rows[kept]
        ranks = np.argsort(keys, kind="stable")
        keys, kept = keys[ranks], kept[ranks]
        is_first = np.diff(keys, prepend=-1) > 0
        self.sources, self.repeats = kept[is_first], kept[~is_first]
        self.slots = np.cumsum(is_first)[~is_first] - 1
        """Where each repeated entry is added."""
        starts = np.searchsorted(keys[is_first], np.arange(order + 1, dtype=np.int64) * order)
        self.upper = scipy.sparse.csc_matrix((np.ones(starts[-1]), rows[self.sources], starts))
        self.lower = self.upper.T  # a view of the same values
        self.diagonal = starts[1:] - 1
        self.at_most, self.is_supernodal = cheapest(self.upper, tuning.supernodal_from)
        self.values = b""
        self.factors: Any = None

    @functools.cached_property
    def nanoseconds(self) -> float:
        """Of one factorization, estimated closely even if it is cheap."""
        is_close = self.is_supernodal or self.at_most > tuning.cheap_factor
        return self.at_most if is_close else cheapest(self.upper, 0.0)[0]

    def solve(self, values: np.ndarray, rhs: np.ndarray) -> np.ndarray:
        """With qdldl it does not refine: every caller iterates on the answer anyway."""
        if _is_copy(self.values, values):
            return self.factors.solve(rhs)
        self.values, data = b"", self.upper.data
        data[:] = values[self.sources]
        np.add.at(data, self.slots, values[self.repeats])
        if self.factors is not None:
            self.factors.update(self.upper, upper=True)
        elif self.is_supernodal:
            self.factors = pardiso.Supernodal(self.upper)
        else:
            import qdldl

            self.factors = qdldl.Solver(self.upper, upper=True)
        x = self.factors.solve(rhs)
        if self._is_shown_right(x, rhs):
            self.values = values.tobytes()
        return x

    def _is_shown_right(self, x: np.ndarray, rhs: np.ndarray) -> bool:
        """`update` meets a zero pivot in silence, and leaves the factors half done."""
        above, error, size = self.upper @ x, self.lower @ x, np.abs(rhs).max()
        error += above - rhs
        error -= self.upper.data[self.diagonal] * x
        if not np.abs(error).max() <= tuning.breakdown * (np.abs(above).max() + size):
            raise RuntimeError("the factorization broke down")
        return size > 0


def _is_copy(kept: bytes, array: np.ndarray) -> bool:
    return len(kept) == array.nbytes and kept.startswith(array.data)


_cache: list[_Factorization] = []
_lock = threading.Lock()


def _lookup(rows: np.ndarray, columns: np.ndarray, order: int) -> _Factorization:
    """The pattern includes the diagonal."""
    for old in _cache:
        if old.order == order and _is_copy(old.rows, rows) and _is_copy(old.columns, columns):
            return old
    _cache[:] = [_Factorization(rows, columns, order), *_cache[: tuning.patterns_kept - 1]]
    return _cache[0]


@dataclasses.dataclass(frozen=True)
class Question:
    """The callback from a pattern to the nanoseconds of its factorization."""

    order: int
    closely: bool

    def __call__(self, _: object, answer: ArrayLike, rows: ArrayLike, columns: ArrayLike) -> None:
        with _lock:
            found = _lookup(np.asarray(rows), np.asarray(columns), self.order)
            np.asarray(answer)[...] = found.nanoseconds if self.closely else found.at_most


def solve(_: object, answer: ArrayLike, *entries_and_rhs: ArrayLike) -> None:
    """The callback that solves. It gives NaN if the factorization is too dear, or breaks down."""
    x, rows, columns, values, rhs = map(np.asarray, (answer, *entries_and_rhs))
    with _lock, np.errstate(all="ignore"):
        found = _lookup(rows, columns, len(rhs))
        try:
            x[:] = found.solve(values, rhs.astype(float)) if found.at_most < np.inf else np.nan
        except (RuntimeError, ValueError):
            x[:] = np.nan
