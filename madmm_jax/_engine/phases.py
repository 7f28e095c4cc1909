"""The programs of a solve outside a trace: its first phase, and a slice of each later one."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._admm.strides import no_cut
from .._geometry.setup import Setup, Slice
from .._newton.finish import Attempt
from .._tools.arrays import full_precision
from .._tools.batch import only_if
from .._tools.compile import compiled
from .._tools.faults import Fault
from .._tools.packing import Packed, packed, unpacked
from .._tools.tree import Tree, nodes_of, static
from .._tracing.closure import in_precision
from .._verdict.records import start_clock
from ..operators._functions import SlowFunction
from . import handover, loop, pool
from .job import Task, begin, ready, report
from .loop import Geometry, LoopState, Outcome


class Held(NamedTuple):
    """What one program leaves to the next. The first two are `packed`, if they are small."""

    carry: LoopState | Packed
    known: Setup | Geometry | Packed | None = None
    """As much of the set-up as is worth handing over."""
    attempt: Attempt | None = None
    """Of a finish that runs in slices."""


class Gauge(NamedTuple):
    """All that Python needs to know of a solve. It crosses as one array of integers."""

    phase: int
    steps: int
    is_cut: bool
    has_left_float32: bool
    has_heavy_fill: bool
    fault: int
    worst: float

    @staticmethod
    def packed(carry: LoopState, fault: Fault | None) -> Array:
        progress, pace, done = carry.progress, carry.admm.pace, carry.admm.steps_of_a_cut
        left = False if pace is None or pace.single is None else ~pace.single
        worst = jax.lax.bitcast_convert_type(
            progress.residuals.worst.astype(jnp.float32), jnp.int32
        )
        code = 0 if fault is None else fault.code
        fills = handover.has_heavy_fill(carry.admm, carry.factorization)
        steps = progress.steps + done
        return jnp.array([carry.phase, steps, done, left, fills, code, worst], jnp.int32)

    @staticmethod
    def read(array: np.ndarray) -> "Gauge":
        phase, steps, done, left, fills, fault, _ = array.tolist()
        worst = array.view(np.float32).item(-1)
        return Gauge(phase, steps, done > 0, left > 0, fills > 0, fault, worst)


class Paused(Tree):
    """A solve between two programs."""

    gauge: Array
    _held: Held
    """With `known` only if that has changed. Private, so that a mesh keeps it in pieces."""
    result: Tree | None = None
    """What the solve would return if it ended here."""
    fault: Fault | None = None
    """Without its code, which is in the gauge."""
    is_heavy: bool = static(default=False)
    """Whether it goes on in slices. With the whole set-up, it is then ready for them."""
    step_seconds: float = static(default=0.0)
    """A guess. Only the first program gives these last three."""

    @staticmethod
    def at(
        carry: LoopState,
        known: Setup | Geometry | Packed | None,
        attempt: Attempt | None = None,
        result: Tree | None = None,
        fault: Fault | None = None,
    ) -> "Paused":
        held = Held(packed(carry), known, attempt)
        return Paused(Gauge.packed(carry, fault), held, result, fault and fault._replace(code=None))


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
    return setup, carry


def _with_room_for_a_cut(setup: Setup, carry: LoopState) -> LoopState:
    pace = carry.admm.pace
    return carry if pace is None else carry.with_cut(no_cut(setup, carry.admm))


def _is_remade(task: Task, setup: Setup, carry: LoopState) -> bool:
    """Where few solves go on, to hand a plan over costs more than to make it again."""
    if setup.settings.options.active_set or setup.settings.options.plain:
        return True
    return task.is_large and carry.admm.pace is not None and not setup.plan.replans


@full_precision
def _first(task: Task, seconds: Array) -> Paused:
    """The set-up, and about so many seconds of ADMM; none, if one round would take long."""
    job = task.job()
    _, setup, carry, fault = begin(job)
    is_sparse = carry.factorization is not None
    is_heavy, setup = handover.is_heavy(setup, is_sparse), pool.alone(setup)
    start_clock(setup)
    each, is_slow = handover.seconds_of_a_step(setup), handover.has_long_rounds(setup)
    if not is_slow:
        sliced = setup._replace(slice=Slice(jnp.ceil(seconds / each).astype(jnp.int32)))
        _, carry = _advanced(Phase(loop.ADMM, only_single=True), sliced, carry)
    is_heavy |= is_slow
    known: Setup | Geometry | Packed | None = setup
    # A sparse finish is all but certain, and a slow function would be written out in each phase.
    if is_slow or (is_heavy and is_sparse) or nodes_of(job.model, SlowFunction):
        carry = _with_room_for_a_cut(setup, carry) if is_heavy else carry
    else:
        known = None if _is_remade(task, setup, carry) else packed(Geometry.of(setup))
    paused = Paused.at(carry, known, None, *_result(task, setup, carry, fault))
    return paused._replace(is_heavy=is_heavy, step_seconds=each)


def _setup(task: Task, held: Held) -> Setup:
    if isinstance(known := unpacked(held.known), Setup):
        return known
    job = task.job()
    if known is None:
        return pool.alone(begin(job).setup)
    model = jax.tree.map(jnp.asarray, ready(job.model)[0])
    settings = jax.tree.map(jnp.asarray, in_precision(job.settings, model.dtype))
    return handover.with_own_effort(Setup(model, known.plan, settings, known.units))


@full_precision
def _for_slices(task: Task, held: Held) -> Paused:
    """With the whole set-up, so that no slice repeats it."""
    setup = _setup(task, held)
    carry = _with_room_for_a_cut(setup, unpacked(held.carry))
    return Paused.at(carry, None if isinstance(held.known, Setup) else setup)


@full_precision
def _opened(task: Task, phase: Phase, held: Held) -> Paused:
    """The start of a finish that will run in slices."""
    setup, carry = _setup(task, held), unpacked(held.carry)
    carry, attempt = loop.opened(setup, carry, phase.number - loop.FINISH)
    return Paused.at(carry, None, attempt)


@full_precision
def _later(task: Task, phase: Phase, held: Held, part: Slice | None) -> Paused:
    setup, carry = _setup(task, held)._replace(slice=part), unpacked(held.carry)
    if (attempt := held.attempt) is None:
        setup, carry = _advanced(phase, setup, carry)
    else:
        carry, attempt = loop.continued(setup, carry, attempt, phase.number - loop.FINISH)
    result, _ = _result(task, setup, carry, Fault(jnp.int32(0), ()))
    changed = Geometry.of(setup) if phase.number == loop.REPLAN else None
    known = changed if isinstance(held.known, Setup) else packed(changed)
    return Paused.at(carry, known, attempt, result)


def passes_dominate(task: Task, *_: object) -> bool:
    return task.passes_dominate


first, for_slices, opened = (compiled(f, passes_dominate) for f in (_first, _for_slices, _opened))
later = compiled(_later, passes_dominate, donated=lambda task, phase, held, part: held.carry)
"""It overwrites the state that it is given, since a copy for each slice costs time and memory."""
