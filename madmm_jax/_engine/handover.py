"""When ADMM first pauses, and from which step each Newton method may take over."""

import dataclasses
import math

import jax.numpy as jnp
from jax import Array

from .._admm.pause_rule import PauseRule
from .._admm.schedule import Acceleration, Schedule, decomposes, has_dear_products, stored_numbers
from .._admm.state import AdmmState
from .._admm.tuning import settling_steps
from .._geometry.curvature import is_curved
from .._geometry.metrics import ExactMetric, FourierMetric
from .._geometry.setup import Setup
from .._model.settings import DEFAULT_MAX_ITER
from .._newton.active import problem as active
from .._newton.finish import Finish, Rival, finishes
from .._newton.interior.method import INTERIOR_STEPS
from .._newton.interior.polish import polishes
from .._tools.tree import nodes_of, select
from .._tracing.closure import Closure
from .._tracing.work import work as work_of
from . import tuning


def _step_work(setup: Setup, most_factored: float = math.inf) -> float:
    """In nanoseconds, but for the launching of kernels."""
    model, metrics = setup.model, setup.plan.metrics
    exact = [m for m in metrics if isinstance(m, ExactMetric) and not isinstance(m, FourierMetric)]
    reads = stored_numbers(model) + min(
        sum(2 * metric.own.shape[0] ** 2 for metric in exact), most_factored
    )
    total = tuning.read * reads + tuning.vector_pass * (model.w.size + model.rows)
    return total + tuning.decomposition * model.w.size * decomposes(model)


def dearness(setup: Setup) -> float:
    """A step of Anderson's rounds, or of conjugate gradients, over one of this solve's ADMM."""
    if not Acceleration.of(setup).takes_strides or decomposes(setup.model):
        return 1
    return tuning.over_products if has_dear_products(setup.model) else tuning.over_passes


def _stride_work(setup: Setup) -> float:
    """In nanoseconds, of one step."""
    return tuning.step_overhead + _step_work(setup) / dearness(setup)


def seconds_of_a_step(setup: Setup) -> float:
    """A guess, for the first slice. Later ones go by the clock."""
    model, options = setup.model, setup.settings.options
    own = sum(work_of(closure.program.jaxpr) for closure in nodes_of(model, Closure))
    own += _step_work(setup, tuning.usual_fill * stored_numbers(model))
    nanoseconds = tuning.step_overhead + own / dearness(setup)
    return 1e-9 * nanoseconds * (tuning.steps_of_a_baseline if options.method else 1)


def is_heavy(setup: Setup, knows_fill: bool) -> bool:
    """Whether its finish may take long enough to be worth slicing, as far as the shapes tell."""
    model, methods = setup.model, finishes(setup)
    if methods and all(finish.solver.is_dense for finish in methods) and not decomposes(model):
        each = tuning.multiplication * max(finish.multiplications or 0 for finish in methods)
        return each + tuning.newton_products * _step_work(setup) >= tuning.heavy_step
    if knows_fill and not decomposes(model):
        return model.w.size + model.rows >= tuning.heavy_sparse_state
    size = model.w.size * (tuning.weight_of_a_decomposition if decomposes(model) else 1)
    return size + model.rows >= tuning.heavy_state or stored_numbers(model) >= tuning.heavy_numbers


def has_heavy_fill(state: AdmmState, factorization: Array | None) -> Array | bool:
    """Likewise, from the host's bound on the nanoseconds of a sparse factorization."""
    is_small = len(state.iterate) < tuning.heavy_state
    least = tuning.heavy_fill_if_small if is_small else tuning.heavy_fill
    return False if factorization is None else factorization >= least


def has_long_rounds(setup: Setup) -> bool:
    """Not if it takes only a few steps, for the finish to start from."""
    methods = finishes(setup)
    if methods and _only_finds_a_start(setup, methods[0], warm=False):
        return False
    return seconds_of_a_step(setup) * Schedule.of(setup).length >= tuning.long_round


def with_own_effort(setup: Setup) -> Setup:
    """With the settings that follow from the costs of a step and of the finish."""
    return _with_step_limit(_with_acceleration(_with_active_set(setup)))


def _with_active_set(setup: Setup) -> Setup:
    options = setup.settings.options
    if not options.active_set or (options.history is None and active.suits(setup)):
        return setup
    options = dataclasses.replace(options, active_set=False)
    return setup._replace(settings=setup.settings._replace(options=options))


def _with_acceleration(setup: Setup) -> Setup:
    """Before a cheap finish ADMM takes few steps, and in those Anderson gains the most."""
    if not Acceleration.of(setup).takes_strides:
        return setup
    methods = finishes(setup)
    if not methods or methods[0].solver.may_iterate:
        return setup
    options = dataclasses.replace(setup.settings.options, keeps_anderson=True)
    anderson = setup._replace(settings=setup.settings._replace(options=options))
    return anderson if finish_cost(anderson, methods[0]) <= tuning.cheap_finish else setup


def _with_step_limit(setup: Setup) -> Setup:
    """If the user set none and steps are cheap, the default one is raised."""
    settings = setup.settings
    if not settings.options.open_ended or not Acceleration.of(setup).takes_strides:
        return setup
    affordable = min(int(tuning.default_effort / _stride_work(setup)), tuning.most_steps)
    is_default = (settings.max_iter == DEFAULT_MAX_ITER) & (settings.tol > 0)  # a sweep may cut it
    limit = jnp.where(is_default, max(affordable, DEFAULT_MAX_ITER), settings.max_iter)
    return setup._replace(settings=settings._replace(max_iter=limit))


