"""The state of ADMM."""

from typing import NamedTuple

import jax.numpy as jnp
from chex import ArrayTree
from jax import Array

from .._verdict.progress import Progress
from .anderson import Memory
from .guard import Guard
from .pace import Pace
from .penalty import Penalty
from .rhythm import Rhythm


class State(NamedTuple):
    progress: Progress
    ahead: Array
    """Where the next step starts: w and x, joined."""
    move: Array
    """What the last plain steps added to it."""
    penalty: Penalty
    guard: Guard | None
    memory: Memory | None
    rhythm: Rhythm
    pace: Pace
    extra: ArrayTree
    """See `Iterate.extra`."""
    check_first: Array | None
    """In a warm start: whether the point has not been measured yet."""

    @property
    def accepted(self) -> Array:
        """The last iterate that came from plain steps, rather than from an extrapolation."""
        return self.ahead if self.memory is None else self.memory.output

    def resumed_at(self, iterate: Array) -> "State":
        """ADMM goes on from another point, and forgets the steps that led elsewhere."""
        memory = self.memory and self.memory.cleared(jnp.array(True))._replace(output=iterate)
        return self._replace(ahead=iterate, memory=memory)
