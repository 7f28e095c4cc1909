"""Cone programs, as the problem with u = x, the slack v = b - A x, and a product of cones on v."""

import operator
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy.sparse
from chex import ArrayTree
from jax import Array
from jax.typing import ArrayLike

from .._formats.standard import CONE_KINDS, Matrix
from .._model.problem import Problem
from .._model.solution import Result, Solution
from .._newton.cones.pattern import grouped
from .._tools.arrays import as_data
from ..operators._base import Operator
from ..operators._matrices import Dense, Diagonal
from ..operators._sparse import Sparse
from ..prox._base import Prox
from ..prox._cone_product import ConeProduct, Orthant, PsdCones, SecondOrderCones, ZeroCone
from ..prox._exponential import ExponentialCone
from ..prox._polyhedra import Box
from ..prox._power import power_cone
from ..smooth._calculus import OnBlock
from ..smooth._quadratic import Quadratic
from .solve import solve

_DENSE_ENTRIES = 20_000  # a dense matrix compiles once, whatever the pattern of its zeros
_DENSE_SHARE = 0.3  # of entries that are not zero, from which dense products are the faster
_DUAL_EXPONENTIAL = np.array([[1.0, -1, 0], [-1, 0, 0], [0, 0, 1]])  # maps that cone to the primal


class ConeSolution(Result):
    """The result of `solve_cone`.

    Attributes:
        x: the solution; if `UNBOUNDED`, a direction of endless descent.
        y: the multipliers, in the dual cone, with `P x + q + Aᵀy = 0`. If `INFEASIBLE`, a
            certificate: `Aᵀy = 0` and `bᵀy < 0`.
        s: the slack `b - A x`, in the cone.
    """

    x: np.ndarray
    y: np.ndarray
    s: np.ndarray
    _arranged: Solution


class Arrangement(NamedTuple):
    """A cone in the solver's form: `rows @ s` lies in `cone` if s lies in the given one."""

    cone: ConeProduct
    rows: scipy.sparse.csr_array
    inverse: scipy.sparse.csr_array


class Pattern(NamedTuple):
    """A matrix that waits for its values."""

    empty: Operator
    places: np.ndarray | None
    """Where each value goes in a dense matrix, counted along rows."""

    @staticmethod
    def of(
        rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int], cone: Any = None
    ) -> "Pattern":
        """The entries are sorted by row and have no repeats. `cone` is given for A, not for P."""
        if cone is None and np.array_equal(rows, columns):
            return Pattern(Diagonal.of(np.zeros(shape[0]), shape[0]), rows)
        if shape[0] * shape[1] <= max(_DENSE_ENTRIES, len(rows) / _DENSE_SHARE):
            return Pattern(Dense(np.zeros(shape)), rows.astype(np.int64) * shape[1] + columns)  # type: ignore[arg-type]
        if cone is None:
            return Pattern(Sparse.of(np.zeros(len(rows)), rows, columns, shape), None)
        return Pattern(grouped(rows, columns, shape[1], cone), None)

    def filled(self, values: ArrayTree) -> Operator:
        if self.places is None:
            return self.empty._replace(values=values)
        diagonal = isinstance(self.empty, Diagonal)
        shape = self.empty.shape[:1] if diagonal else self.empty.shape
        flat: Any
        if isinstance(values, Array):
            flat = jnp.zeros(np.prod(shape), values.dtype)
            flat = flat.at[self.places].set(values, unique_indices=True, indices_are_sorted=True)
        else:
            flat = np.zeros(np.prod(shape), values.dtype)
            flat[self.places] = values
        return self.empty._replace(values=flat) if diagonal else Dense(flat.reshape(shape))


def cone_problem(P: Operator | None, q: Any, A: Operator, b: Any, cone: ConeProduct) -> Problem:
    """The problem for `solve`, from rows that are arranged. Its data may be traced."""
    phi = OnBlock(Quadratic(P, q, names=("P", "q")), "u")
    if not cone.groups:
        return Problem(phi=phi)
    function: Prox = cone
    if cone.separable:  # a QP, which has steps of its own
        equal = np.broadcast_to(cone.pinned(), cone.shape)
        bounds: Any = np.zeros(cone.shape, b.dtype), np.where(equal, 0, np.inf).astype(b.dtype)
        function = Box(*bounds)
    return Problem(phi=phi, q=function, A=A, B=1.0, c=b)


