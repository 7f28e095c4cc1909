"""What a solve would return if it stopped now. ADMM and the Newton methods both advance it."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._geometry.setup import Point, Setup
from .._model.solution import Status
from .._tools.tree import select
from .certificates import RUNNING, Certificate
from .records import Records
from .residuals import Residuals

_INNER_STEPS_PER_STEP = 10  # conjugate gradient steps that count as one against `max_iter`


class Progress(NamedTuple):
    point: Point
    residuals: Residuals
    status: Array
    steps: Array
    inner_steps: Array
    """Of conjugate gradients, inside Newton steps."""
    records: Records

    @property
    def steps_taken(self) -> Array:
        """As `max_iter` counts them."""
        return self.steps + self.inner_steps // _INNER_STEPS_PER_STEP

    def steps_left(self, setup: Setup) -> Array:
        return setup.settings.max_iter - self.steps_taken

    def running(self, setup: Setup) -> Array:
        return (self.status == RUNNING) & (self.steps_left(setup) > 0)

    def with_certificate(self, setup: Setup, certificate: Certificate, stuck: Array) -> "Progress":
        """It decides the status if it is exact, or if the solve is `stuck` and it stands."""
        stands = stuck & certificate.stands(setup, self.point, self.residuals)
        decides = (self.status == RUNNING) & (certificate.is_exact | stands)
        status, point = select(decides, certificate[:2], (self.status, self.point))
        return self._replace(status=status, point=point)


def status_of(setup: Setup, residuals: Residuals) -> Array:
    tol = setup.settings.tol
    finite = jnp.isfinite(residuals.primal + residuals.dual)
    status = jnp.where(finite, RUNNING, int(Status.NON_FINITE))
    solved = (residuals.worst <= tol) & (tol > 0)
    return jnp.where(solved, int(Status.SOLVED), status).astype(jnp.int32)
