"""From a ray to the verdict `UNBOUNDED`, which needs a feasible point as well.

Iterates that follow a ray grow too large to show feasibility. So once a ray is known, the solve
starts afresh with the linear term of phi removed: that problem is bounded, and either has a
solution or is infeasible.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._geometry.setup import Point, Setup
from .._model.solution import Status
from .._tools.arrays import epsilon, positive_or
from .._tools.reductions import inf_norm
from .._tools.tree import select
from ..smooth._base import TermWrapper
from . import tuning
from .progress import Progress
from .residuals import Residuals
from .status import RUNNING, is_solved


class _Tilted(TermWrapper):
    """phi plus a linear term."""

    tilt: Array

    def value(self, w: Array) -> Array:
        return self.inner.value(w) + jnp.vdot(self.tilt, w)

    def gradient(self, w: Array) -> Array:
        return self.inner.gradient(w) + self.tilt

    @property
    def blocks_used(self) -> frozenset[str]:
        return self.inner.blocks_used


def _is_feasible(setup: Setup, w: Array) -> Array:
    """Relative to the data's size. Relative to its own, any distant point would pass."""
    model = setup.model
    rounding = tuning.roundings * epsilon(model.user_dtype) * jnp.sqrt(setup.units.squares.mv(w**2))
    violation = jnp.abs(model.w.operator.mv(w) - model.c) + rounding
    violation = inf_norm(setup.plan.scaling.rows * violation)
    return violation <= tuning.feasible * setup.settings.tol * positive_or(setup.units.data, 1)


class Ray(NamedTuple):
    found: Array
    direction: Array

    @staticmethod
    def none(point: Point) -> "Ray":
        return Ray(jnp.array(False), jnp.zeros_like(point.w))

    def problem(self, setup: Setup) -> Setup:
        """The user's problem; or once a ray is found, the one with no linear term."""
        tilt = jnp.where(self.found, -setup.units.linear, 0)
        model = setup.model._replace(phi=_Tilted(setup.model.phi, tilt))
        units = setup.units._replace(linear=setup.units.linear + tilt)
        return setup._replace(model=model, units=units)

    def must_review(self, status: Array) -> Array:
        """Whether the status is one of the modified problem, which `update` must translate."""
        return Ray.is_new(status) | (self.found & is_solved(status))

    @staticmethod
    def is_new(status: Array) -> Array:
        return status == int(Status.UNBOUNDED)

    def update(self, setup: Setup, progress: Progress) -> tuple[Progress, "Ray"]:
        """A new ray restarts the solve. A feasible point after it proves `UNBOUNDED`."""
        point, solved = progress.point, self.found & is_solved(progress.status)
        proven = solved & _is_feasible(setup, point.w)
        status = jnp.where(solved, RUNNING, progress.status)
        onward = progress._replace(
            point=point._replace(w=jnp.where(proven, self.direction, point.w)),
            status=jnp.where(proven, jnp.int32(Status.UNBOUNDED), status),
        )
        cold, unknown = setup.cold_point(), Residuals.unknown(point.w)
        afresh = progress._replace(point=cold, residuals=unknown, status=jnp.int32(RUNNING))
        found = Ray(jnp.array(True), point.w)
        return select(Ray.is_new(progress.status), (afresh, found), (onward, self))
