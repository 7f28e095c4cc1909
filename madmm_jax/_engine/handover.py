"""When ADMM first pauses, and from which step each Newton method may take over."""

import jax.numpy as jnp
from jax import Array

from .._admm.pause_rule import PauseRule
from .._admm.schedule import Schedule, decomposes, stored_numbers
from .._geometry.curvature import is_curved
from .._geometry.metrics import ExactMetric
from .._geometry.setup import Setup
from .._newton.finish import Finish
from .._tools.tree import select
from . import tuning


def finish_cost(setup: Setup, finish: Finish) -> int:
    """How many ADMM steps take as long as the finish."""
    if finish.multiplications is None:
        return tuning.unknown_cost
    if setup.settings.options.qp and setup.model.kept.size <= tuning.small_qp:
        return tuning.small_qp_cost
    model, exact = setup.model, [m for m in setup.plan.metrics if isinstance(m, ExactMetric)]
    reads = stored_numbers(model) + sum(2 * metric.own.shape[0] ** 2 for metric in exact)
    work = tuning.read * reads + tuning.vector_pass * (model.w.size + model.rows)
    if decomposes(model):
        work += tuning.decomposition * model.w.size
    newton = tuning.newton_overhead + tuning.multiplication * finish.multiplications
    newton += tuning.newton_products * work
    return min(int(tuning.newton_steps * newton / (tuning.step_overhead + work)), tuning.most_cost)


def first_pause_rule(setup: Setup, finishes: list[Finish], direct: Array, warm: bool) -> PauseRule:
    settings, length = setup.settings, Schedule.of(setup).length
    if settings.options.plain:
        return PauseRule(settings.max_iter, None)
    if not finishes or finishes[0].solver.is_iterative:
        rule = PauseRule(jnp.int32(tuning.steps_without_finish), None)
    elif settings.options.interior_first:
        rule = PauseRule(jnp.int32(length), None)
    else:
        rule = PauseRule.watching(finish_cost(setup, finishes[0]), length, settings.tol)
        if not settings.options.adapt:  # the user is studying σ, and wants ADMM's own count
            rule = PauseRule(rule.pause, None)
        elif _only_finds_a_start(setup, finishes[0]) and not warm:
            rule = PauseRule(jnp.int32(tuning.steps_for_a_start), None)
        rule = select(direct[0], rule, rule.until(jnp.int32(tuning.steps_without_finish)))
    if setup.plan.replans and is_curved(setup.model.w):
        rule = PauseRule(jnp.int32(tuning.steps_before_replanning), None)
    return rule._replace(pause=jnp.where(settings.tol > 0, rule.pause, settings.max_iter))


def _only_finds_a_start(setup: Setup, finish: Finish) -> bool:
    light = stored_numbers(setup.model) <= tuning.light_sparse
    interior = finish.solver.is_sparse and finish.method.needs_direct
    return setup.plan.solves_systems and light and interior


def may_start(setup: Setup, finish: Finish, direct: Array, steps: Array) -> Array:
    if setup.plan.replans and is_curved(setup.model.w):
        direct &= steps >= max(tuning.steps_of_replanning, finish_cost(setup, finish))
    return direct | ((steps >= tuning.steps_before_cg) & (not finish.method.needs_direct))
