"""Watch how fast ADMM converges, and pause it once the finish would be the cheaper way on."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._tools.arrays import ratio

_FIRST_ROUNDS = 20  # steps before which σ and the acceleration have not settled
_LEAST_SHARE = 16  # ADMM always gets the finish's cost over this
_MOST_MULTIPLE = 2  # and never more than this multiple of it, however well it seems to do


class Rate(NamedTuple):
    finish_cost: Array
    """In ADMM steps."""
    best: Array
    """The least distance so far."""
    speed: Array
    """By how much its logarithm falls in a step, averaged over the last few rounds."""


class Pace(NamedTuple):
    pause: Array
    """The step at which ADMM next pauses."""
    rate: Rate | None
    """None if the pauses are fixed."""

    @staticmethod
    def watching(finish_cost: int, round_length: int, like: Array) -> "Pace":
        latest = max(_MOST_MULTIPLE * finish_cost, _FIRST_ROUNDS)
        unknown = jnp.full_like(like, jnp.inf)
        rate = Rate(jnp.full_like(like, finish_cost), unknown, unknown)
        return Pace(jnp.int32(-(-latest // round_length) * round_length), rate)

    def until(self, pause: Array) -> "Pace":
        """With the next pause fixed."""
        rate = self.rate and self.rate._replace(finish_cost=self.rate.finish_cost + jnp.inf)
        return Pace(pause.astype(jnp.int32), rate)

    def after_round(self, taken: Array, steps: Array, distance: Array, tol: Array) -> "Pace":
        if self.rate is None:
            return self
        cost, old_best, speed = self.rate
        best = jnp.fmin(old_best, distance)
        latest = ratio(jnp.log(old_best / best), taken.astype(best.dtype), speed)
        speed = jnp.where(jnp.isfinite(speed), (speed + latest) / 2, latest)
        settled = steps.astype(best.dtype) >= jnp.maximum(_FIRST_ROUNDS, cost / _LEAST_SHARE)
        slow = settled & (tol > 0) & (jnp.log(best / tol) > speed * cost)
        return Pace(jnp.where(slow, steps, self.pause), Rate(cost, best, speed))
