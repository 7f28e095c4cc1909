"""The loop of a small problem. In a batch, each phase gathers the members that have reached it.

No phase is then compiled twice, and no member waits for the Newton steps of another. A last member
takes its rounds in a full group, which costs little where launching kernels dominates.
"""

import functools

import jax.numpy as jnp
from jax import Array

from .._admm.rounds import run_round
from .._admm.state import AdmmState
from .._geometry.setup import Setup
from .._newton.active.steps import Factored, group_of
from .._tools.batch import in_every_member, only_if
from .._tools.compile import while_loop
from .._tools.queues import while_in_groups
from . import active, loop, tuning
from .loop import LoopState, Outcome


def suits(setup: Setup) -> bool:
    """Beside those that go by the active set."""
    is_small = setup.model.w.size + setup.model.rows <= tuning.small_state
    return is_small and not setup.plan.replans and not setup.settings.options.plain


def _is_due(setup: Setup, state: AdmmState) -> Array:
    return state.is_due(setup)


def _is_paused(setup: Setup, carry: LoopState) -> Array:
    return carry.phase > loop.ADMM


def _pause(setup: Setup, carry: LoopState) -> LoopState:
    def through(phase: int, carry: LoopState) -> LoopState:
        return loop.advance(phase, setup, carry)[1]

    phases = loop.pauses_of(setup)
    if setup.settings.options.active_set:  # its one finish leaves a solve that has ended as it is
        carry = through(phases.pop(0), carry)
    for phase in phases:
        carry = only_if(carry.phase == phase, functools.partial(through, phase), carry)
    return carry


def _holding(carry: LoopState, factored: Factored | None) -> LoopState:
    return carry._replace(admm=carry.admm._replace(extra=factored))


def run(setup: Setup, carry: LoopState, room: Factored | None = None) -> Outcome:
    """With `room`, the outcome has the active set's factor."""
    rounds, group = while_in_groups(_is_due, run_round, tuning.pool_width), 1
    if setup.settings.options.active_set:
        rounds, group = active.run_rounds, group_of(setup.model)
    pauses = while_in_groups(_is_paused, _pause, group)

    def stage(state: tuple[LoopState, Factored | None]) -> tuple[LoopState, Factored | None]:
        old = _holding(*state)
        admm = rounds(old.problem(setup), old.admm)
        new = loop.routed(setup, old._replace(admm=admm), loop.ADMM)
        new = new._replace(phase=jnp.where(old.phase == loop.ADMM, new.phase, old.phase))
        return pauses(setup, _holding(new, None)), admm.extra

    def going(state: tuple[LoopState, Factored | None]) -> Array:
        return ~in_every_member(state[0].phase == loop.DONE)

    carry, factored = while_loop(going, stage, (carry, room))
    return Outcome.of(carry)._replace(factored=factored)
