"""A sparse LDL factorization, qdldl's or PARDISO's, as a pure function with a cache behind it.

JAX spends some 0.1 ms on each array that crosses to the host, so all travel as one.
"""

import contextlib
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

    def __init__(self, pattern: np.ndarray, order: int) -> None:
        self.pattern, self.order = pattern.tobytes(), order
        rows, columns = pattern.reshape(2, -1)
        upper = rows <= columns
        keys = columns[upper].astype(np.int64) * order + rows[upper]
        unique, slots = np.unique(keys, return_inverse=True)
        self.slots = np.full(len(rows), len(unique))  # one past the end discards an entry
        self.slots[upper] = slots
        starts = np.searchsorted(unique, np.arange(order + 1, dtype=np.int64) * order)
        self.upper = scipy.sparse.csc_matrix((np.ones(len(unique)), unique % order, starts))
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
        """It does not refine: every caller iterates on the answer anyway."""
        import qdldl

        given = values.tobytes()
        if self.factors is not None and given == self.values:
            return self.factors.solve(rhs)
        self.values = b""
        self.upper.data[:] = np.bincount(self.slots, values, self.upper.nnz + 1)[:-1]
        if self.factors is not None:
            self.factors.update(self.upper, upper=True)
        elif self.is_supernodal:
            self.factors = pardiso.Supernodal(self.upper)
        else:
            self.factors = qdldl.Solver(self.upper, upper=True)
        x = self.factors.solve(rhs)
        self._verify(x, rhs)
        if rhs.any():
            self.values = given
        return x

    def _verify(self, x: np.ndarray, rhs: np.ndarray) -> None:
        """`update` meets a zero pivot in silence, and leaves the factors half done."""
        above, below = self.upper @ x, self.lower @ x
        error = np.abs(above + below - self.upper.data[self.diagonal] * x - rhs).max()
        if not error <= tuning.breakdown * (np.abs(above).max() + np.abs(rhs).max()):
            raise RuntimeError("the factorization broke down")


_cache: list[_Factorization] = []
_lock = threading.Lock()


def _lookup(pattern: np.ndarray, order: int) -> _Factorization:
    """`pattern` is the entries' rows, followed by their columns; it includes the diagonal."""
    key = pattern.tobytes()
    found = next((old for old in _cache if old.order == order and old.pattern == key), None)
    if found is None:
        found = _Factorization(pattern, order)
        _cache[:] = [found, *_cache[: tuning.patterns_kept - 1]]
    return found


@dataclasses.dataclass(frozen=True)
class Question:
    """The callback from a pattern to the nanoseconds of its factorization."""

    order: int
    closely: bool

    def __call__(self, pattern: ArrayLike) -> np.float32:
        with _lock:
            found = _lookup(np.asarray(pattern), self.order)
            return np.float32(found.nanoseconds if self.closely else found.at_most)


@dataclasses.dataclass(frozen=True)
class Call:
    """The callback from the entries and a right-hand side, as 32-bit words, to the solution.

    That is NaN if the factorization is not affordable, or breaks down.
    """

    order: int
    entries: int
    dtype: np.dtype

    def __call__(self, message: ArrayLike) -> np.ndarray:
        words, count = np.asarray(message), self.entries
        floats = words[2 * count :].view(self.dtype)
        values, rhs = floats[:count], floats[count:].astype(float)
        with _lock, np.errstate(all="ignore"):
            found = _lookup(words[: 2 * count].view(np.int32), self.order)
            if found.at_most < np.inf:
                with contextlib.suppress(RuntimeError, ValueError):
                    return found.solve(values, rhs).astype(self.dtype).view(np.uint32)
        return np.full(self.order, np.nan, self.dtype).view(np.uint32)
