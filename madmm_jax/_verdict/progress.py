"""What a solve would return if it stopped now. ADMM and the Newton methods both advance it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._geometry.setup import Point, Setup
from .._model.solution import Status
from .._tools.tree import select
from .certificates import FarkasCertificate
from .records import Records
from .residuals import Residuals
from .status import RUNNING, is_solved, status_of

INNER_STEPS_PER_STEP = 10  # of conjugate gradients; users are told that they count as one step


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
        return self.steps + jax.lax.div(self.inner_steps, np.int32(INNER_STEPS_PER_STEP))

    def steps_left(self, setup: Setup) -> Array:
        return setup.settings.max_iter - self.steps_taken

    def running(self, setup: Setup) -> Array:
        return (self.status == RUNNING) & (self.steps_left(setup) > 0)

    def has_steps_before(self, setup: Setup, pause: Array) -> Array:
        return self.running(setup) & (self.steps < pause)

    def after_newton_step(self, setup: Setup, point: Point, residuals: Residuals) -> "Progress":
        """Newton steps need not improve, so the better point is kept. One that is NaN is not."""
        solved = is_solved(status_of(setup, residuals))
        better = solved | (residuals.distance < self.residuals.distance)
        point, residuals = select(better, (point, residuals), (self.point, self.residuals))
        status = jnp.where(solved, jnp.int32(Status.SOLVED), self.status)
        return self._replace(point=point, residuals=residuals, status=status, steps=self.steps + 1)

    def with_certificate(
        self, setup: Setup, certificate: FarkasCertificate, stuck: Array
    ) -> "Progress":
        """It decides the status if it is exact, or if the solve is `stuck` and it stands."""
        stands = stuck & certificate.stands(setup, self.point, self.residuals)
        decides = (self.status == RUNNING) & (certificate.is_exact | stands)
        status, point = select(decides, certificate[:2], (self.status, self.point))
        return self._replace(status=status, point=point)
