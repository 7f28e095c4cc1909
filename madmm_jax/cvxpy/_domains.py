"""Move a solution into the domains of the model's atoms, by no more than its tolerance.

CVXPY evaluates the objective at x, where an entry of -1e-12 makes an entropy -∞ and a root NaN.
The solver sees no atoms, but the rows that carry their arguments have a known place in each cone.
"""

import itertools
from collections.abc import Iterator

import numpy as np
import scipy.sparse
import scipy.sparse.linalg
from scipy.sparse import csr_array

from .._formats.standard import ConeProgram, Cones, cone_rows
from .._model.rounding_rows import LARGEST_ROUNDING

_ROUNDS = 20  # of least squares; it only ends a search that fails
_ROUNDINGS = 10 * np.finfo(float).eps
_MOST_TOLERANCES = 3  # by which the move may change a row or the objective; ten are promised
_NEAR_ZERO = 1e-6  # of the largest eigenvalue: a move may push such a one below zero
_ON_THE_EDGE = 1e-3  # a distance; CVXPY's `ceil` and `floor` round away less than this
_LARGEST_MATRIX = 200  # order; beyond, the cuts of one matrix take too much memory

Limits = tuple[np.ndarray, np.ndarray]


def _picking(rows: np.ndarray, height: int) -> csr_array:
    return csr_array((np.ones(len(rows)), rows, np.arange(len(rows) + 1)), (len(rows), height))


def _argument_rows(cones: Cones) -> np.ndarray:
    """The two entries of each exponential and power cone that cannot be negative."""
    exponential, power = (cone_rows(cones)[kind][::3] for kind in ("ep", "p"))
    return np.concatenate([exponential + 1, exponential + 2, power, power + 1])


def signed_rows(cones: Cones) -> np.ndarray:
    """All rows whose slack cannot be negative."""
    return np.concatenate([cone_rows(cones)["l"], _argument_rows(cones)])


def _arguments(cones: Cones, height: int) -> csr_array:
    """Rows that take the slack to each argument with a sign.

    CVXPY writes `z² <= x y`, and so roots and powers, as a second-order cone of x + y and x - y.
    """
    sizes = np.array(cones["q"], int)
    heads = (cones["z"] + cones["l"] + np.cumsum(sizes) - sizes)[sizes > 1]
    first, second = _picking(heads, height), _picking(heads + 1, height)
    own = _picking(_argument_rows(cones), height)
    return scipy.sparse.vstack([own, first + second, first - second], format="csr")


def _eigenvalues(cones: Cones, slack: np.ndarray) -> csr_array:
    """Rows that take the slack to each of its eigenvalues that is near or below zero."""
    start, cuts = cones["z"] + cones["l"] + sum(cones["q"]), [csr_array((0, len(slack)))]
    for order in cones["s"]:
        i, j = np.triu_indices(order)
        weights, at = np.where(i == j, 1, 2**0.5), start + np.arange(len(i))
        start += len(i)
        if order <= _LARGEST_MATRIX:
            matrix = np.zeros((order, order))
            matrix[j, i] = slack[at] / weights
            values, vectors = np.linalg.eigh(matrix)
            low = vectors[:, values < _NEAR_ZERO * np.abs(values).max(initial=0)].T
            cuts.append(csr_array(low[:, i] * low[:, j] * weights) @ _picking(at, len(slack)))
    return scipy.sparse.vstack(cuts, format="csr")


def bounds_in(A: csr_array, b: np.ndarray) -> Limits:
    """The bounds on x among the rows of `A x <= b`, but for those that may be rounding errors."""
    A = A.copy()
    A.eliminate_zeros()
    single = np.flatnonzero(np.diff(A.indptr) == 1)
    sizes = np.maximum(np.abs(A.data[A.indptr[single]]), np.abs(b[single]))
    single = single[sizes > LARGEST_ROUNDING]
    columns, factors = A.indices[A.indptr[single]], A.data[A.indptr[single]]
    lower, upper = np.full((2, A.shape[1]), [[-np.inf], [np.inf]])
    np.maximum.at(lower, columns[factors < 0], (b[single] / factors)[factors < 0])
    np.minimum.at(upper, columns[factors > 0], (b[single] / factors)[factors > 0])
    return lower + 0.0, upper + 0.0  # without the sign of -0.0


