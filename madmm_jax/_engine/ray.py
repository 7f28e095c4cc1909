"""From a ray to the verdict `UNBOUNDED`, which needs a feasible point as well.

Iterates that follow a ray grow too large to show feasibility. So once a ray is known, the solve
starts afresh with the linear term of phi removed: that problem is bounded, and either has a
solution or is infeasible.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._admm.penalty import natural_sigma
from .._admm.state import State
from .._geometry.setup import Setup
from .._model.solution import Status
from .._tools.arrays import positive_or
from .._tools.reductions import peak
from .._tools.tree import select
from .._tools.vectors import join
from .._verdict.certificates import RUNNING
from .._verdict.residuals import Residuals
from ..operators._base import Operator
from ..smooth._base import Bounds, Wrapper


class _Tilted(Wrapper):
    tilt: Array

    def value(self, w: Array) -> Array:
        return self.inner.value(w) + jnp.vdot(self.tilt, w)

    def gradient(self, w: Array) -> Array:
        return self.inner.gradient(w) + self.tilt

    def hessian(self, w: Array) -> Operator:
        return self.inner.hessian(w)

    def bounds(self, w: Array, split: int) -> Bounds:
        return self.inner.bounds(w, split)

    @property
    def blocks_used(self) -> frozenset[str]:
        return self.inner.blocks_used


def _is_feasible(setup: Setup, w: Array) -> Array:
    """Judged against the data's size: against its own, any point far enough away would pass."""
    model = setup.model
    miss = peak(setup.plan.scaling.rows * (model.w.operator.mv(w) - model.c))
    return miss <= 3 * setup.settings.tol * positive_or(setup.units.given, 1)


def _restarted(setup: Setup, state: State) -> State:
    point, old = setup.cold_point(setup.model.first_point()), state.progress
    unknown = Residuals.unknown(old.residuals.worst)
    sigma = natural_sigma(setup) if setup.settings.options.adapt else state.penalty.sigma
    return state._replace(
        progress=old._replace(point=point, residuals=unknown, status=jnp.int32(RUNNING)),
        ahead=join(point.w, point.x),
        penalty=state.penalty._replace(sigma=sigma),
        pause=jnp.minimum(2 * old.steps, setup.settings.max_iter),
        pauses=jnp.int32(0),
    )


class Ray(NamedTuple):
    found: Array
    direction: Array

    @staticmethod
    def none(state: State) -> "Ray":
        return Ray(jnp.array(False), jnp.zeros_like(state.progress.point.w))

    def setup(self, setup: Setup) -> Setup:
        """The problem to work on."""
        tilt = jnp.where(self.found, -setup.units.linear, 0)
        model = setup.model._replace(phi=_Tilted(setup.model.phi, tilt))
        return setup._replace(
            model=model, units=setup.units._replace(linear=setup.units.linear + tilt)
        )

    def update(self, setup: Setup, state: State) -> tuple[State, "Ray"]:
        progress, unbounded = state.progress, jnp.int32(Status.UNBOUNDED)
        solved = self.found & (progress.status == int(Status.SOLVED))
        proven = progress._replace(
            point=progress.point._replace(w=self.direction), status=unbounded
        )
        searching = progress._replace(status=jnp.where(solved, RUNNING, progress.status))
        onward = select(solved & _is_feasible(setup, progress.point.w), proven, searching)
        return select(
            progress.status == unbounded,
            (_restarted(setup, state), Ray(jnp.array(True), progress.point.w)),
            (state._replace(progress=onward), self),
        )
