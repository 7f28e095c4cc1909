"""Watch how fast ADMM converges, and pause it once the finish would be cheaper than going on."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._tools.arrays import ratio
from . import tuning


class Rate(NamedTuple):
    finish_cost: Array
    """In ADMM steps."""
    earliest: Array
    """The first step at which it may call for a pause; infinite once the pauses are fixed."""
    best: Array
    """The least distance so far."""
    speed: Array
    """By how much its logarithm falls in a step, averaged over the last few rounds."""

    def needs_more_than(self, steps: Array | int, tol: Array) -> Array:
        return jnp.log(self.best / tol) > self.speed * steps


class PauseRule(NamedTuple):
    pause: Array
    """The step at which ADMM next pauses."""
    rate: Rate | None
    """None if nothing depends on it."""

    @staticmethod
    def watching(
        finish_cost: int, round_length: int, like: Array, earliest: int = 0
    ) -> "PauseRule":
        earliest = max(earliest, tuning.settling_steps, -(-finish_cost // tuning.least_share))
        latest = max(tuning.most_effort * finish_cost, tuning.settling_steps)
        unknown = jnp.full_like(like, jnp.inf)
        rate = Rate(
            jnp.full_like(like, finish_cost), jnp.full_like(like, earliest), unknown, unknown
        )
        return PauseRule(jnp.int32(-(-latest // round_length) * round_length), rate)

    def until(self, pause: Array | int) -> "PauseRule":
        """With the next pause fixed."""
        rate = self.rate and self.rate._replace(earliest=self.rate.earliest + jnp.inf)
        return PauseRule(jnp.asarray(pause, jnp.int32), rate)

    def with_cheaper_steps(self, times: int) -> "PauseRule":
        """The finish then costs so many times more of them. A fixed pause stays."""
        if self.rate is None:
            return self
        cost, earliest = times * self.rate.finish_cost, times * self.rate.earliest
        latest = jnp.minimum(self.pause, jnp.iinfo(jnp.int32).max // times) * times
        pause = jnp.where(jnp.isfinite(earliest), jnp.maximum(latest, self.pause), self.pause)
        return PauseRule(pause, self.rate._replace(finish_cost=cost, earliest=earliest))

    def stalled_at(self, distance: Array) -> "PauseRule":
        """For a solve that is known to gain nothing from ADMM."""
        rate = self.rate and self.rate._replace(best=distance, speed=jnp.zeros_like(distance))
        return self._replace(rate=rate)

    def unless_nearly_done(self, steps: Array, more: int, tol: Array) -> "PauseRule":
        """With a pause that is due put off by so many steps, if they seem to suffice."""
        if self.rate is None:
            return self
        near = jnp.isfinite(self.rate.speed) & ~self.rate.needs_more_than(more, tol)
        return self._replace(
            pause=jnp.where(near & (steps >= self.pause), steps + more, self.pause)
        )

    def after_round(self, taken: Array, steps: Array, distance: Array, tol: Array) -> "PauseRule":
        if self.rate is None:
            return self
        cost, earliest, old_best, speed = self.rate
        best = jnp.fmin(old_best, distance)
        latest = ratio(jnp.log(old_best / best), taken.astype(best.dtype), speed)
        rate = Rate(
            cost, earliest, best, jnp.where(jnp.isfinite(speed), (speed + latest) / 2, latest)
        )
        slow = (steps.astype(best.dtype) >= earliest) & (tol > 0) & rate.needs_more_than(cost, tol)
        return PauseRule(jnp.where(slow, steps, self.pause), rate)
