"""A QP solver for CVXPY: `problem.solve(solver=MADMM())`."""

import time
from typing import Any

import cvxpy.settings as keys
import jax
import numpy as np
import scipy.sparse
from cvxpy.reductions.solution import Solution, failure_solution
from cvxpy.reductions.solvers import utilities
from cvxpy.reductions.solvers.qp_solvers.qp_solver import QpSolver

from .._api.qp import solve_qp
from .._model.solution import Status

_STATUSES = {
    Status.SOLVED: keys.OPTIMAL,
    Status.MAX_ITER: keys.USER_LIMIT,
    Status.INFEASIBLE: keys.INFEASIBLE,
    Status.UNBOUNDED: keys.UNBOUNDED,
}
_DENSE_LIMIT = 20_000  # entries; dense matrices compile once, whatever the pattern of their zeros


class MADMM(QpSolver):
    """Solves what CVXPY can write as a QP or an LP, in float64.

    `tol` and `max_iter` may be given here or to `solve`. `solver_stats.extra_stats` holds the
    solution of `solve_qp`.
    """

    def __init__(self, *, tol: float | None = None, max_iter: int | None = None) -> None:
        super().__init__()
        self._defaults = {"tol": tol, "max_iter": max_iter}

    def name(self) -> str:
        return "MADMM"

    def __eq__(self, other: object) -> bool:
        """CVXPY forgets its warm start when the solver changes, so equal solvers must be equal."""
        return isinstance(other, MADMM) and self._defaults == other._defaults

    def __hash__(self) -> int:
        return hash(tuple(self._defaults.values()))

    def import_solver(self) -> None:
        """There is nothing more to import."""

    def cite(self, data: Any) -> str:
        return (
            "@misc{cui_li_sun_toh, author = {Cui, Ying and Li, Xudong and Sun, Defeng and Toh, "
            "Kim-Chuan}, title = {On the convergence properties of a majorized ADMM for linearly "
            "constrained convex optimization problems with coupled objective functions}}"
        )

    def solve_via_data(
        self, data: Any, warm_start: bool, verbose: bool, solver_opts: Any, solver_cache: Any = None
    ) -> Any:
        options = {key: value for key, value in solver_opts.items() if key != "use_quad_obj"}
        if unknown := set(options) - set(self._defaults):
            raise ValueError(
                f"MADMM takes the options tol and max_iter, not {', '.join(sorted(unknown))}"
            )
        P, A = data[keys.P], scipy.sparse.vstack([data[keys.A], data[keys.F]], format="csr")
        if max(A.shape) * A.shape[1] <= _DENSE_LIMIT:
            P, A = P.toarray(), A.toarray()
        lower = np.append(data[keys.B], np.full(len(data[keys.G]), -np.inf))
        upper = np.append(data[keys.B], data[keys.G])
        cache = {} if solver_cache is None else solver_cache
        init = cache.get(self.name()) if warm_start else None
        if init is not None and (len(init.y), len(init.x)) != A.shape:
            init = None
        started = time.perf_counter()
        with jax.enable_x64(True):
            settings: dict[str, Any] = self._defaults | options
            result = solve_qp(
                P, data[keys.Q], A, lower, upper, init=init, verbose=verbose, **settings
            )
            cache[self.name()] = result = jax.device_get(result)
        return result, time.perf_counter() - started

    def invert(self, solution: Any, inverse_data: Any) -> Any:
        result, seconds = solution
        stats = {
            keys.SOLVE_TIME: seconds,
            keys.NUM_ITERS: int(result.iterations),
            keys.EXTRA_STATS: result,
        }
        status = _STATUSES.get(Status(int(result.status)), keys.SOLVER_ERROR)
        constraints = inverse_data[self.EQ_CONSTR] + inverse_data[self.NEQ_CONSTR]
        duals = utilities.get_dual_values(
            np.array(result.y), utilities.extract_dual_value, constraints
        )
        if status not in keys.SOLUTION_PRESENT:
            return failure_solution(status, stats, duals if status == keys.INFEASIBLE else None)
        value = float(result.objective) + inverse_data[keys.OFFSET]
        return Solution(status, value, {self.VAR_ID: np.array(result.x)}, duals, stats)