def _unit_rows(rows: csr_array, A: csr_array) -> csr_array:
    """Scaled so that they measure distances in x. Those that x does not enter are left out."""
    lengths = scipy.sparse.linalg.norm(rows @ A, axis=1)
    return scipy.sparse.diags_array(1 / lengths[lengths > 0]) @ rows[lengths > 0]


def _strictly_inside(
    program: ConeProgram, x: np.ndarray, bounds: Limits, positive: csr_array, zero: csr_array
) -> np.ndarray:
    """By least squares on what is too small: S.-P. Han's method for inequalities.

    `positive` and `zero` take the slack to what must be so, beside its eigenvalues. The positive
    ones go as far inside as the worst was outside, since a quotient needs more than a zero.
    """
    _, _, A, b, cones = program[:5]
    margin, zero = 0.0, _unit_rows(zero, A)
    for _ in range(_ROUNDS):
        slack = b - A @ x
        signs = _unit_rows(scipy.sparse.vstack([positive, _eigenvalues(cones, slack)], "csr"), A)
        rounding = _ROUNDINGS * (abs(signs) @ (abs(A) @ np.abs(x) + np.abs(b)))
        distances, misses = signs @ slack, zero @ slack
        if np.all(distances > rounding / 10 + np.abs(misses).max(initial=0)):
            break
        margin = margin or max(-distances.min(), _ROUNDINGS * np.median(np.abs(x)), _ROUNDINGS**2)
        lacking = np.maximum(margin, rounding) - distances
        rows = scipy.sparse.vstack([signs[lacking > 0], zero]) @ A
        move = scipy.sparse.linalg.lsmr(rows, np.append(-lacking[lacking > 0], misses))[0]
        x = np.clip(x + move, *bounds)
    return x


def _moves_inside(program: ConeProgram, x: np.ndarray, bounds: Limits) -> Iterator[np.ndarray]:
    """The points to try, the most thorough first."""
    cones, height = program.cones, len(program.b)
    arguments, equal = _arguments(cones, height), _picking(cone_rows(cones)["z"], height)
    if cones["s"] and cones["ep"]:  # a matrix's entropy reaches its eigenvalues by linear rows
        both = scipy.sparse.vstack([arguments, _picking(cone_rows(cones)["l"], height)], "csr")
        yield _strictly_inside(program, x, bounds, both, equal)
    yield _strictly_inside(program, x, bounds, arguments, equal[:0])


def into_domains(program: ConeProgram, x: np.ndarray, tol: float) -> np.ndarray:
    """x within its bounds and the atoms' domains, as far as a move of a few tolerances gets it."""
    P, q, A, b, cones = program[:5]
    signed = signed_rows(cones)
    bounds = bounds_in(csr_array(A[signed]), b[signed])
    gradient = q if P is None else q + P @ x
    terms = abs(A) @ np.abs(x) + np.abs(b)

    def is_near(point: np.ndarray) -> bool:
        allowed = _MOST_TOLERANCES * tol
        rows = np.all(np.abs(A @ (point - x)) <= allowed * (1 + terms))
        return bool(rows and abs(gradient @ (point - x)) <= allowed * (1 + abs(gradient @ x)))

    clipped = np.clip(x, *bounds)
    moved = [] if program.is_linear else _moves_inside(program, clipped, bounds)
    return next(filter(is_near, itertools.chain(moved, [clipped])), x)


def is_on_the_edge(program: ConeProgram, x: np.ndarray) -> bool:
    """Of a linear inequality."""
    rows = cone_rows(program.cones)["l"]
    A, b = program.A[rows], program.b[rows]
    return bool(np.any(b - A @ x < _ON_THE_EDGE * scipy.sparse.linalg.norm(A, axis=1)))


def with_distance(program: ConeProgram) -> ConeProgram:
    """Maximize a new last variable: the distance to the inequalities' edges, up to 1."""
    _, q, A, b, cones = program[:5]
    lengths, rows = np.zeros((len(b), 1)), cone_rows(cones)["l"]
    lengths[rows, 0] = scipy.sparse.linalg.norm(A[rows], axis=1)
    distance, stop = np.eye(1, len(q) + 1, len(q)), rows[-1] + 1
    A = scipy.sparse.hstack([A, csr_array(lengths)], "csr")
    A = scipy.sparse.vstack([A[:stop], csr_array(distance), A[stop:]], "csr")
    return ConeProgram(None, -distance[0], A, np.insert(b, stop, 1), cones | {"l": len(rows) + 1})
