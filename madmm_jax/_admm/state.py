"""The state of ADMM."""

from typing import NamedTuple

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
