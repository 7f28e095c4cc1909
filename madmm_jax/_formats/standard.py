"""The two standard forms into which files and CVXPY's models are read."""

import math
from typing import NamedTuple, TypeAlias, TypedDict

import numpy as np
import scipy.sparse

INFINITE = 9e19  # files and other solvers write infinity as 1e20 or 1e30

Matrix: TypeAlias = np.ndarray | scipy.sparse.sparray


class QuadraticProgram(NamedTuple):
    """minimize `xᵀPx / 2 + qᵀx + constant` subject to `l <= A x <= u`.

    The first five fields are the arguments of `solve_qp`.
    """

    P: Matrix
    q: np.ndarray
    A: Matrix
    l: np.ndarray
    u: np.ndarray
    constant: float = 0.0
    sense: int = 1
    """A file's own objective is this multiple of ours."""
    names: tuple[str, ...] = ()


class Cones(TypedDict):
    """A product of cones, in SCS's order and convention."""

    z: int  # equalities
    l: int  # inequalities
    q: list[int]  # the sizes of second-order cones
    s: list[int]  # the orders of semidefinite cones
    ep: int  # exponential cones
    ed: int  # their duals
    p: list[float]  # the exponents of power cones, negated for their duals


CONE_KINDS = tuple(Cones.__annotations__)


class ConeProgram(NamedTuple):
    """minimize `xᵀPx / 2 + qᵀx + constant` subject to `b - A x` in the cones.

    The first five fields are the arguments of `solve_cone`. x holds a file's scalar variables, then
    its matrix variables as scaled triangles, then the variables that splitting a long cone adds.
    """

    P: Matrix | None
    q: np.ndarray
    A: Matrix
    b: np.ndarray
    cones: Cones
    constant: float = 0.0
    sense: int = 1
    scalars: int = 0
    """The number of a file's scalar variables."""
    matrices: tuple[int, ...] = ()
    """The orders of its matrix variables."""

    @property
    def is_linear(self) -> bool:
        """Whether it has only equalities and inequalities."""
        return self.cones["z"] + self.cones["l"] == len(self.b)

    def as_qp(self) -> QuadraticProgram:
        """With each row beyond the equalities as an inequality."""
        P = scipy.sparse.csr_array(2 * self.q.shape) if self.P is None else self.P
        lower = np.where(np.arange(len(self.b)) < self.cones["z"], self.b, -np.inf)
        return QuadraticProgram(P, self.q, self.A, lower, self.b)


def cone_rows(cones: Cones) -> dict[str, np.ndarray]:
    """The rows of each kind of cone."""
    sizes = [cones["z"], cones["l"], sum(cones["q"]), sum(map(triangle_size, cones["s"]))]
    sizes += [3 * cones["ep"], 3 * cones["ed"], 3 * len(cones["p"])]
    return dict(zip(CONE_KINDS, np.split(np.arange(sum(sizes)), np.cumsum(sizes)), strict=False))


def with_variable_bounds(
    program: QuadraticProgram, lower: np.ndarray, upper: np.ndarray
) -> QuadraticProgram:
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


def triangle_size(order: int) -> int:
    return order * (order + 1) // 2


def triangle_entry(order: int, i: int, j: int) -> tuple[int, float]:
    """The place of entry (i, j) in a lower triangle stored by columns, and its scale there."""
    row, column = max(i, j), min(i, j)
    return column * order - triangle_size(column) + row, 1.0 if i == j else math.sqrt(2)


def symmetric_matrix(triangle: np.ndarray, order: int) -> np.ndarray:
    columns, rows = np.triu_indices(order)
    matrix = np.zeros((order, order))
    matrix[rows, columns] = matrix[columns, rows] = triangle / np.where(rows == columns, 1, 2**0.5)
    return matrix
