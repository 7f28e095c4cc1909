"""The Newton finish, which takes over where ADMM is slow: when to try it, and which steps."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._admm.state import Progress, status_of
from .._geometry.setup import Setup
from .._tools.tree import select
from .._verdict.certificates import RUNNING, judge
from .._verdict.records import announce
from .._verdict.residuals import measure
from . import interior, semismooth
from .composite import Candidate, Composite

_STEPS_BEFORE_CG = 1_000
_POLISH_LIMIT = 1_000  # unknowns; above it a few semismooth steps rarely suffice


class _Attempt(NamedTuple):
    methods: tuple[Any, ...]
    progress: Progress
    milestone: Array
    """The residual that counts as progress."""
    deadline: Array


def admm_steps_first(setup: Setup) -> int:
    """How many ADMM steps cost about as much as a finish."""
    composite = Composite(setup.model)
    dense = min(20 + (1 if composite.is_qp else 2) * composite.size, 1_000)
    return {"dense": dense, "sparse": 40, "iterative": _STEPS_BEFORE_CG}[composite.newton_method()]


class _Schedule(NamedTuple):
    interior: Array | None
    """Whether to take interior steps; None if the problem never gets them."""
    patience: Array
    """The steps in which the residual must halve."""
    due: Array


def _schedule(setup: Setup, steps: Array, number: Array) -> _Schedule:
    """Semismooth steps go on while they help.

    A QP first gets one attempt of interior steps, and before that, if it is small, a polish: a few
    semismooth steps, which finish an easy one.
    """
    composite = Composite(setup.model)
    factored = composite.is_factored()
    due = (setup.settings.tol > 0) & (factored | (steps >= _STEPS_BEFORE_CG))
    patience = jnp.where(factored, 300, 30)
    if not composite.is_qp or composite.newton_method() == "iterative":
        return _Schedule(None, jnp.int32(patience), due)
    polishes = 1 if composite.size <= _POLISH_LIMIT else 0
    polishing, inside = number < polishes, factored & (number == polishes)
    patience = jnp.where(polishing, 6, jnp.where(inside, 40, patience))
    return _Schedule(inside, jnp.int32(patience), due)


def attempt(setup: Setup, progress: Progress, sigma: Array, number: Array) -> Progress:
    """Take Newton steps until there is a verdict or they stall, and keep the best point."""
    inside, patience, due = _schedule(setup, progress.steps, number)
    methods: tuple[Any, ...] = (semismooth.init(setup, progress.point, progress.residuals.worst),)
    if inside is not None:
        methods += (interior.init(setup, progress.point),)

    def semismooth_step(methods: Any) -> tuple[Any, Candidate]:
        state, candidate = semismooth.step(setup, sigma, methods[0])
        return (state, *methods[1:]), candidate

    def interior_step(methods: Any) -> tuple[Any, Candidate]:
        state, candidate = interior.step(setup, methods[1])
        return (methods[0], state), candidate

    def advance(old: _Attempt) -> _Attempt:
        if inside is None:
            methods, candidate = semismooth_step(old.methods)
        else:
            methods, candidate = jax.lax.cond(inside, interior_step, semismooth_step, old.methods)
        progress, residual = _judged(setup, old.progress, candidate, sigma)
        marks = residual / 2, progress.steps + patience
        return _Attempt(methods, progress, *select(residual < old.milestone, marks, old[2:]))

    def going(attempt: _Attempt) -> Array:
        return attempt.progress.running(setup) & (attempt.progress.steps < attempt.deadline)

    deadline = jnp.where(due, progress.steps + patience, 0)
    first = _Attempt(methods, progress, jnp.full_like(sigma, jnp.inf), deadline)
    return jax.lax.while_loop(going, advance, first).progress


def _judged(
    setup: Setup, old: Progress, candidate: Candidate, sigma: Array
) -> tuple[Progress, Array]:
    """The progress after one more step, and that step's own residual."""
    point, residuals = candidate.point, measure(setup, candidate.point)
    announce(setup, "Newton", old.steps + 1, residuals, sigma)
    verdict, certificate = judge(setup, point, *Composite(setup.model).moves(candidate))
    measured = point, residuals, status_of(setup, residuals)
    best = select(residuals.worst < old.residuals.worst, measured, old[:3])
    best = select(
        (verdict != RUNNING) & (best[2] == RUNNING), (certificate, residuals, verdict), best
    )
    records = old.records.add(setup, old.steps, point, point.x, sigma)
    return Progress(*best, old.steps + 1, records), residuals.worst
