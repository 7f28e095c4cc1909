"""The loop: rounds of ADMM, with a pause now and then to judge and to try the Newton finish."""

import jax
import jax.numpy as jnp
from jax import Array

from .._admm.anderson import Memory
from .._admm.guard import Guard
from .._admm.penalty import Penalty, natural_sigma
from .._admm.rounds import Rhythm, run_round
from .._admm.state import Progress, State
from .._geometry.setup import Point, Setup, has_derivatives
from .._model.solution import Status
from .._newton import finish
from .._tools.arrays import full_precision
from .._tools.tree import all_finite, select
from .._tools.vectors import join, split
from .._verdict.certificates import RUNNING, can_find_rays, judge
from .._verdict.records import Records
from .._verdict.residuals import Residuals
from .ray import Ray

Warm = tuple[Point, Array, Array]
"""An earlier solution's point, its σ, and whether it is a point rather than a certificate."""


def start(setup: Setup, warm: Warm | None, valid: Array) -> State:
    model, settings, plain = setup.model, setup.settings, setup.settings.options.plain
    w = model.first_point()
    if not plain and any(given is not None for given in model.start):
        w = model.w.into_domain(w)
    point = setup.cold_point(w)
    sigma = jnp.where(settings.sigma_given | plain, settings.sigma, natural_sigma(setup))
    if warm is not None:
        usable = warm[2] & all_finite(warm[:2])
        sigma = jnp.where(usable & ~settings.sigma_given & (warm[1] > 0), warm[1], sigma)
        point = select(usable, _made_consistent(setup, warm[0], sigma), point)
    ahead = join(point.w, point.x)
    if setup.plan.guarded:  # this point is the one measured if a whole round is rejected
        point = _made_consistent(setup, point, sigma)
    status = jnp.where(setup.plan.convex, RUNNING, int(Status.NOT_CONVEX))
    status = jnp.where(valid, status, int(Status.INVALID_INPUT)).astype(jnp.int32)
    return State(
        Progress(
            point, Residuals.unknown(sigma), status, jnp.int32(0), Records.empty(setup, point)
        ),
        ahead=ahead,
        move=jnp.zeros_like(ahead),
        penalty=Penalty.first(sigma),
        guard=Guard.first(sigma) if setup.plan.guarded else None,
        memory=None if plain else Memory.empty(Rhythm.of(setup).groups, ahead),
        pause=settings.max_iter if plain else jnp.int32(_first_pause(setup)),
        extra=settings.options.method.extra(point.w) if settings.options.method else None,
        pauses=jnp.int32(0),
        check_first=jnp.array(False) if warm is None else usable,
    )


def _made_consistent(setup: Setup, point: Point, sigma: Array) -> Point:
    """Make the slope a subgradient at w. That changes nothing unless p or q has changed."""
    model, weight = setup.model, sigma / setup.plan.scaling.columns**2
    z = point.w + point.slope / weight
    w = model.w.prox(z, 1 / weight)
    return setup.point(w, point.x, weight * (z - w))


def _first_pause(setup: Setup) -> int:
    steps = finish.admm_steps_first(setup) if has_derivatives(setup.model) else 200
    length = Rhythm.of(setup).length
    return -(-steps // length) * length


def in_admm(setup: Setup, state: State) -> Array:
    return state.progress.running(setup) & (state.progress.steps < state.pause)


def steps_due(setup: Setup, state: State) -> Array:
    steps = jnp.minimum(Rhythm.of(setup).length, setup.settings.max_iter - state.progress.steps)
    return jnp.where(state.check_first, 0, steps)


def _pause(setup: Setup, state: State) -> State:
    """Try the finish; where there is none, look for a certificate in the last move."""
    old = state.progress
    if state.memory is not None and has_derivatives(setup.model):
        progress = finish.attempt(setup, old, state.penalty.sigma, state.pauses)
    else:
        status, point = judge(setup, old.point, *split(state.move, setup.model.w.size))
        wanted = (old.status == RUNNING) & (setup.settings.tol > 0)
        progress = select(wanted, old._replace(status=status, point=point), old)
    state = state._replace(progress=progress, pause=2 * progress.steps, pauses=state.pauses + 1)
    if state.memory is None:
        return state
    improved = progress.residuals.worst < old.residuals.worst
    ahead = jnp.where(improved, join(progress.point.w, progress.point.x), state.memory.output)
    return state._replace(
        ahead=ahead, memory=state.memory.cleared(jnp.array(True))._replace(output=ahead)
    )


def _rounds(setup: Setup, state: State) -> State:
    """Rounds until the next pause, or until σ changes if the metrics are factored for one σ."""
    sigma = state.penalty.sigma
    setup = setup._replace(plan=setup.plan.factored(sigma, setup.loosening(jnp.ones_like(sigma))))

    def going(state: State) -> Array:
        stale = setup.plan.holds_one_sigma and state.penalty.sigma != sigma
        return in_admm(setup, state) & jnp.logical_not(stale)

    def one_round(state: State) -> State:
        return run_round(setup, state, steps_due(setup, state))

    return jax.lax.while_loop(going, one_round, state)


def _stage(setup: Setup, state: State) -> State:
    state = _rounds(setup, state)
    due = (state.progress.status == RUNNING) & ~in_admm(setup, state)
    return jax.lax.cond(due, lambda state: _pause(setup, state), lambda state: state, state)


@full_precision
def run(setup: Setup, state: State) -> State:
    """Iterate until there is a verdict or the limit is reached."""

    def stage(carry: tuple[State, Ray | None, Array]) -> tuple[State, Ray | None, Array]:
        state, ray, _ = carry
        if ray is None:
            state = _stage(setup, state)
        else:
            state, ray = ray.update(setup, _stage(ray.setup(setup), state))
        return state, ray, state.progress.running(setup)

    ray = Ray.none(state) if can_find_rays(setup) else None
    first = state, ray, state.progress.status == RUNNING
    return jax.lax.while_loop(lambda carry: carry[2], stage, first)[0]
