"""What a solve returns."""

import dataclasses
import enum
from typing import Any

import numpy as np
from chex import ArrayTree
from jax import Array

from .._tools.tree import Tree, is_traced


class Status(enum.IntEnum):
    """Why a solve ended. A solution's `status` is an integer array that compares with these."""

    SOLVED = 0
    MAX_ITER = 1
    INFEASIBLE = 2
    UNBOUNDED = 3
    NOT_CONVEX = 4
    NON_FINITE = 5
    INVALID_INPUT = 6
    INACCURATE = 7

    @property
    def message(self) -> str:
        """What the status means, and what to try next."""
        return _MESSAGES[self]


_MESSAGES = {
    Status.SOLVED: "Each constraint, the optimality conditions and the objective meet tol.",
    Status.MAX_ITER: (
        "The tolerance was not reached. Try a larger max_iter, time_limit or tol, or continue with "
        "init=."
    ),
    Status.INFEASIBLE: (
        "No point meets the constraints. The multiplier is a certificate: look at the rows where "
        "it is not zero."
    ),
    Status.UNBOUNDED: (
        "The objective falls without limit along the returned point, which is a direction. "
        "Try adding a bound or a penalty."
    ),
    Status.NOT_CONVEX: (
        "The smooth term curves downward somewhere. Check its signs, and that its matrix is "
        "positive semidefinite. A function of a symmetric matrix needs a symmetric start, or "
        "prox.symmetric()."
    ),
    Status.NON_FINITE: (
        "A NaN or an infinity appeared. Check the data that phi and the proxes capture, and try a "
        "start (u0, v0) at which phi has a finite gradient."
    ),
    Status.INVALID_INPUT: (
        "An argument has a bad value. Try the same call outside jit and vmap, which names it."
    ),
    Status.INACCURATE: (
        "Rounding allows no more progress, and this is the best point found. See whether its "
        "residuals will do; else try a larger tol, float64, or variables of similar sizes."
    ),
}


class History(Tree):
    """Arrays of length `max_iter`: entry k is measured after step k + 1, and NaN if not taken."""

    kkt: Array
    primal_residual: Array
    dual_residual: Array
    objective: Array
    sigma: Array


class Ergodic(Tree):
    """The means of the iterates from the second on; `multiplier` is the mean of the paper's x̃."""

    u: ArrayTree
    v: ArrayTree
    multiplier: ArrayTree


class Result(Tree):
    """The fields that all solutions share.

    Attributes:
        objective: the objective at the returned point; ±inf if infeasible or unbounded.
        iterations: ADMM steps plus Newton steps.
        status: see `Status`.
        primal_residual: the relative residual of the constraint, in the user's units.
        dual_residual: that of the optimality conditions.
        sigma: the penalty in force at the end.
        objective_error: a bound on the objective's error; infinite far from a solution.
    """

    objective: Array
    iterations: Array
    status: Array
    primal_residual: Array
    dual_residual: Array
    sigma: Array
    objective_error: Array | None = dataclasses.field(default=None, kw_only=True)

    @property
    def success(self) -> Array:
        return self.status == int(Status.SOLVED)

    def _shared_fields(self) -> dict[str, Any]:
        """Those of this class, with which to make another kind of result."""
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(Result)}  # type: ignore[arg-type]

    def __repr__(self) -> str:
        name = type(self).__name__
        is_array = isinstance(self.status, Array | np.ndarray)
        if not is_array or is_traced(self.status, self.objective):
            return f"{name}(status={self.status})"
        codes, counts = np.unique(np.asarray(self.status), return_counts=True)
        statuses = [Status(code) for code in codes]
        if self.status.ndim:
            tally = ", ".join(f"{n} {s.name}" for s, n in zip(statuses, counts, strict=True))
            summary = f"{name}(batch of shape {self.status.shape}: {tally})"
        else:
            summary = (
                f"{name}({statuses[0].name} after {int(self.iterations)} iterations, "
                f"objective {float(self.objective):.8g}, residuals: "
                f"primal {float(self.primal_residual):.1e}, dual {float(self.dual_residual):.1e})"
            )
        advice = [status.message for status in statuses if status != Status.SOLVED]
        return "\n".join([summary, *advice])


class Solution(Result):
    """The result of `solve`, a pytree. `v` is None in a problem of one block.

    Attributes:
        u: the first block, exactly inside the domain of p.
        v: the second, exactly inside the domain of q.
        multiplier: x in the Lagrangian `objective + <x, A u + B v - c>`.
        history: the residuals, objective and σ at each step; None unless asked for.
        ergodic: the means of the iterates; None unless asked for.
    """

    u: ArrayTree
    v: ArrayTree
    multiplier: ArrayTree
    history: History | None
    ergodic: Ergodic | None
    _slope: Array
    """The subgradient of p + q, for an exact warm start. Saved files hold it under this name."""