def cg_cost(setup: Setup) -> int:
    """How many ADMM steps take as long as a finish by conjugate gradients."""
    return int(tuning.cg_steps * dearness(setup))


def finish_cost(setup: Setup, finish: Finish) -> int:
    """How many ADMM steps take as long as the finish, if its systems are factored."""
    if finish.multiplications is None:
        strides = Acceleration.of(setup).takes_strides
        return tuning.unknown_cost_in_strides if strides else tuning.unknown_cost
    work = _step_work(setup)
    newton = tuning.newton_overhead + tuning.multiplication * finish.multiplications
    newton += tuning.newton_products * work
    cost = min(tuning.newton_steps * newton / (tuning.step_overhead + work), tuning.most_cost)
    return int(cost * dearness(setup))


def first_pause_rule(setup: Setup, methods: list[Finish], direct: Array, warm: bool) -> PauseRule:
    settings, length = setup.settings, Schedule.of(setup).length
    if settings.options.plain:
        return PauseRule(settings.max_iter, None)
    cost = cg_cost(setup)  # ADMM gets as much first, since its early rate misleads
    rule = without_factors = PauseRule.watching(cost, length, settings.tol, earliest=cost)
    is_watched = not methods or any(finish.solver.may_iterate for finish in methods)
    if methods and not methods[0].solver.is_iterative:
        cost = finish_cost(setup, methods[0])
        # The fill may make a sparse factorization far dearer than that.
        wary = methods[0].solver.is_sparse and Acceleration.of(setup).takes_strides
        rule = PauseRule.watching(cost, length, settings.tol, earliest=cost * wary)
        if settings.options.active_set:
            rule = rule.until(jnp.maximum(_steps_on_active_sets(setup), length))
        elif not settings.options.adapt:  # the user is studying σ, and wants ADMM's own count
            rule = rule.until(rule.pause)
        elif _only_finds_a_start(setup, methods[0], warm):
            rule = rule.until(tuning.steps_for_a_start)
        elif _is_small_lp(setup, methods[0], cost) and not warm:
            rule = rule.until(settling_steps)
        else:
            is_watched = True
        if methods[0].solver.may_iterate:
            rule = select(direct[0], rule, without_factors)
    if setup.plan.replans and is_curved(setup.model.w):
        rule = rule.until(tuning.steps_before_replanning)
    pause = jnp.where(settings.tol > 0, rule.pause, settings.max_iter)
    return PauseRule(pause, rule.rate if is_watched else None)


def _steps_on_active_sets(setup: Setup) -> Array:
    """Before the interior steps, which a small limit must not cut off."""
    is_hard = (setup.plan.scaling.curvature == 0) & (setup.model.kept.size > tuning.small_member)
    steps = jnp.where(is_hard, tuning.steps_on_a_larger_lp, tuning.steps_on_active_sets)
    return jnp.minimum(steps, setup.settings.max_iter - tuning.kept_for_the_finish)


def _only_finds_a_start(setup: Setup, finish: Finish, warm: bool) -> bool:
    """Interior steps throw a warm start away, unless they first try its active set."""
    if warm and not (finish.method is INTERIOR_STEPS and polishes(setup)):
        return False
    light = stored_numbers(setup.model) <= tuning.light_sparse
    interior = finish.solver.is_sparse and finish.method.needs_direct
    return setup.plan.solves_systems and light and interior


def _is_small_lp(setup: Setup, finish: Finish, cost: int) -> bool:
    """There ADMM's early rate promises far more than it keeps."""
    is_cheap = cost <= tuning.cheap_finish and not finish.solver.may_iterate
    return setup.plan.linear and finish.method is INTERIOR_STEPS and is_cheap


def may_start(setup: Setup, finish: Finish, direct: Array, state: AdmmState) -> Array:
    """Without a factorization, only if ADMM seems to need longer than the finish."""
    steps, rate = state.progress.steps, state.pause_rule.rate
    if setup.plan.replans and is_curved(setup.model.w):
        direct &= steps >= max(tuning.steps_of_replanning, finish_cost(setup, finish))
    if finish.method.needs_direct or not finish.solver.may_iterate:
        return direct
    assert rate is not None
    cost = cg_cost(setup)
    slow = rate.needs_more_than(cost, setup.settings.tol)
    return direct | (slow & (steps >= cost))


def has_earned(setup: Setup, factorization: Array, state: AdmmState) -> Array:
    """Whether strides have run long enough to begin sparse factorizations of so many nanoseconds.

    That is as long as the finish would take; or a part of that, if they seem to need it again.
    """
    settings, rate = setup.settings, state.pause_rule.rate
    steps = state.progress.steps.astype(factorization.dtype)
    cost = tuning.sparse_newton_steps * factorization / _stride_work(setup)
    slow = True if rate is None else rate.needs_more_than(cost, settings.tol)
    is_late = tuning.latest_finish * steps >= jnp.minimum(settings.max_iter, DEFAULT_MAX_ITER)
    return (steps >= cost) | (slow & ((steps >= tuning.earned_share * cost) | is_late))


def rival(setup: Setup, state: AdmmState) -> Rival | None:
    """ADMM is credited with Halpern's rate at least: the distance may not show its progress."""
    rate, each = state.pause_rule.rate, dearness(setup)
    if rate is None:
        return None
    work = state.progress.steps.astype(rate.speed.dtype) / each
    return Rival(jnp.maximum(rate.speed * each, 1 / work), tuning.head_start * work)
