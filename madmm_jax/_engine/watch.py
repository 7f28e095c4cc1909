"""The clock of a solve outside a trace: its time limit, its progress bar, and Ctrl-C."""

import contextlib
import contextvars
import dataclasses
import math
import time
from collections.abc import Callable, Iterator
from typing import Self, TypeVar

import jax
import numpy as np
from chex import ArrayTree
from jax import Array

from .._tools.arrays import as_scalar
from .._tools.faults import on_host
from .._tools.jax_internals import is_eager
from .._tools.kept import on_tracing
from . import tuning
from .bar import Bar, Reading, has_a_reader

T = TypeVar("T")


@dataclasses.dataclass
class Account:
    """What the solves of one job share."""

    ends_on_interrupt: bool = False
    """Whether Ctrl-C ends a solve with its best point, as a time limit does."""
    seconds: float = 0.0
    """Of running, without compilation."""
    was_stopped: bool = False
    was_interrupted: bool = False


_account: contextvars.ContextVar[Account | None] = contextvars.ContextVar("account", default=None)


def current_account() -> Account:
    return _account.get() or Account()


@contextlib.contextmanager
def one_account(ends_on_interrupt: bool = False) -> Iterator[Account]:
    """Within this, a time limit is for all solves together."""
    token = _account.set(account := Account(ends_on_interrupt))
    try:
        yield account
    finally:
        _account.reset(token)


def checked_time_limit(time_limit: float | None) -> float:
    if time_limit is None:
        return math.inf
    if not is_eager():
        raise ValueError("time_limit works only outside jit, vmap and grad; there, use max_iter")
    if isinstance(time_limit, bool) or not as_scalar(time_limit, "time_limit") > 0:
        raise ValueError(f"time_limit must be a positive number of seconds, not {time_limit!r}")
    return float(time_limit)


class Watch:
    """For one solve, as a context."""

    def __init__(
        self, time_limit: float | None = None, progress: bool | None = None, verbose: bool = False
    ) -> None:
        self._limit = checked_time_limit(time_limit)
        self._bar = (
            Bar() if (not verbose and has_a_reader() if progress is None else progress) else None
        )
        self._account = current_account()
        self._is_compiling = False
        self.at_least = self.at_most = 0.0
        """The seconds of the last call, and the wait for it. They differ if it compiled, since a
        program that calls the host has also run by the time that the call returns."""

    def __enter__(self) -> Self:
        self._token = on_tracing.set(self.note_compiling)
        return self

    def __exit__(self, *_: object) -> None:
        on_tracing.reset(self._token)
        if self._bar is not None:
            self._bar.close()

    @property
    def seconds_left(self) -> float:
        return self._limit - self._account.seconds

    def expect(self, task: ArrayTree) -> None:
        """Even the first program of a large problem may take long."""
        if self._bar and sum(map(np.size, jax.tree.leaves(task))) >= tuning.heavy_numbers:
            self._bar.start()

    def call(self, program: Callable[..., T], *args: object) -> T:
        """It may return before the program has run."""
        self._began = self._since = time.perf_counter()
        self.at_least = 0.0
        result = program(*args)
        if self._is_compiling:
            self._since, self._is_compiling = time.perf_counter(), False
            if self._bar is not None:
                self._bar.is_compiling = False
        self._count()
        return result

    def wait(self, result: Array) -> np.ndarray:
        value = on_host(result)
        self._count()
        return value

    def show(self, reading: Callable[[], Reading]) -> None:
        if self._bar is not None and self._bar.is_due():
            self._bar.update(reading())

    def takes_interrupt(self) -> bool:
        """Whether the solve should return, and not raise."""
        self._account.was_interrupted = True
        return self._account.ends_on_interrupt

    def note_stop(self) -> None:
        self._account.was_stopped = True

    def _count(self) -> None:
        seconds, self._since = (now := time.perf_counter()) - self._since, now
        self.at_least, self.at_most = self.at_least + seconds, now - self._began
        self._account.seconds += seconds

    def note_compiling(self) -> None:
        """The time until the present or the next `call` returns does not count."""
        self._is_compiling = True
        if self._bar is not None:
            self._bar.is_compiling = True
            self._bar.start()
