"""From what was measured to a status. The methods only offer points, and ask here."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._geometry.setup import Point, Setup
from .._model.solution import Result, Status
from .._tools.arrays import epsilon
from .._tools.reductions import every
from .._tools.tree import all_finite, select
from . import tuning
from .residuals import Residuals

RUNNING = -1
"""The status until there is a verdict."""


def is_solved(status: Array) -> Array:
    return status == int(Status.SOLVED)


def has_point(status: Array) -> Array:
    """Whether the solve returns an iterate, rather than a certificate or no usable value."""
    return (status <= int(Status.MAX_ITER)) | (status == int(Status.INACCURATE))


def is_undecided(status: Array) -> Array:
    """Whether an earlier point may be better than the last."""
    undecided = jnp.array([RUNNING, Status.INACCURATE, Status.NON_FINITE], jnp.int32)
    return jnp.any(status == undecided)


def is_conclusive(status: int) -> bool:
    """Whether another way of solving would have to end alike."""
    return status in (Status.SOLVED, Status.INFEASIBLE, Status.UNBOUNDED, Status.NOT_CONVEX)


def is_differentiable(setup: Setup, status: Array) -> Array:
    """Whether the point stands for a solution. With `tol=0` the user asks for the last one."""
    fixed_budget = (status == RUNNING) & (setup.settings.tol == 0)
    return is_solved(status) | (status == int(Status.INACCURATE)) | fixed_budget


def is_nearly_solved(result: Result) -> bool:
    """Whether a solve that rounding stopped is close enough to be used."""
    error, size = float(np.asarray(result.objective_error)), max(abs(float(result.objective)), 1)
    # The dual residual of a distant solution is lost in rounding long before its objective is.
    dual = min(float(result.dual_residual), error / size)
    close = all(x <= tuning.nearly_solved for x in (float(result.primal_residual), dual))
    return int(result.status) == Status.INACCURATE and close and error <= tuning.nearly_right * size


def status_of_bounds(lower: np.ndarray, upper: np.ndarray) -> Status | None:
    """For a file's rows. Bounds that cross are a fault in a call, but a fact about a file."""
    return Status.INFEASIBLE if np.any(lower > upper) else None


def first_status(setup: Setup, w: Array, valid: Array) -> Array:
    """Before any step from w. `valid` says whether the arguments passed their checks."""
    status = jnp.where(setup.plan.convex, RUNNING, int(Status.NOT_CONVEX))
    if setup.plan.guarded:
        status = jnp.where(all_finite(setup.model.phi.gradient(w)), status, int(Status.NON_FINITE))
    return jnp.where(valid, status, int(Status.INVALID_INPUT)).astype(jnp.int32)


def running_if(wanted: Array) -> Array:
    """For a finished solve that is taken up again."""
    return jnp.where(wanted, RUNNING, jnp.int32(Status.MAX_ITER))


def meets_tolerance(setup: Setup, residuals: Residuals) -> Array:
    return residuals.worst <= setup.settings.tol


def status_of(setup: Setup, residuals: Residuals) -> Array:
    finite = jnp.isfinite(residuals.primal + residuals.dual)
    status = jnp.where(finite, RUNNING, int(Status.NON_FINITE))
    solved = meets_tolerance(setup, residuals) & (setup.settings.tol > 0)
    return jnp.where(solved, int(Status.SOLVED), status).astype(jnp.int32)


def guarded_status(status: Array, inflation: Array, concave: Array, fallback: Array) -> Array:
    """A step out of phi's domain is rejected, and ends the solve only if no shorter one can avoid
    it. `fallback` is the last iterate that was accepted."""
    hopeless = (inflation > tuning.hopeless_inflation) | ~every(jnp.isfinite(fallback))
    status = jnp.where((status == int(Status.NON_FINITE)) & ~hopeless, RUNNING, status)
    return jnp.where(concave, int(Status.NOT_CONVEX), status)


class Best(NamedTuple):
    """The best point at any pause so far."""

    point: Point
    residuals: Residuals
    stalls: Array
    """The pauses since it last got much better."""

    def after(self, point: Point, residuals: Residuals) -> "Best":
        distance, least = residuals.distance, self.residuals.distance
        stalls = jnp.where(distance < tuning.progress * least, 0, self.stalls + 1)
        return Best(*select(distance < least, (point, residuals), self[:2]), stalls)

    def status(self, status: Array, factored: Array, has_ray: Array | None) -> Array:
        """`INACCURATE` if rounding has stopped all progress. `factored` is of the Newton steps."""
        root = epsilon(self.point.w.dtype) ** 0.5
        magnified = self.residuals.backward <= tuning.magnified_rounding * root
        exhausted = magnified & factored & (self.stalls >= tuning.stalls_with_factors)
        exhausted |= self.residuals.at_rounding & (self.stalls > 0)
        if has_ray is not None:
            exhausted &= ~has_ray
        return jnp.where(exhausted & (status == RUNNING), jnp.int32(Status.INACCURATE), status)


def final_status(status: Array, objective: Array) -> tuple[Array, Array]:
    """The status to report, and the objective that goes with it."""
    status = jnp.where(status == RUNNING, int(Status.MAX_ITER), status)
    objective = jnp.where(status == int(Status.INFEASIBLE), jnp.inf, objective)
    return status, jnp.where(status == int(Status.UNBOUNDED), -jnp.inf, objective)
