"""A solver for CVXPY: `problem.solve(solver=MADMM())`."""

import time
from typing import Any, NamedTuple

import cvxpy.settings as keys
import jax
import numpy as np
import scipy.sparse
from cvxpy.constraints import SOC, ExpCone, NonNeg, PowCone3D, SvecPSD, Zero
from cvxpy.reductions.solution import Solution, failure_solution
from cvxpy.reductions.solvers import utilities
from cvxpy.reductions.solvers.conic_solvers.conic_solver import ConicSolver
from cvxpy.utilities.psd_utils import TriangleKind

from .._api.cone_padding import ConeProgram, pad_cone_program
from .._api.cones import ConeSolution, solve_cone
from .._api.padding import QP, pad_qp
from .._api.qp import INFINITE, solve_qp
from .._model.solution import Result, Status

_STATUSES = {
    Status.SOLVED: keys.OPTIMAL,
    Status.MAX_ITER: keys.USER_LIMIT,
    Status.INFEASIBLE: keys.INFEASIBLE,
    Status.UNBOUNDED: keys.UNBOUNDED,
}
_DEFAULT_TOL = 1e-7  # CVXPY's users are used to the digits of interior-point solvers
_NEARLY_SOLVED = 1e-4  # the residuals up to which a stalled solve is `optimal_inaccurate`


class _Outcome(NamedTuple):
    result: Any
    """Of `solve_qp` or `solve_cone`, for the padded problem."""
    size: int
    rows: np.ndarray
    """Where CVXPY's rows are in that problem."""
    structure: Any
    """What the next problem must share with this one, to start from its solution."""


def cones_of(dims: Any) -> dict[str, Any]:
    """CVXPY's cones as `solve_cone` takes them."""
    curved = {"q": list(dims.soc), "s": list(dims.psd), "ep": dims.exp, "p": list(dims.p3d)}
    return {"z": dims.zero, "l": dims.nonneg} | curved


class MADMM(ConicSolver):
    """Solves every continuous model that follows the DCP rules, in float64.

    `tol` (1e-7 by default) and `max_iter` may be given here or to `solve`.
    `solver_stats.extra_stats` holds the library's own result, with its status and residuals.
    """

    SUPPORTED_CONSTRAINTS = [Zero, NonNeg, SOC, SvecPSD, ExpCone, PowCone3D]
    BOUNDED_VARIABLES = True
    EXP_CONE_ORDER = [0, 1, 2]
    PSD_TRIANGLE_KIND = TriangleKind.LOWER
    PSD_SQRT2_SCALING = True

    def __init__(self, *, tol: float | None = None, max_iter: int | None = None) -> None:
        super().__init__()
        self._defaults = {"tol": _DEFAULT_TOL if tol is None else tol, "max_iter": max_iter}

    def name(self) -> str:
        return "MADMM"

    def __eq__(self, other: object) -> bool:
        """CVXPY forgets its warm start when the solver changes, so equal solvers must be equal."""
        return isinstance(other, MADMM) and self._defaults == other._defaults

    def __hash__(self) -> int:
        return hash(tuple(self._defaults.values()))

    def import_solver(self) -> None:
        """There is nothing more to import."""

    def supports_quad_obj(self) -> bool:
        return True

    def cite(self, data: Any) -> str:
        return (
            "@misc{cui_li_sun_toh, author = {Cui, Ying and Li, Xudong and Sun, Defeng and Toh, "
            "Kim-Chuan}, title = {On the convergence properties of a majorized ADMM for linearly "
            "constrained convex optimization problems with coupled objective functions}}"
        )

    def apply(self, problem: Any) -> tuple[dict[str, Any], dict[str, Any]]:
        """The conic data, with the counts that CVXPY gives for a QP."""
        data, inverse_data = super().apply(problem)
        dims = data[self.DIMS]
        counts = {"n_var": len(data[keys.C]), "n_eq": dims.zero, "n_ineq": dims.nonneg}
        return data | counts, inverse_data

    def solve_via_data(
        self, data: Any, warm_start: bool, verbose: bool, solver_opts: Any, solver_cache: Any = None
    ) -> Any:
        options = {key: value for key, value in solver_opts.items() if key != "use_quad_obj"}
        if unknown := set(options) - set(self._defaults):
            raise ValueError(
                f"MADMM takes the options tol and max_iter, not {', '.join(sorted(unknown))}"
            )
        size, cones = len(data[keys.C]), cones_of(data[self.DIMS])
        A = scipy.sparse.csr_array(data[keys.A], shape=(len(data[keys.B]), size))
        program = ConeProgram(data.get(keys.P), data[keys.C], A, data[keys.B], cones)
        bounds = _bounds(data, size)
        arguments: tuple[Any, ...]
        if cones["z"] + cones["l"] == A.shape[0]:
            solve, arguments, rows = (
                solve_qp,
                pad_qp(_as_qp(program, *bounds)),
                np.arange(A.shape[0]),
            )
        else:
            bounded, own_rows = _with_bounds(program, *bounds)
            arguments, padded_rows = pad_cone_program(bounded)
            solve, rows = solve_cone, padded_rows[own_rows]  # type: ignore[assignment]

        cache = {} if solver_cache is None else solver_cache
        structure = arguments[2].shape, size, cones
        earlier = cache.get(self.name()) if warm_start else None
        init = earlier.result if earlier and earlier.structure == structure else None
        started = time.perf_counter()
        with jax.enable_x64(True):
            settings: dict[str, Any] = self._defaults | options
            result = jax.device_get(solve(*arguments, init=init, verbose=verbose, **settings))
        cache[self.name()] = outcome = _Outcome(result, size, rows, structure)
        return outcome, time.perf_counter() - started

    def invert(self, solution: Any, inverse_data: Any) -> Any:
        (result, size, rows, _), seconds = solution
        x, y = np.array(result.x[:size]), result.y[rows]
        stats = {
            keys.SOLVE_TIME: seconds,
            keys.NUM_ITERS: int(result.iterations),
            keys.EXTRA_STATS: _without_padding(result, size, rows),
        }
        status = _status_of(result)
        constraints = inverse_data[self.EQ_CONSTR] + inverse_data[self.NEQ_CONSTR]
        duals = utilities.get_dual_values(y, utilities.extract_dual_value, constraints)
        if status not in keys.SOLUTION_PRESENT:
            return failure_solution(status, stats, duals if status == keys.INFEASIBLE else None)
        value = float(result.objective) + inverse_data[keys.OFFSET]
        return Solution(status, value, {inverse_data[self.VAR_ID]: x}, duals, stats)


