"""The path of every solve: set up, go through the loop's phases, report.

Outside a trace Python goes through the phases, and compiles each when a solve first reaches it.
A long phase runs in slices, between which the solve can be watched and stopped. Where the slices
end makes no difference to the steps.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from .._geometry.setup import Setup, Slice
from .._tools.arrays import full_precision
from .._tools.compile import compiled
from .._tools.faults import Fault
from .._tools.jax_internals import is_eager
from .._tools.tree import Tree
from .._verdict.records import start_clock
from . import derivative, loop, phases, tuning
from .bar import Reading
from .explain import explain
from .job import Task, begin, report
from .loop import Geometry
from .phases import Gauge, Held, Paused, Phase
from .watch import Watch


@full_precision
def solve(task: Task) -> tuple[Tree, Fault]:
    """The whole solve, as one pure function with derivatives."""
    model, setup, carry, fault = begin(task.job())
    start_clock(setup)
    outcome, point, objective, no_face = derivative.solve(model, setup, carry)
    return task.result(report(setup, outcome, point, objective), fault._replace(no_face=no_face))


compiled_solve = compiled(solve, phases.passes_dominate)


def run(task: Task, watch: Watch | None = None) -> tuple[Tree, Fault]:
    """`solve`, compiled."""
    if task.is_verbose:
        explain(task)
    if not is_eager():
        return compiled_solve(task)
    with watch or Watch() as watch:
        return _Run(task, watch).to_the_end()


_UNREAD = Gauge(loop.ADMM, 0, False, False, False, 0, math.inf)


class _Lap(NamedTuple):
    """What a slice took."""

    steps: int
    seconds: float

    def steps_in(self, seconds: float, overhead: float, most_growth: int) -> int:
        growth = (seconds - overhead) / max(self.seconds - overhead, 1e-6)
        return max(int(min(growth, most_growth) * self.steps), 1)


class _Run:
    def __init__(self, task: Task, watch: Watch) -> None:
        self._task, self._watch = task, watch
        self._is_sliced = False
        """Whether it holds the whole set-up, and slices its finish and its strides too."""
        self._overhead: float | None = None
        """The seconds of a slice of ADMM with no steps."""
        self._of_admm = self._of_finish = _Lap(1, 0.0)
        """The last slice of each."""
        self._awaited: Paused | None = None
        """The outputs of a program that may still be running."""

    def to_the_end(self) -> tuple[Tree, Fault]:
        watch = self._watch
        watch.expect(self._task)
        seconds = np.asarray(min(tuning.first_slice, max(watch.seconds_left, 0)), np.float32)
        first = watch.call(phases.first, self._task, seconds)
        self._held, self._result, self._gauge = first._held, first.result, _UNREAD
        fault = 0
        try:
            self._gauge = Gauge.read(watch.wait(first.gauge))
            fault = self._gauge.fault
            if self._gauge.phase != loop.DONE:
                self._later_phases(first := first._replace(_held=None, result=None))
        except KeyboardInterrupt:
            if not watch.takes_interrupt():
                raise
            self._stop()
        return self._result, Fault(fault, first.fault.messages, first.fault.warning)

    def _later_phases(self, first: Paused) -> None:
        watch = self._watch
        self._of_admm = _Lap(self._gauge.steps, watch.at_most)
        self._step_seconds = first.step_seconds
        self._is_in_one_process = first.gauge.is_fully_addressable
        """If not, no clock may decide anything, since all must run the same programs."""
        if watch.seconds_left < math.inf and not self._is_in_one_process:
            raise ValueError("time_limit cannot stop a solve that spans several processes")
        self._is_sliced = first.is_heavy and isinstance(self._held.known, Setup)
        is_long = first.is_heavy or self._gauge.has_heavy_fill
        before = (loop.ADMM, False) if self._gauge.steps else None
        while (phase := self._gauge.phase) != loop.DONE:
            if watch.seconds_left <= 0:
                return self._stop()
            watch.show(self._reading)
            stage = phase, self._gauge.has_left_float32
            goes_on, before = phase == loop.ADMM and stage == before, stage
            if (is_long or goes_on) and not self._is_sliced:
                self._is_sliced = True
                self._call(phases.for_slices, self._held)
            if goes_on and self._overhead is None:
                self._slice(0)
                self._overhead = watch.at_least
            self._advance(phase)
        return None

    def _advance(self, phase: int) -> None:
        if phase == loop.ADMM:
            self._of_admm = self._slice(self._steps_of_admm())
        elif self._held.attempt is not None:
            self._of_finish = self._slice(self._steps_of_finish())
        elif phase >= loop.FINISH and self._is_sliced:
            self._call(phases.opened, Phase(phase), self._held)
            self._of_finish = _Lap(1, max(self._of_admm.seconds, self._watch.at_most))
        else:
            self._call(phases.later, Phase(phase), self._held, None)

    def _steps_of_admm(self) -> int:
        left, overhead = self._watch.seconds_left, self._overhead
        if overhead is None or not self._is_in_one_process:
            return math.ceil(min(tuning.first_slice, left) / self._step_seconds)
        wanted = max(tuning.slice_seconds, tuning.slice_over_overhead * overhead)
        return self._of_admm.steps_in(min(wanted, left), overhead, tuning.growth_of_admm_slices)

    def _steps_of_finish(self) -> int:
        if not self._is_in_one_process:
            return 1
        wanted = min(tuning.slice_seconds, self._watch.seconds_left)
        return self._of_finish.steps_in(wanted, 0.0, tuning.growth_of_finish_slices)

    def _slice(self, steps: int, is_last: bool = False) -> _Lap:
        gauge = self._gauge
        until = np.int32(min(gauge.steps + steps, np.iinfo(np.int32).max))
        phase = Phase(gauge.phase, gauge.phase == loop.ADMM and not gauge.has_left_float32)
        self._call(phases.later, phase, self._held, Slice(until, np.bool_(is_last)))
        return _Lap(self._gauge.steps - gauge.steps, self._watch.at_most)

    def _call(self, program: Callable[..., Paused], *args: object) -> None:
        self._awaited = self._watch.call(program, self._task, *args)
        self._take(self._awaited)

    def _take(self, paused: Paused) -> None:
        old = self._held
        gauge, (carry, known, attempt) = Gauge.read(self._watch.wait(paused.gauge)), paused._held
        if known is None:
            known = old.known
        elif isinstance(known, Geometry) and isinstance(old.known, Setup):
            known = known.put_in(old.known)
        if attempt is not None and old.attempt is not None:
            attempt = attempt._replace(constants=old.attempt.constants)
        held = Held(carry, known, attempt if gauge.phase == self._gauge.phase else None)
        self._held, self._gauge, self._result = held, gauge, paused.result or self._result
        self._awaited = None

    def _stop(self) -> None:
        """A stride that was cut has a later point than any that was measured."""
        if self._gauge.is_cut and self._awaited is not None:
            self._take(self._awaited)
        # Ctrl-C may have come after a slice took the state, and before it gave back the next.
        if self._gauge.is_cut and not any(
            x.is_deleted() for x in jax.tree.leaves(self._held.carry)
        ):
            self._slice(1, is_last=True)
        self._watch.note_stop()

    def _reading(self) -> Reading:
        name = "Newton" if self._gauge.phase >= loop.FINISH else "ADMM"
        return Reading(name, self._gauge.steps, self._gauge.worst, *map(float, self._task.limits))
