"""Assemble a cone program from a file's own cones."""

import math
from collections.abc import Iterable, Sequence

import numpy as np
import scipy.sparse

from .standard import CONE_KINDS, ConeProgram, Cones

Combination = dict[int, float]
"""A linear combination of a file's rows, as the weight of each."""


class Assembly:
    """Collects the cones that the rows `G x + h` lie in, and writes them as SCS's."""

    def __init__(self, rows: int) -> None:
        self._rows = rows
        self._added = 0
        self._combinations: dict[str, list[Combination]] = {kind: [] for kind in CONE_KINDS}
        self._sizes: dict[str, list[int]] = {"q": [], "s": []}
        self._exponents: list[float] = []

    def zero(self, rows: range) -> None:
        self._combinations["z"] += _each(rows)

    def nonnegative(self, rows: Iterable[int], sign: float = 1.0) -> None:
        self._combinations["l"] += _each(rows, sign)

    def second_order(self, rows: range) -> None:
        self._second_order(_each(rows))

    def rotated(self, rows: range) -> None:
        """`2 a b >= |x|²` with a, b >= 0 is `(a + b) / √2 >= |((a - b) / √2, x)|`."""
        a, b, half = rows[0], rows[1], math.sqrt(0.5)
        self._second_order([{a: half, b: half}, {a: half, b: -half}, *_each(rows[2:])])

    def semidefinite(self, rows: range, order: int) -> None:
        if order == 1:
            self.nonnegative(rows)
        else:
            self._combinations["s"] += _each(rows)
            self._sizes["s"].append(order)

    def exponential(self, rows: Sequence[int], dual: bool) -> None:
        """`rows` are in SCS's order."""
        self._combinations["ed" if dual else "ep"] += _each(rows)

    def power(self, rows: range, weights: Sequence[float], dual: bool) -> None:
        """The weighted geometric mean of the first rows is at least the norm of the others.

        The dual cone is the same, with each of the first rows divided by its share of the weights.
        A cone of more than three rows becomes a chain of cones of three.
        """
        total, count = sum(weights), len(weights)
        bases = [{rows[i]: total / weights[i] if dual else 1.0} for i in range(count)]
        tail = _each(rows[count:])
        if not tail:
            self._combinations["l"] += bases
            return
        if count == 1:
            self._second_order(bases + tail)
            return
        bound = tail[0]
        if len(tail) > 1:
            bound = self._new_variable()
            self._second_order([bound, *tail])
        remaining = np.cumsum(weights[::-1])[::-1]
        for i in range(count - 1):
            mean_of_rest = bases[-1] if i == count - 2 else self._new_variable()
            self._combinations["p"] += [bases[i], mean_of_rest, bound]
            self._exponents.append(float(weights[i] / remaining[i]))
            bound = mean_of_rest

    def program(self, cost: np.ndarray, G: scipy.sparse.sparray, h: np.ndarray) -> ConeProgram:
        combinations = [entry for kind in CONE_KINDS for entry in self._combinations[kind]]
        starts = np.cumsum([0, *map(len, combinations)])
        rows = np.array([row for entry in combinations for row in entry], int)
        weights = np.array([weight for entry in combinations for weight in entry.values()], float)
        shape = (len(combinations), self._rows + self._added)
        combine = scipy.sparse.csr_array((weights, rows, starts), shape=shape)
        if self._added:
            G = scipy.sparse.block_diag([G, scipy.sparse.eye_array(self._added)])
        A = scipy.sparse.csr_array(-(combine @ G))
        A.eliminate_zeros()
        A.sort_indices()
        z, l, ep, ed = (len(self._combinations[kind]) for kind in ("z", "l", "ep", "ed"))
        (q, s), p = self._sizes.values(), self._exponents
        cones = Cones(z=z, l=l, q=q, s=s, ep=ep // 3, ed=ed // 3, p=p)
        added = (0, self._added)
        return ConeProgram(None, np.pad(cost, added), A, combine @ np.pad(h, added), cones)

    def _second_order(self, combinations: list[Combination]) -> None:
        if len(combinations) == 1:
            self._combinations["l"] += combinations
        else:
            self._combinations["q"] += combinations
            self._sizes["q"].append(len(combinations))

    def _new_variable(self) -> Combination:
        self._added += 1
        return {self._rows + self._added - 1: 1.0}


def _each(rows: Iterable[int], weight: float = 1.0) -> list[Combination]:
    return [{row: weight} for row in rows]
