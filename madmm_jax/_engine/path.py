"""A batch whose members lie in order along a path, as the weights of a lasso do.

They start by bisection: the ends, the middle, the quarters. So most begin between two members that
have run already, and the line between those is close to their solution.
"""

import contextlib
import contextvars
from collections.abc import Iterator

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._admm.state import AdmmState
from .._geometry.setup import Setup
from .._tools.tree import select
from .._verdict.progress import Progress
from .._verdict.status import RUNNING, has_point
from . import tuning
from .start import Warm, first_state

_is_wanted: contextvars.ContextVar[bool] = contextvars.ContextVar("path", default=False)
is_wanted = _is_wanted.get


@contextlib.contextmanager
def along_a_path(wanted: bool) -> Iterator[None]:
    """The solves that are traced within this get `Options.path`."""
    token = _is_wanted.set(wanted)
    try:
        yield
    finally:
        _is_wanted.reset(token)


def ranks(size: int) -> np.ndarray:
    """For each member, when it starts."""
    index = np.arange(size)
    spacing = np.where((index == 0) | (index == size - 1), 2 * size, index & -index)
    return np.argsort(np.argsort(-spacing, kind="stable")).astype(np.int32)


def between_neighbours(progress: Progress, sigmas: Array, index: Array) -> Warm:
    """For the member at this index of a batch, from the nearest on each side that has a point."""
    size = len(sigmas)
    places = jnp.arange(size, dtype=jnp.int32)
    usable = has_point(progress.status) & jnp.isfinite(progress.residuals.distance)
    before = jnp.max(jnp.where(usable & (places < index), places, -1))
    after = jnp.min(jnp.where(usable & (places > index), places, size))
    before, after = jnp.where(before < 0, after, before), jnp.where(after == size, before, after)
    share = (index - before).astype(sigmas.dtype) / jnp.maximum(after - before, 1).astype(
        sigmas.dtype
    )

    def between(values: Array) -> Array:
        first, last = (values[jnp.clip(at, 0, size - 1)] for at in (before, after))
        return first + share * (last - first)

    w, x, subgradient = map(between, progress.point)
    return Warm(w, x, subgradient, jnp.where(jnp.any(usable), between(sigmas), jnp.nan))


def started_at(setup: Setup, state: AdmmState, warm: Warm) -> AdmmState:
    """Unless it has begun, or has no neighbour."""
    is_new = (state.progress.steps == 0) & (state.progress.status == RUNNING)
    new = first_state(setup, warm, jnp.array(True), state.pause_rule)._replace(check_first=None)
    if new.pace is not None:
        new = new._replace(pace=new.pace._replace(length=new.pace.length // tuning.warm_stride))
    return select(is_new & jnp.isfinite(jnp.asarray(warm.sigma)), new, state)
