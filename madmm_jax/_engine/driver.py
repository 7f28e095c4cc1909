"""The path of every solve: set up, go through the loop's phases, report."""

from typing import NamedTuple

import jax

from .._geometry.setup import Setup
from .._tools.arrays import full_precision
from .._tools.compile import compiled
from .._tools.faults import Fault, on_host
from .._tools.jax_internals import is_eager
from .._tools.tree import Tree, static
from .._tracing.closure import in_precision
from . import derivative, loop, pool
from .explain import explain
from .handover import with_own_effort
from .job import Task, begin, ready, report
from .loop import Geometry, LoopState, Outcome


@full_precision
def solve(task: Task) -> tuple[Tree, Fault]:
    """The whole solve, as one pure function with derivatives."""
    model, setup, carry, fault = begin(task.job())
    outcome, point, objective, no_face = derivative.solve(model, setup, carry)
    return task.result(report(setup, outcome, point, objective), fault._replace(no_face=no_face))


class _Paused(NamedTuple):
    """A solve between two phases, with what it would return if it ended there."""

    result: Tree
    fault: Fault
    carry: LoopState
    geometry: Geometry | None
    """None if it has not changed."""


class _Phase(Tree):
    number: int = static()


def _paused(task: Task, setup: Setup, carry: LoopState, fault: Fault) -> _Paused:
    outcome = Outcome.of(carry)
    point = outcome.progress.point
    solution = report(setup, outcome, point, point.objective(setup.model))
    return _Paused(*task.result(solution, fault), carry, Geometry.of(setup))


@full_precision
def _first_phase(task: Task) -> _Paused:
    _, setup, carry, fault = begin(task.job())
    advanced = loop.advance(loop.ADMM, pool.alone(setup), carry, only_single=True)
    paused = _paused(task, *advanced, fault)
    # Few strides or active sets fail, and to hand a plan over costs more than to make it again.
    is_remade = task.is_large and carry.admm.pace is not None and not setup.plan.replans
    is_remade |= setup.settings.options.active_set
    return paused._replace(geometry=None) if is_remade else paused


@full_precision
def _later_phase(task: Task, phase: _Phase, geometry: Geometry | None, carry: LoopState) -> _Paused:
    job = task.job()
    if geometry is None:
        setup = begin(job).setup
    else:
        model = jax.tree.map(jax.numpy.asarray, ready(job.model)[0])
        settings = jax.tree.map(jax.numpy.asarray, in_precision(job.settings, model.dtype))
        setup = with_own_effort(Setup(model, geometry.plan, settings, geometry.units))
    no_fault = Fault(jax.numpy.int32(0), ())
    paused = _paused(task, *loop.advance(phase.number, setup, carry), no_fault)
    return paused if phase.number == loop.REPLAN else paused._replace(geometry=None)


def _passes_dominate(task: Task, *_: object) -> bool:
    return task.passes_dominate


_compiled_solve = compiled(solve, _passes_dominate)
_compiled_first_phase = compiled(_first_phase, _passes_dominate)
_compiled_later_phase = compiled(_later_phase, _passes_dominate)


def run(task: Task) -> tuple[Tree, Fault]:
    """`solve`, compiled. Outside a trace, a phase is compiled when a solve first reaches it."""
    if task.is_verbose:
        explain(task)
    if not task.in_phases or not is_eager():
        return _compiled_solve(task)
    result, fault, carry, geometry = _compiled_first_phase(task)
    while (phase := int(on_host(carry.phase))) != loop.DONE:
        result, _, carry, changed = _compiled_later_phase(task, _Phase(phase), geometry, carry)
        geometry = changed or geometry
    return result, fault