def _without_padding(result: Any, size: int, rows: np.ndarray) -> Any:
    slack = "s" if isinstance(result, ConeSolution) else "_slack"
    by_row = {name: getattr(result, name)[rows] for name in ("y", slack)}
    return result._replace(x=result.x[:size], **by_row)


def _status_of(result: Result) -> str:
    status = Status(int(result.status))
    close = max(result.primal_residual, result.dual_residual) <= _NEARLY_SOLVED
    if status == Status.INACCURATE and close:
        return keys.OPTIMAL_INACCURATE
    return _STATUSES.get(status, keys.SOLVER_ERROR)


def _bounds(data: Any, size: int) -> tuple[np.ndarray, np.ndarray]:
    lower, upper = data[keys.LOWER_BOUNDS], data[keys.UPPER_BOUNDS]
    return (
        np.full(size, -np.inf) if lower is None else lower,
        np.full(size, np.inf) if upper is None else upper,
    )


def _as_qp(program: ConeProgram, lower: np.ndarray, upper: np.ndarray) -> QP:
    """The rows of the bounds come last."""
    P, q, A, b, cones = program
    # Bounds that cross get a row each, so that the verdict is infeasibility and not an error.
    crossed = np.flatnonzero(lower > upper)
    bounded = np.flatnonzero((lower > -INFINITE) | (upper < INFINITE))
    identity = scipy.sparse.eye_array(len(q), format="csr")
    row_lower = np.where(np.arange(len(b)) < cones["z"], b, -np.inf)
    uncrossed = np.where(lower > upper, -np.inf, lower)
    return QP(
        scipy.sparse.csr_array((len(q), len(q))) if P is None else P,
        q,
        scipy.sparse.vstack([A, identity[bounded], identity[crossed]], format="csr"),
        np.concatenate([row_lower, uncrossed[bounded], lower[crossed]]),
        np.concatenate([b, upper[bounded], np.full(len(crossed), np.inf)]),
    )


def _with_bounds(
    program: ConeProgram, lower: np.ndarray, upper: np.ndarray
) -> tuple[ConeProgram, np.ndarray]:
    """The program with its bounds among the inequalities, and where its own rows are."""
    P, q, A, b, cones = program
    start, stop, index = cones["z"], cones["z"] + cones["l"], np.arange(len(b))
    # An inequality with no limit becomes 0 <= 1.
    absent = (index >= start) & (index < stop) & (b > INFINITE)
    A, b = scipy.sparse.diags_array(1.0 - absent) @ A, np.where(absent, 1, b)
    below, above = np.flatnonzero(lower > -INFINITE), np.flatnonzero(upper < INFINITE)
    identity, added = scipy.sparse.eye_array(len(q), format="csr"), len(below) + len(above)
    bounded = ConeProgram(
        P,
        q,
        scipy.sparse.vstack([A[:stop], -identity[below], identity[above], A[stop:]], format="csr"),
        np.concatenate([b[:stop], -lower[below], upper[above], b[stop:]]),
        cones | {"l": cones["l"] + added},
    )
    return bounded, np.where(index < stop, index, index + added)