def solve_cone(
    P: Matrix | None,
    q: np.ndarray,
    A: Matrix,
    b: np.ndarray,
    cones: Mapping[str, Any],
    *,
    tol: ArrayLike | None = None,
    max_iter: ArrayLike | None = None,
    init: ConeSolution | None = None,
    verbose: bool = False,
    time_limit: float | None = None,
    progress: bool | None = None,
) -> ConeSolution:
    """Minimize `xᵀPx / 2 + qᵀx` subject to `b - A x` in a cone, for NumPy or SciPy data.

    Args:
        P: a whole matrix, or None.
        cones: as `Cones`, but a kind that is absent may be left out.
        init: an earlier solution for the same cones.

    The other arguments are `solve`'s.
    """
    cone, rows, inverse = arrange(cones)
    q, b = np.asarray(as_data(q, "q")), np.asarray(as_data(b, "b"))
    A = A if scipy.sparse.issparse(A) else np.asarray(as_data(A, "A"))
    if q.ndim != 1 or b.shape != cone.shape or A.shape != b.shape + q.shape:
        raise ValueError(
            f"A has shape {A.shape}, b {b.shape} and q {q.shape}, for cones of {cone.shape[0]} rows"
        )
    if P is not None and np.shape(P) != 2 * q.shape:
        raise ValueError(f"P must have shape {2 * q.shape}, not {np.shape(P)}")
    if init is not None and not isinstance(init, ConeSolution):
        raise TypeError(f"init must be a solution of solve_cone, not {type(init).__name__}")
    dtype = np.result_type(q, b)
    quadratic = None if P is None else _operator(P, dtype)
    matrix = _operator(rows @ A, dtype, cone)
    problem = cone_problem(quadratic, q, matrix, (rows @ b).astype(dtype), cone)
    start = None if init is None else init._arranged
    watched: Any = {"verbose": verbose, "time_limit": time_limit, "progress": progress}
    solution = solve(problem, tol=tol, max_iter=max_iter, init=start, **watched)

    x = np.asarray(solution.u)
    y = rows.T @ np.asarray(solution.multiplier)
    s = inverse @ np.asarray(solution.v if cone.groups else b)
    shared = solution._shared_fields()
    return ConeSolution(**shared, x=x, y=y.astype(x.dtype), s=s.astype(x.dtype), _arranged=solution)


def _operator(matrix: Matrix, dtype: np.dtype, cone: ConeProduct | None = None) -> Operator:
    if not scipy.sparse.issparse(matrix):
        return Dense(np.asarray(matrix, dtype))  # type: ignore[arg-type]
    by_rows = scipy.sparse.csr_array(matrix, dtype=dtype, copy=True)
    by_rows.sum_duplicates()
    entries = by_rows.tocoo()
    return Pattern.of(entries.row, entries.col, entries.shape, cone).filled(entries.data)


def _counts(cones: Mapping[str, Any], key: str, default: int | list[int]) -> list[int]:
    value = cones.get(key, default)
    try:
        counts = [operator.index(count) for count in np.atleast_1d(value).tolist()]
    except TypeError:
        counts = [-1]
    if min(counts, default=0) < 0 or (default == 0 and len(counts) != 1):
        raise ValueError(f'cones["{key}"] must hold whole numbers from 0, not {value!r}')
    return counts


def arrange(cones: Mapping[str, Any]) -> Arrangement:
    """Gather cones of one kind, and map each dual cone onto its primal."""
    if unknown := sorted(set(cones) - set(CONE_KINDS)):
        raise ValueError(f"cones has the keys {', '.join(CONE_KINDS)}, not {', '.join(unknown)}")
    equal, unequal, primal, dual = (_counts(cones, key, 0)[0] for key in ("z", "l", "ep", "ed"))
    sizes, orders = (np.array(_counts(cones, key, []), int) for key in "qs")
    exponents = np.atleast_1d(np.asarray(cones.get("p", []), float))

    # Each row gets the number of its group; a cone of one entry is an inequality.
    groups: list[Prox] = [ZeroCone(), Orthant(), SecondOrderCones.of(sizes[sizes > 1].tolist())]
    distinct = np.unique(orders[orders > 1])
    groups += [PsdCones(order) for order in distinct.tolist()]
    matrix_groups = np.where(orders > 1, 3 + np.searchsorted(distinct, orders), 1)
    linear = np.repeat([0, 1], [equal, unequal])
    second_order = np.repeat(np.where(sizes > 1, 2, 1), sizes)
    semidefinite = np.repeat(matrix_groups, orders * (orders + 1) // 2)
    triples = np.repeat([len(groups), len(groups) + 1], [3 * (primal + dual), 3 * len(exponents)])
    labels = np.concatenate([linear, second_order, semidefinite, triples])
    groups += [ExponentialCone(), power_cone(np.abs(exponents))]
    lengths = np.bincount(labels, minlength=len(groups)).tolist()
    present = [(group, length) for group, length in zip(groups, lengths, strict=True) if length]
    cone = ConeProduct(tuple(pair[0] for pair in present), tuple(pair[1] for pair in present))

    shares = np.column_stack([-exponents, 1 + exponents, np.ones_like(exponents)])
    factors = np.where(exponents[:, None] < 0, shares, 1).ravel()
    untouched = len(labels) - 3 * dual - len(factors)

    def block_diagonal(triple: np.ndarray, diagonal: np.ndarray) -> scipy.sparse.csr_array:
        repeated = scipy.sparse.kron(scipy.sparse.eye_array(dual), triple)
        blocks = [scipy.sparse.eye_array(untouched), repeated, scipy.sparse.diags_array(diagonal)]
        matrix = scipy.sparse.csr_array(scipy.sparse.block_diag(blocks))
        matrix.eliminate_zeros()
        return matrix

    order = np.argsort(labels, kind="stable")
    rows = block_diagonal(_DUAL_EXPONENTIAL, 1 / factors)[order]
    inverse = block_diagonal(np.linalg.inv(_DUAL_EXPONENTIAL), factors)[:, order]
    return Arrangement(cone, rows, inverse)
