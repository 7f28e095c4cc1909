"""A round of ADMM: steps, with Anderson updates between groups of them, then one check."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._geometry.metrics import ExactMetric
from .._geometry.setup import Point, Setup, has_derivatives
from .._model.solution import Status
from .._tools.tree import select
from .._tools.vectors import join, split
from .._verdict.records import announce
from .._verdict.residuals import measure
from ..prox._spectral import is_spectral
from . import anderson, guard
from .penalty import adapt
from .state import State, status_of
from .step import Iterate, majorized_step


class Rhythm(NamedTuple):
    """A round has `groups` groups of `steps` steps. Anderson remembers one round."""

    groups: int
    steps: int

    @staticmethod
    def of(setup: Setup) -> "Rhythm":
        if setup.settings.options.plain:
            return Rhythm(1, 10)
        # An Anderson update costs some thirty passes over the state: spare it if steps are cheap.
        model = setup.model
        data = sum(leaf.size for leaf in jax.tree.leaves((model.phi, model.w.operator)))
        spectral = any(is_spectral(part.function) for part in model.w.parts)
        size = model.w.size + model.rows
        if data > 150 * size or (spectral and model.w.size < 10**6):
            return Rhythm(10, 1)
        if size <= 256 and has_derivatives(model):
            return Rhythm(2, 5)  # launching kernels is the whole cost, and the finish comes soon
        # Beyond the cache those passes cost as much as several steps.
        return Rhythm(5, 2) if spectral or not model.is_large else Rhythm(3, 10)

    @property
    def length(self) -> int:
        return self.groups * self.steps


def _take_steps(setup: Setup, state: State, steps: Array) -> State:
    """Plain steps from `state.ahead`. The result's point is not measured yet."""
    model, sigma, progress = setup.model, state.penalty.sigma, state.progress
    method = setup.settings.options.method
    make_step = method.step if method else majorized_step
    fixed_step = (
        None if state.guard else make_step(setup, sigma, setup.loosening(jnp.ones_like(sigma)))
    )

    def advance(i: Array, carry: tuple) -> tuple:
        old, gradient, watch, records = carry
        index = progress.steps + i
        if fixed_step is not None:
            new = fixed_step(old, model.phi.gradient(old.w), index)
        else:
            new = make_step(setup, sigma, setup.loosening(watch.repair))(old, gradient, index)
            following = model.phi.gradient(new.w)
            watch, rejected = guard.inspect(setup, watch, (old.w, new.w), (gradient, following))
            new, gradient = select(rejected, (old, gradient), (new, following))
        x_tilde = old.x + sigma * setup.plan.weights * new.r
        return new, gradient, watch, records.add(setup, index, _point(setup, new), x_tilde, sigma)

    first = Iterate.at(model, *split(state.ahead, model.w.size))._replace(extra=state.extra)
    gradient = None
    if state.guard:
        # Until a step is accepted there is no subgradient, so no residual can be claimed.
        first = first._replace(slopes=jax.tree.map(lambda s: s + jnp.inf, first.slopes))
        gradient = model.phi.gradient(first.w)
    carry = first, gradient, state.guard, progress.records
    last, _, watch, records = jax.lax.fori_loop(0, steps, advance, carry)
    point = _point(setup, last)
    if state.guard:
        point = select(jnp.all(jnp.isinf(point.slope)), progress.point, point)
    ahead = join(last.u, last.v, last.x)
    progress = progress._replace(point=point, steps=progress.steps + steps, records=records)
    return state._replace(
        progress=progress, ahead=ahead, move=ahead - state.ahead, guard=watch, extra=last.extra
    )


def _point(setup: Setup, iterate: Iterate) -> Point:
    return setup.point(iterate.w, iterate.x, join(*iterate.slopes))


def _norm_weights(setup: Setup, state: State) -> Array:
    """The square root of a diagonal that stands for the norm in which the step contracts."""
    sigma, (first, second) = state.penalty.sigma, setup.plan.metrics
    loosen = setup.loosening(state.guard.repair if state.guard else jnp.ones_like(sigma))
    # An exact first block forgets its past, but for the smooth term's share of the metric.
    u = first.diagonal(0 * sigma if isinstance(first, ExactMetric) else sigma, loosen)
    x = jnp.broadcast_to(1 / (setup.settings.tau * sigma * setup.plan.weights), setup.model.rows)
    return jnp.sqrt(join(u, second.diagonal(sigma, loosen), x))


def _accelerate(setup: Setup, old: State, new: State, slot: Array, weights: Array) -> State:
    assert old.memory is not None
    trusted = jnp.array(True)
    if old.guard and new.guard:
        trusted = (new.guard.repair == old.guard.repair) & ~new.guard.concave
    memory, ahead, accepted = anderson.update(
        old.memory, slot, new.ahead, weights * new.move, trusted
    )
    point, move, watch = select(
        accepted,
        (new.progress.point, new.move, new.guard),
        (old.progress.point, old.move, old.guard),
    )
    progress = new.progress._replace(point=point)
    return new._replace(progress=progress, ahead=ahead, move=move, guard=watch, memory=memory)


def run_round(setup: Setup, state: State, steps: Array) -> State:
    """Take at most a round's steps and check the result. With no steps it only checks."""
    rhythm = Rhythm.of(setup)
    weights = _norm_weights(setup, state)

    def group(slot: Array, old: State) -> State:
        new = _take_steps(setup, old, jnp.minimum(rhythm.steps, steps - slot * rhythm.steps))
        return new if old.memory is None else _accelerate(setup, old, new, slot, weights)

    groups = jax.lax.div(steps + rhythm.steps - 1, jnp.int32(rhythm.steps))
    return _check(setup, jax.lax.fori_loop(jnp.int32(0), groups, group, state))


def _check(setup: Setup, state: State) -> State:
    options, progress = setup.settings.options, state.progress
    residuals = measure(setup, progress.point)
    status = status_of(setup, residuals)
    if state.guard:
        status = jnp.where(state.guard.concave, int(Status.NOT_CONVEX), status)
    announce(setup, "ADMM", progress.steps, residuals, state.penalty.sigma)
    progress = progress._replace(residuals=residuals, status=status)
    state = state._replace(progress=progress, check_first=jnp.array(False))
    if state.memory is None:
        return state
    penalty, watch = state.penalty, state.guard and guard.review(state.guard)
    if options.adapt and setup.model.rows:
        penalty = select(
            state.progress.running(setup), adapt(setup, penalty, residuals, progress.steps), penalty
        )
    changed = penalty.sigma != state.penalty.sigma
    if watch and state.guard:
        changed |= watch.repair != state.guard.repair
    ahead = jnp.where(changed, state.memory.output, state.ahead)
    return state._replace(
        ahead=ahead, penalty=penalty, guard=watch, memory=state.memory.cleared(changed)
    )
