"""A solver for CVXPY: `problem.solve(solver=MADMM())`, or `solver="MADMM"`."""

import time
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import cvxpy.settings as keys
import jax
import numpy as np
import scipy.sparse
from cvxpy.constraints import SOC, ExpCone, NonNeg, PowCone3D, SvecPSD, Zero
from cvxpy.reductions.dcp2cone.cone_matrix_stuffing import ConeDims, ParamConeProg
from cvxpy.reductions.solution import Solution, failure_solution
from cvxpy.reductions.solvers import defines, utilities
from cvxpy.reductions.solvers.conic_solvers.conic_solver import ConicSolver
from cvxpy.utilities.psd_utils import TriangleKind

from .._api.cones import ConeSolution, solve_cone
from .._api.qp import solve_qp
from .._engine.watch import one_account
from .._formats.padding import pad_cone_program, pad_qp
from .._formats.standard import INFINITE, ConeProgram, Cones, QuadraticProgram, cone_rows
from .._model.solution import Result, Status
from .._tools.store import cache_folder, keeping_programs
from .._verdict.status import is_nearly_solved
from ._domains import into_domains, is_on_the_edge, with_distance

_NAME = "MADMM"
_STATUSES = {
    Status.SOLVED: keys.OPTIMAL,
    Status.MAX_ITER: keys.USER_LIMIT,
    Status.INFEASIBLE: keys.INFEASIBLE,
    Status.UNBOUNDED: keys.UNBOUNDED,
}
_OPTIONS = "tol", "max_iter", "time_limit", "progress"
_DEFAULT_TOL = 1e-7  # CVXPY's users are used to the digits of interior-point solvers
_STEPS_OFF_THE_EDGE = 500  # enough for interior steps; the first answer is right without it


CvxpyData: TypeAlias = dict[str, Any]
"""What CVXPY passes between its stages, under the keys of `cvxpy.settings`."""


class _Outcome(NamedTuple):
    result: Any
    """Of `solve_qp` or `solve_cone`, for the padded problem."""
    size: int
    rows: np.ndarray
    """Where CVXPY's rows are in that problem."""
    structure: object
    """What the next problem must share with this one, to start from its solution."""

    @property
    def x(self) -> np.ndarray:
        return np.array(self.result.x[: self.size])


def cones_of(dims: ConeDims) -> Cones:
    q, s, p = list(dims.soc), list(dims.psd), list(dims.p3d)
    return Cones(z=dims.zero, l=dims.nonneg, q=q, s=s, ep=dims.exp, ed=0, p=p)


class MADMM(ConicSolver):
    """Solves every continuous model that follows the DCP rules, in float64.

    `tol` (1e-7 by default), `max_iter`, `time_limit`, `progress` and `cache` may be given here or
    to `solve`. Compiled programs are kept in the user's cache folder for later runs, unless `cache`
    is false.
    `solver_stats.extra_stats` holds the library's own result, with its status and residuals.
    """

    SUPPORTED_CONSTRAINTS = [Zero, NonNeg, SOC, SvecPSD, ExpCone, PowCone3D]
    # Bounds arrive as rows. A solver that takes them apart also gets those that CVXPY infers for
    # its own variables, and CVXPY 1.9.3 infers wrong ones: [0, 0] for `2 * (A @ x)`.
    BOUNDED_VARIABLES = False
    EXP_CONE_ORDER = [0, 1, 2]
    PSD_TRIANGLE_KIND = TriangleKind.LOWER
    PSD_SQRT2_SCALING = True

    _cache = True  # for a solver that an earlier release pickled

    def __init__(
        self,
        *,
        tol: float | None = None,
        max_iter: int | None = None,
        cache: bool = True,
        time_limit: float | None = None,
        progress: bool | None = None,
    ) -> None:
        super().__init__()
        self._defaults: CvxpyData = {
            "tol": _DEFAULT_TOL if tol is None else tol,
            "max_iter": max_iter,
        }
        watched = {"time_limit": time_limit, "progress": progress}
        self._defaults |= {name: value for name, value in watched.items() if value is not None}
        self._cache = cache

    def name(self) -> str:
        return _NAME

    def __eq__(self, other: object) -> bool:
        """CVXPY forgets its warm start when the solver changes, so equal solvers must be equal."""
        if not isinstance(other, MADMM):
            return False
        return (self._defaults, self._cache) == (other._defaults, other._cache)

    def __hash__(self) -> int:
        return hash(tuple(self._defaults.values()))

    def import_solver(self) -> None:
        """There is nothing more to import."""

    def supports_quad_obj(self) -> bool:
        return True

    def cite(self, data: CvxpyData) -> str:
        return (
            "@misc{cui_li_sun_toh, author = {Cui, Ying and Li, Xudong and Sun, Defeng and Toh, "
            "Kim-Chuan}, title = {On the convergence properties of a majorized ADMM for linearly "
            "constrained convex optimization problems with coupled objective functions}}"
        )

    def apply(self, problem: ParamConeProg) -> tuple[CvxpyData, CvxpyData]:
        """The conic data, with the counts that CVXPY gives for a QP."""
        data, inverse_data = super().apply(problem)
        dims = data[self.DIMS]
        counts = {"n_var": len(data[keys.C]), "n_eq": dims.zero, "n_ineq": dims.nonneg}
        return data | counts, inverse_data

    def solve_via_data(
        self,
        data: CvxpyData,
        warm_start: bool,
        verbose: bool,
        solver_opts: CvxpyData,
        solver_cache: CvxpyData | None = None,
    ) -> tuple[_Outcome, np.ndarray, float]:
        options = {key: value for key, value in solver_opts.items() if key != "use_quad_obj"}
        folder = cache_folder() if options.pop("cache", self._cache) else None
        if unknown := ", ".join(sorted(set(options) - set(_OPTIONS))):
            known = ", ".join(_OPTIONS)
            raise ValueError(f"MADMM takes the options {known} and cache, not {unknown}")
        settings: CvxpyData = self._defaults | options | {"verbose": verbose}
        program, cache = _program_of(data), {} if solver_cache is None else solver_cache
        started = time.perf_counter()
        with keeping_programs(folder), one_account():
            outcome = _solved(program, cache.get(self.name()) if warm_start else None, settings)
            cache[self.name()], x = outcome, outcome.x
            if _status_of(outcome.result) in (keys.OPTIMAL, keys.OPTIMAL_INACCURATE):
                x = _off_the_edge(program, x, settings)
                x = into_domains(program, x, max(settings["tol"] or 0, _DEFAULT_TOL))
        return outcome, x, time.perf_counter() - started

    def invert(
        self, solution: tuple[_Outcome, np.ndarray, float], inverse_data: CvxpyData
    ) -> Solution:
        (result, size, rows, _), x, seconds = solution
        y = result.y[rows]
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


