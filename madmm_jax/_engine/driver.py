"""The path of every solve: set up, go through the loop's phases, report.

Outside a trace Python goes through the phases, and compiles each when a solve first reaches it.
A long phase runs in slices, between which the solve can be watched and stopped. Where the slices
end makes no difference to the steps.
"""

import math

import jax
import numpy as np

from .._geometry.setup import Setup, Slice
from .._tools.arrays import full_precision
from .._tools.compile import compiled
from .._tools.faults import Fault, on_host
from .._tools.jax_internals import is_eager
from .._tools.tree import Tree
from .._verdict.records import start_clock
from . import derivative, loop, phases, tuning
from .bar import Reading
from .explain import explain
from .job import Task, begin, report
from .loop import Geometry
from .phases import Held, Paused, Phase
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


class _Run:
    def __init__(self, task: Task, watch: Watch) -> None:
        self._task, self._watch = task, watch
        self._is_sliced = False
        """Whether it holds the whole set-up, and slices its finish and its strides too."""
        self._overhead: float | None = None
        """The seconds of a slice of ADMM with no steps."""
        self._last: dict[bool, tuple[int, float]] = {}
        """The steps and the seconds of the last slice: of ADMM, and of a finish."""

    def to_the_end(self) -> tuple[Tree, Fault]:
        watch = self._watch
        watch.expect(self._task)
        seconds = min(tuning.first_slice, max(watch.seconds_left, 0.0))
        self._latest = first = watch.call(phases.first, self._task, seconds)
        self._held, self._phase, self._step_seconds = first._held, loop.ADMM, first.step_seconds
        try:
            self._phase = int(watch.wait(self._held.carry.phase))
            if self._phase != loop.DONE:
                self._last[True] = self._steps(), watch.last_seconds
                self._later_phases(first.is_heavy)
        except KeyboardInterrupt:
            if not watch.takes_interrupt():
                raise
            self._close()
        assert first.fault is not None
        return self._latest.result, first.fault

    def _later_phases(self, is_heavy: bool) -> None:
        is_long = is_heavy or (self._phase == loop.ADMM and not self._has_left_float32())
        if self._watch.seconds_left < math.inf and not self._is_in_one_process:
            raise ValueError("time_limit cannot stop a solve that spans several processes")
        while self._phase != loop.DONE:
            if self._watch.seconds_left <= 0:
                return self._close()
            self._watch.show(self._reading)
            if is_long and not self._is_sliced:
                self._begin_slices()
            before = self._phase
            self._advance()
            is_long |= before == self._phase == loop.ADMM
        return None

    @property
    def _is_in_one_process(self) -> bool:
        """If not, no clock may decide anything, since all must run the same programs."""
        return self._held.carry.phase.is_fully_addressable

    def _has_left_float32(self) -> bool:
        pace = self._held.carry.admm.pace
        return pace is not None and pace.single is not None and not on_host(pace.single)

    def _begin_slices(self) -> None:
        held, self._is_sliced = self._held, True
        pace = held.carry.admm.pace
        if not isinstance(held.known, Setup) or (pace is not None and pace.cut is None):
            self._held = self._watch.call(phases.whole_setup, self._task, held)._held

    def _advance(self) -> None:
        is_admm, phase = self._phase == loop.ADMM, Phase(self._phase)
        if self._phase >= loop.FINISH and self._is_sliced and self._held.attempt is None:
            opened = self._watch.call(phases.opened, self._task, phase, self._held)._held
            number = int(self._watch.wait(opened.carry.phase))
            attempt = opened.attempt if number == self._phase else None
            self._held, self._phase = Held(opened.carry, self._held.known, attempt), number
            self._last[False] = 1, max(self._last[True][1], self._watch.last_seconds)
            return None
        if not is_admm and self._held.attempt is None:
            return self._take(None)
        if is_admm and self._is_sliced and self._overhead is None:
            self._take(0)
            self._overhead = self._watch.last_seconds
        before = self._steps()
        self._take(self._length(is_admm))
        self._last[is_admm] = self._steps() - before, self._watch.last_seconds
        return None

    def _length(self, is_admm: bool) -> int:
        """The steps of the next slice, from the speed of the last."""
        if not self._is_sliced or not self._is_in_one_process:
            seconds = min(tuning.first_slice, self._watch.seconds_left)
            return math.ceil(seconds / self._step_seconds) if is_admm else 1
        (steps, seconds), fixed = self._last[is_admm], (is_admm and self._overhead) or 0.0
        wanted = max(tuning.slice_seconds, tuning.slice_over_overhead * fixed)
        wanted = min(wanted, self._watch.seconds_left) - fixed
        growth = min(wanted / max(seconds - fixed, 1e-6), tuning.slice_growth[is_admm])
        return max(int(growth * steps), 1)

    def _take(self, steps: int | None, is_last: bool = False) -> None:
        held, part = self._held, None
        pace = held.carry.admm.pace
        if steps is not None:
            until = np.int32(min(self._steps() + steps, np.iinfo(np.int32).max))
            part = Slice(until, np.bool_(is_last) if pace and pace.cut else None)
        in_single = self._phase == loop.ADMM and bool(pace) and not self._has_left_float32()
        paused: Paused = self._watch.call(
            phases.later, self._task, Phase(self._phase, in_single), held, part
        )
        phase = int(self._watch.wait(paused._held.carry.phase))
        carry, changed, attempt = paused._held
        known = changed or held.known
        if isinstance(changed, Geometry) and isinstance(held.known, Setup):
            known = changed.put_in(held.known)
        if attempt is not None and held.attempt is not None:
            attempt = attempt._replace(constants=held.attempt.constants)
        held = Held(carry, known, attempt if phase == self._phase else None)
        self._latest, self._held, self._phase = paused, held, phase

    def _close(self) -> None:
        """A stride that was cut has a later point than any that was measured."""
        pace = self._held.carry.admm.pace
        if pace is not None and pace.cut is not None and on_host(pace.cut.done) > 0:
            self._take(1, is_last=True)
        self._watch.note_stop()

    def _steps(self) -> int:
        state = self._held.carry.admm
        done = 0 if state.pace is None or state.pace.cut is None else on_host(state.pace.cut.done)
        return int(on_host(state.progress.steps) + done)

    def _reading(self) -> Reading:
        worst = float(jax.device_get(self._held.carry.progress.residuals).worst)
        name = "Newton" if self._phase >= loop.FINISH else "ADMM"
        return Reading(name, self._steps(), worst, *(float(x) for x in self._task.limits))
