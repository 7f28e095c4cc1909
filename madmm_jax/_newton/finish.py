"""The Newton finish, which takes over where ADMM is slow: when to try it, and which steps."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._admm.state import Progress, status_of
from .._geometry.setup import Setup
from .._tools.batch import only_if
from .._tools.tree import select
from .._verdict.certificates import RUNNING, judge
from .._verdict.records import announce
from .._verdict.residuals import measure
from .composite import Composite
from .method import Candidate, NewtonMethod, Start
from .methods import METHODS

_STEPS_BEFORE_CG = 1_000


class _Attempt(NamedTuple):
    state: Any
    progress: Progress
    milestone: Array
    deadline: Array


def admm_steps_first(setup: Setup) -> int:
    composite = Composite(setup.model)
    dense = min(20 + (1 if composite.is_qp else 2) * composite.size, 1_000)
    return {"dense": dense, "sparse": 40, "iterative": _STEPS_BEFORE_CG}[composite.newton_method()]


def attempt(setup: Setup, progress: Progress, sigma: Array, number: Array) -> Progress:
    methods = [method for method in METHODS if method.suits(setup.model)]
    factored = Composite(setup.model).is_factored()
    due = (setup.settings.tol > 0) & (factored | (progress.steps >= _STEPS_BEFORE_CG))
    for index, method in enumerate(methods):
        turn = index == jnp.minimum(number, len(methods) - 1)
        progress = only_if(due & turn, functools.partial(_run, method, setup, sigma), progress)
    return progress


def _run(method: NewtonMethod, setup: Setup, sigma: Array, progress: Progress) -> Progress:
    def advance(old: _Attempt) -> _Attempt:
        state, candidate = method.step(setup, old.state)
        progress, residual = _judged(setup, old.progress, candidate, sigma)
        marks = residual / 2, progress.steps + method.patience
        return _Attempt(state, progress, *select(residual < old.milestone, marks, old[2:]))

    def going(attempt: _Attempt) -> Array:
        return attempt.progress.running(setup) & (attempt.progress.steps < attempt.deadline)

    state = method.init(setup, Start(progress.point, progress.residuals.worst, sigma))
    first = _Attempt(
        state, progress, jnp.full_like(sigma, jnp.inf), progress.steps + method.patience
    )
    return jax.lax.while_loop(going, advance, first).progress


def _judged(
    setup: Setup, old: Progress, candidate: Candidate, sigma: Array
) -> tuple[Progress, Array]:
    """The progress after one more step, and that step's own residual."""
    point, residuals = candidate.point, measure(setup, candidate.point, candidate.slackness)
    announce(setup, "Newton", old.steps + 1, residuals, sigma)
    verdict, certificate = judge(setup, point, *Composite(setup.model).moves(candidate))
    measured = point, residuals, status_of(setup, residuals)
    best = select(residuals.worst < old.residuals.worst, measured, old[:3])
    best = select(
        (verdict != RUNNING) & (best[2] == RUNNING), (certificate, residuals, verdict), best
    )
    records = old.records.add(setup, old.steps, point, point.x, sigma)
    return Progress(*best, old.steps + 1, records), residuals.worst
