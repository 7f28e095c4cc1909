"""The state of a solve."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from .._geometry.setup import Point, Setup
from .._model.solution import Status
from .._verdict.certificates import RUNNING
from .._verdict.records import Records
from .._verdict.residuals import Residuals
from .anderson import Memory
from .guard import Guard
from .penalty import Penalty


class Progress(NamedTuple):
    """What the solve would return if it stopped now. ADMM and Newton both advance it."""

    point: Point
    residuals: Residuals
    status: Array
    steps: Array
    records: Records

    def running(self, setup: Setup) -> Array:
        return (self.status == RUNNING) & (self.steps < setup.settings.max_iter)


class State(NamedTuple):
    progress: Progress
    ahead: Array
    """Where the next step starts: w and x, joined."""
    move: Array
    """What the last plain steps added to it."""
    penalty: Penalty
    guard: Guard | None
    memory: Memory | None
    pause: Array
    """The step at which ADMM next hands over."""
    extra: Any
    """See `Iterate.extra`."""
    pauses: Array
    check_first: Array
    """Whether the point is a warm start that has not been measured yet."""


def status_of(setup: Setup, residuals: Residuals) -> Array:
    tol = setup.settings.tol
    status = jnp.where(jnp.isfinite(residuals.worst), RUNNING, int(Status.NON_FINITE))
    solved = (residuals.worst <= tol) & (tol > 0)
    return jnp.where(solved, int(Status.SOLVED), status).astype(jnp.int32)
