"""The programs of a solve outside a trace: its first phase, and a slice of each later one."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._admm.strides import no_cut
from .._geometry.setup import Setup, Slice
from .._newton.finish import Attempt
from .._tools.arrays import full_precision
from .._tools.batch import only_if
from .._tools.compile import compiled
from .._tools.faults import Fault
from .._tools.tree import Tree, nodes_of, static
from .._tracing.closure import in_precision
from .._verdict.records import start_clock
from ..operators._functions import SlowFunction
from . import handover, loop, pool, tuning
from .job import Task, begin, ready, report
from .loop import Geometry, LoopState, Outcome


class Held(NamedTuple):
    """What one program leaves to the next."""

    carry: LoopState
    known: Setup | Geometry | None = None
    """As much of the set-up as is worth handing over. After a later phase, None if unchanged."""
    attempt: Attempt | None = None
    """Of a finish that runs in slices."""


class Paused(Tree):
    """A solve between two programs, with what it would return if it ended there."""

    result: Tree
    fault: Fault | None
    _held: Held
    """Private, so that on a mesh its vectors stay in pieces."""
    is_heavy: bool = static(default=False)
    step_seconds: float = static(default=0.0)
    """A guess. Only the first program gives these two."""


class Kept(Tree):
    _held: Held


class Phase(Tree):
    number: int = static()
    only_single: bool = static(default=False)
    """Whether ADMM ends where its float32 steps do, so that no others are compiled."""


def _result(task: Task, setup: Setup, carry: LoopState, fault: Fault) -> tuple[Tree, Fault]:
    outcome = Outcome.so_far(carry)
    point = outcome.progress.point
    return task.result(report(setup, outcome, point, point.objective(setup.model)), fault)


def _advanced(phase: Phase, setup: Setup, carry: LoopState) -> tuple[Setup, LoopState]:
    setup, carry = loop.advance(phase.number, setup, carry, phase.only_single)
    if setup.settings.options.plain:  # its one review is not worth a program
        reviewed = lambda carry: loop.advance(loop.REVIEW, setup, carry)[1]  # noqa: E731
        carry = only_if(carry.phase == loop.REVIEW, reviewed, carry)
    return setup._replace(slice=None), carry


def _with_room_for_a_cut(setup: Setup, carry: LoopState) -> LoopState:
    pace = carry.admm.pace
    return carry if pace is None else carry.with_cut(no_cut(setup, carry.admm))


@full_precision
def _first(task: Task, seconds: Array) -> Paused:
    """The set-up, and about so many seconds of ADMM; none, if one round would take long."""
    job = task.job()
    _, setup, carry, fault = begin(job)
    setup, is_heavy = pool.alone(setup), handover.is_heavy(setup)
    start_clock(setup)
    known: Setup | Geometry | None = setup
    each = handover.seconds_of_a_step(setup)
    if each * carry.admm.schedule.length >= tuning.long_round:
        carry, is_heavy = _with_room_for_a_cut(setup, carry), True
    else:
        sliced = setup._replace(slice=Slice(jnp.ceil(seconds / each).astype(jnp.int32)))
        _, carry = _advanced(Phase(loop.ADMM, only_single=True), sliced, carry)
        # Few strides or active sets fail, and to hand a plan over costs more than to make it again.
        is_remade = task.is_large and carry.admm.pace is not None and not setup.plan.replans
        if not nodes_of(job.model, SlowFunction):  # each phase would write it out again
            known = None if is_remade or setup.settings.options.active_set else Geometry.of(setup)
    return Paused(*_result(task, setup, carry, fault), Held(carry, known), is_heavy, each)


def _setup(task: Task, known: Setup | Geometry | None) -> Setup:
    if isinstance(known, Setup):
        return known
    job = task.job()
    if known is None:
        return pool.alone(begin(job).setup)
    model = jax.tree.map(jnp.asarray, ready(job.model)[0])
    settings = jax.tree.map(jnp.asarray, in_precision(job.settings, model.dtype))
    return handover.with_own_effort(Setup(model, known.plan, settings, known.units))


@full_precision
def _whole_setup(task: Task, held: Held) -> Kept:
    """So that slices do not repeat it."""
    setup = _setup(task, held.known)
    return Kept(Held(_with_room_for_a_cut(setup, held.carry), setup))


@full_precision
def _opened(task: Task, phase: Phase, held: Held) -> Kept:
    """The start of a finish that will run in slices."""
    carry, attempt = loop.opened(_setup(task, held.known), held.carry, phase.number - loop.FINISH)
    return Kept(Held(carry, None, attempt))


@full_precision
def _later(task: Task, phase: Phase, held: Held, part: Slice | None) -> Paused:
    setup, attempt = _setup(task, held.known)._replace(slice=part), held.attempt
    if attempt is None:
        setup, carry = _advanced(phase, setup, held.carry)
    else:
        carry, attempt = loop.continued(setup, held.carry, attempt, phase.number - loop.FINISH)
    result, _ = _result(task, setup, carry, Fault(jnp.int32(0), ()))
    changed = Geometry.of(setup) if phase.number == loop.REPLAN else None
    return Paused(result, None, Held(carry, changed, attempt))


def passes_dominate(task: Task, *_: object) -> bool:
    return task.passes_dominate


first, whole_setup, opened, later = (
    compiled(function, passes_dominate) for function in (_first, _whole_setup, _opened, _later)
)
