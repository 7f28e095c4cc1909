"""From a ray to the verdict `UNBOUNDED`, which needs a feasible point as well.

Iterates that follow a ray grow too large to show feasibility. So once a ray is known, the solve
starts afresh with the linear term of phi removed: that problem is bounded, and either has a
solution or is infeasible.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._admm.state import State
from .._geometry.setup import Point, Setup
from .._model.solution import Status
from .._tools.arrays import epsilon, positive_or
from .._tools.reductions import peak
from .._tools.tree import select
from .._tools.vectors import join
from .._verdict.certificates import RUNNING
from .._verdict.residuals import Residuals
from ..smooth._base import Wrapper
from .start import resumed_at


class _Tilted(Wrapper):
    tilt: Array

    def value(self, w: Array) -> Array:
        return self.inner.value(w) + jnp.vdot(self.tilt, w)

    def gradient(self, w: Array) -> Array:
        return self.inner.gradient(w) + self.tilt

    @property
    def blocks_used(self) -> frozenset[str]:
        return self.inner.blocks_used


def _is_feasible(setup: Setup, w: Array) -> Array:
    """Judged against the data's size: against its own, any point far enough away would pass."""
    model = setup.model
    rounding = 10 * epsilon(model.user_dtype) * jnp.sqrt(setup.units.squares.mv(w**2))
    miss = peak(setup.plan.scaling.rows * (jnp.abs(model.w.operator.mv(w) - model.c) + rounding))
    return miss <= 3 * setup.settings.tol * positive_or(setup.units.given, 1)


def _restarted(setup: Setup, state: State) -> State:
    point, old = setup.cold_point(setup.model.first_point()), state.progress
    unknown = Residuals.unknown(point.w)
    sigma = setup.natural_sigma if setup.settings.options.adapt else state.penalty.sigma
    return resumed_at(state, join(point.w, point.x))._replace(
        progress=old._replace(point=point, residuals=unknown, status=jnp.int32(RUNNING)),
        penalty=state.penalty._replace(sigma=sigma),
    )


class Ray(NamedTuple):
    found: Array
    direction: Array

    @staticmethod
    def none(point: Point) -> "Ray":
        return Ray(jnp.array(False), jnp.zeros_like(point.w))

    def problem(self, setup: Setup) -> Setup:
        """The one to work on."""
        tilt = jnp.where(self.found, -setup.units.linear, 0)
        model = setup.model._replace(phi=_Tilted(setup.model.phi, tilt))
        units = setup.units._replace(linear=setup.units.linear + tilt)
        return setup._replace(model=model, units=units)

    def has_a_say(self, status: Array) -> Array:
        """Whether a status is not the user's problem's until `update` has seen it."""
        return (status == int(Status.UNBOUNDED)) | (self.found & (status == int(Status.SOLVED)))

    def update(self, setup: Setup, state: State) -> tuple[State, "Ray"]:
        progress, unbounded = state.progress, jnp.int32(Status.UNBOUNDED)
        solved = self.found & (progress.status == int(Status.SOLVED))
        proven = solved & _is_feasible(setup, progress.point.w)
        onward = progress._replace(
            point=progress.point._replace(w=jnp.where(proven, self.direction, progress.point.w)),
            status=jnp.where(proven, unbounded, jnp.where(solved, RUNNING, progress.status)),
        )
        return select(
            progress.status == unbounded,
            (_restarted(setup, state), Ray(jnp.array(True), progress.point.w)),
            (state._replace(progress=onward), self),
        )
