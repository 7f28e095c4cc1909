"""The state of ADMM."""

from typing import NamedTuple

import jax.numpy as jnp
from chex import ArrayTree
from jax import Array

from .._geometry.setup import Setup
from .._tools.vectors import head, join, split
from .._verdict.progress import Progress
from .anderson import Memory
from .guard import Guard
from .pause_rule import PauseRule
from .schedule import Schedule
from .sigma import AdaptiveSigma
from .working import Position


class Cut(NamedTuple):
    """A stride that a slice has left unfinished."""

    done: Array
    """Its steps so far; zero if there is no such stride."""
    position: Position


class Pace(NamedTuple):
    """What one stride leaves to the next. `Position` describes the first four."""

    companion: Array | None
    share: Array
    streak: Array
    cautious: Array
    single: Array | None
    """Whether the steps are in float32; None unless the model is widened."""
    length: Array
    cut: Cut | None = None


class AdmmState(NamedTuple):
    progress: Progress
    iterate: Array
    """Where the next step starts: w and x, joined."""
    move: Array
    """What the last plain steps added to it."""
    penalty: AdaptiveSigma
    guard: Guard | None
    memory: Memory | None
    schedule: Schedule
    pause_rule: PauseRule
    extra: ArrayTree
    """See `Iterate.extra`. With Anderson it holds only `images`, since no baseline takes that. In
    the rounds of a small QP it holds the active set's factor, if a derivative will need that."""
    check_first: Array | None
    """In a warm start: whether the point has not been measured yet."""
    pace: Pace | None

    @property
    def accepted(self) -> Array:
        """The last iterate that came from plain steps, rather than from an extrapolation."""
        return self.iterate if self.memory is None else head(self.memory.output, len(self.iterate))

    @property
    def output(self) -> Array:
        """What Anderson extrapolates: the iterate, and its images if it has any."""
        return self.iterate if self.extra is None else join(self.iterate, jnp.asarray(self.extra))

    @property
    def steps_of_a_cut(self) -> Array | int:
        """Those of an unfinished stride, which `progress` does not count yet."""
        return 0 if self.pace is None or self.pace.cut is None else self.pace.cut.done

    def at(self, output: Array) -> "AdmmState":
        iterate, images = split(output, len(self.iterate))
        return self._replace(iterate=iterate, extra=None if self.extra is None else images)

    def is_due(self, setup: Setup) -> Array:
        """Whether it has steps to take before its next pause."""
        return self.progress.has_steps_before(setup, self.pause_rule.pause)

    def has_time(self, setup: Setup) -> Array:
        """And whether the slice, if it runs in one, has room for them."""
        return self.is_due(setup) & setup.has_time_at(self.progress.steps + self.steps_of_a_cut)

    def resumed_at(self, iterate: Array) -> "AdmmState":
        """ADMM goes on from another point, and forgets the steps that led elsewhere."""
        memory = self.memory and self.memory.emptied(iterate)
        pace = self.pace
        if pace is not None and pace.companion is not None:
            pace = pace._replace(companion=head(iterate, len(pace.companion)))
        return self._replace(iterate=iterate, memory=memory, pace=pace)