def _program_of(data: CvxpyData) -> ConeProgram:
    q, b, cones = data[keys.C], data[keys.B], cones_of(data[ConicSolver.DIMS])
    A, P = scipy.sparse.csr_array(data[keys.A], shape=(len(b), len(q))), data.get(keys.P)
    if P is not None:  # CVXPY passes a matrix as semidefinite up to a tolerance of its own
        diagonal = P.diagonal()
        slight = (diagonal < 0) & (diagonal >= -2 * keys.EIGVAL_TOL)  # P is twice that matrix
        P = P - scipy.sparse.diags_array(slight * diagonal) if slight.any() else P
    absent, rows = np.zeros(len(b), bool), cone_rows(cones)["l"]
    absent[rows] = b[rows] > INFINITE
    if absent.any():  # an inequality with no limit becomes 0 <= 1
        A, b = scipy.sparse.diags_array(1.0 - absent) @ A, np.where(absent, 1, b)
    return ConeProgram(P, q, A, b, cones)


def _solved(program: ConeProgram, earlier: _Outcome | None, settings: CvxpyData) -> _Outcome:
    """It starts from the `earlier` solution if that fits."""
    _, q, _, b, cones = program[:5]
    arguments: QuadraticProgram | ConeProgram
    solve: Callable[..., Result]
    if program.is_linear:
        solve, arguments, rows = solve_qp, pad_qp(program.as_qp()), np.arange(len(b))
    else:
        solve, (arguments, rows) = solve_cone, pad_cone_program(program)
    structure = arguments[2].shape, len(q), cones
    init = earlier.result if earlier and earlier.structure == structure else None
    with jax.enable_x64(True):
        result = jax.device_get(solve(*arguments[:5], init=init, **settings))
    return _Outcome(result, len(q), rows, structure)


def _off_the_edge(program: ConeProgram, x: np.ndarray, settings: CvxpyData) -> np.ndarray:
    """With no objective, a point that meets the inequalities strictly, if there is one.

    CVXPY's bisection writes `x > 0` as `x >= 0`, and counts on the solver to stay off that edge:
    there a ratio is 0 / 0, and `ceil` one too low. So a second solve maximizes the distance to it.
    """
    has_objective = program.q.any() or (program.P is not None and abs(program.P).sum())
    if has_objective or not is_on_the_edge(program, x):
        return x
    found = _solved(with_distance(program), None, settings | {"max_iter": _STEPS_OFF_THE_EDGE})
    return (x + found.x[:-1]) / 2 if found.result.success and found.x[-1] > 0 else x


def _without_padding(result: Any, size: int, rows: np.ndarray) -> Result:
    slack = "s" if isinstance(result, ConeSolution) else "_slack"
    by_row = {name: getattr(result, name)[rows] for name in ("y", slack)}
    return result._replace(x=result.x[:size], **by_row)


def _status_of(result: Result) -> str:
    """In CVXPY's words."""
    otherwise = keys.OPTIMAL_INACCURATE if is_nearly_solved(result) else keys.SOLVER_ERROR
    return _STATUSES.get(Status(int(result.status)), otherwise)


def register() -> None:
    """Make `solver="MADMM"` work. CVXPY looks the name up itself for `cp.perspective`.

    It comes last in each list, so CVXPY's default solvers stay as they were.
    """
    defines.SOLVER_MAP_CONIC[_NAME] = MADMM()
    installed = defines.INSTALLED_SOLVERS, defines.INSTALLED_CONIC_SOLVERS
    for names in (defines.CONIC_SOLVERS, *installed):
        if _NAME not in names:
            names.append(_NAME)
