"""Watch how fast ADMM converges, and pause it once the finish would be cheaper than going on."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._tools.arrays import ratio
from . import tuning


class Rate(NamedTuple):
    finish_cost: Array
    """In ADMM steps."""
    best: Array
    """The least distance so far."""
    speed: Array
    """By how much its logarithm falls in a step, averaged over the last few rounds."""


class PauseRule(NamedTuple):
    pause: Array
    """The step at which ADMM next pauses."""
    rate: Rate | None
    """None if the pauses are fixed."""

    @staticmethod
    def watching(finish_cost: int, round_length: int, like: Array) -> "PauseRule":
        latest = max(tuning.most_effort * finish_cost, tuning.settling_steps)
        unknown = jnp.full_like(like, jnp.inf)
        rate = Rate(jnp.full_like(like, finish_cost), unknown, unknown)
        return PauseRule(jnp.int32(-(-latest // round_length) * round_length), rate)

    def until(self, pause: Array) -> "PauseRule":
        """With the next pause fixed."""
        rate = self.rate and self.rate._replace(finish_cost=self.rate.finish_cost + jnp.inf)
        return PauseRule(pause.astype(jnp.int32), rate)

    def after_round(self, taken: Array, steps: Array, distance: Array, tol: Array) -> "PauseRule":
        if self.rate is None:
            return self
        cost, old_best, speed = self.rate
        best = jnp.fmin(old_best, distance)
        latest = ratio(jnp.log(old_best / best), taken.astype(best.dtype), speed)
        speed = jnp.where(jnp.isfinite(speed), (speed + latest) / 2, latest)
        earliest = jnp.maximum(tuning.settling_steps, cost / tuning.least_share)
        slow = (steps.astype(best.dtype) >= earliest) & (tol > 0)
        slow &= jnp.log(best / tol) > speed * cost
        return PauseRule(jnp.where(slow, steps, self.pause), Rate(cost, best, speed))
