"""A quadratic program while it is being read from text, where everything has a name."""

import collections
import math
from collections.abc import Callable, Collection
from typing import NamedTuple

import numpy as np
import scipy.sparse

from .lines import LineError, quoted
from .standard import INFINITE, QuadraticProgram, sparse_matrix, with_variable_bounds

Note = Callable[[str], None]
"""Takes a remark on text that is valid, but is left out or could be read another way."""


class Row(NamedTuple):
    name: str
    lower: float
    upper: float


class Draft:
    """The objective is the file's own, `xᵀPx / 2 + costᵀx + constant`. Variables are nonnegative
    until a bound says otherwise."""

    def __init__(self) -> None:
        self.columns: dict[str, int] = {}
        self.rows: list[Row] = []
        self.entries: dict[tuple[int, int], float] = {}
        self.hessian: dict[tuple[int, int], float] = collections.defaultdict(float)
        self.cost: dict[int, float] = {}
        self.lower: dict[int, float] = {}
        self.upper: dict[int, float] = {}
        self.constant = 0.0
        self.sense = 1
        self.notes: list[str] = []

    def column(self, name: str) -> int:
        """Its index. A new name gets the next one."""
        return self.columns.setdefault(name, len(self.columns))

    def misspelt(self, strays: Collection[str]) -> list[tuple[str, str]]:
        """Each of these variables that differs only in case from another, with that other."""
        others = {name.casefold(): name for name in self.columns if name not in strays}
        return [(name, others[name.casefold()]) for name in strays if name.casefold() in others]

    def only_negative(self) -> list[str]:
        """The variables with a negative upper bound, and no lower bound but the default."""
        negative = {column for column, upper in self.upper.items() if upper < 0} - set(self.lower)
        return [name for name, column in self.columns.items() if column in negative]

    def program(self) -> QuadraticProgram:
        if not (size := len(self.columns)):
            raise LineError("the file has no variables")

        def vector(values: dict[int, float], default: float) -> np.ndarray:
            return np.array([values.get(column, default) for column in range(size)], float)

        def matrix(entries: dict[tuple[int, int], float], rows: int) -> scipy.sparse.csr_array:
            result = sparse_matrix(entries, (rows, size))
            result.eliminate_zeros()
            return result

        program = QuadraticProgram(
            P=self.sense * matrix(self.hessian, size),
            q=self.sense * vector(self.cost, 0.0),
            A=matrix(self.entries, len(self.rows)),
            l=np.array([row.lower for row in self.rows], float),
            u=np.array([row.upper for row in self.rows], float),
            constant=self.sense * self.constant,
            sense=self.sense,
            names=tuple(self.columns),
        )
        return with_variable_bounds(program, vector(self.lower, 0.0), vector(self.upper, math.inf))


def check_sides(name: str, lower: float = -math.inf, upper: float = math.inf) -> None:
    if not (lower <= INFINITE and upper >= -INFINITE):
        raise LineError(f"{quoted(name)} has an infinite bound on the wrong side")
