"""When ADMM first pauses, and from which step each Newton method may take over.

Costs are rough times on one CPU core, in nanoseconds. Only their ratios count.
"""

import jax.numpy as jnp
from jax import Array

from .._admm.pace import Pace
from .._admm.rhythm import Rhythm, decomposes, stored_numbers
from .._geometry.curvature import is_curved
from .._geometry.metrics import ExactMetric
from .._geometry.setup import Setup
from .._newton.finish import Finish
from .._tools.tree import select

_STEP_OVERHEAD = 6_000  # launching the kernels of one ADMM step
_NEWTON_OVERHEAD = 80_000
_READ = 0.6  # one stored number in a product with a vector
_PASS = 8  # one entry of the state, through all of a step's vector operations
_DECOMPOSITION = 200  # one entry of a matrix whose eigenvalues are needed
_MULTIPLICATION = 0.03  # inside a dense factorization
_PRODUCTS_IN_A_NEWTON_STEP = 6  # as a multiple of an ADMM step's
_NEWTON_STEPS = 12  # in a typical finish
_SMALL_QP = 64  # variables; its interior steps are fewer and lighter than others'
_SMALL_QP_COST = 30  # steps
_MOST_COST = 1_000  # steps
_UNKNOWN_COST = 100  # steps, where shapes do not tell what a factorization takes

STEPS_BEFORE_CG = 1_000  # inexact Newton steps are rarely faster than ADMM, so they come late
_STEPS_WITHOUT_FINISH = 125  # then a pause looks for a certificate; pauses double up to the above
_STEPS_FOR_A_START = 3  # where one costs as much as a Newton step, since both call the host
_LIGHT_SPARSE = 10_000_000  # stored numbers; beyond, a step costs far less than a factorization
_STEPS_BEFORE_REPLANNING = 20  # a curved prox shows its scale quickly, but only step by step,
_STEPS_OF_REPLANNING = 80  # so the finish waits for three plans


def finish_cost(setup: Setup, finish: Finish) -> int:
    """How many ADMM steps take as long as the finish."""
    if finish.multiplications is None:
        return _UNKNOWN_COST
    if setup.settings.options.qp and setup.model.kept.size <= _SMALL_QP:
        return _SMALL_QP_COST
    model, exact = setup.model, [m for m in setup.plan.metrics if isinstance(m, ExactMetric)]
    reads = stored_numbers(model) + sum(2 * metric.own.shape[0] ** 2 for metric in exact)
    work = _READ * reads + _PASS * (model.w.size + model.rows)
    if decomposes(model):
        work += _DECOMPOSITION * model.w.size
    newton = _NEWTON_OVERHEAD + _MULTIPLICATION * finish.multiplications
    newton += _PRODUCTS_IN_A_NEWTON_STEP * work
    return min(int(_NEWTON_STEPS * newton / (_STEP_OVERHEAD + work)), _MOST_COST)


def first_pace(setup: Setup, finishes: list[Finish], direct: Array, warm: bool) -> Pace:
    settings, length = setup.settings, Rhythm.of(setup).length
    if settings.options.plain:
        return Pace(settings.max_iter, None)
    if not finishes or finishes[0].solver.is_iterative:
        pace = Pace(jnp.int32(_STEPS_WITHOUT_FINISH), None)
    elif settings.options.lean:
        pace = Pace(jnp.int32(length), None)
    else:
        pace = Pace.watching(finish_cost(setup, finishes[0]), length, settings.tol)
        if not settings.options.adapt:  # the user is studying σ, and wants ADMM's own count
            pace = Pace(pace.pause, None)
        elif _only_finds_a_start(setup, finishes[0]) and not warm:
            pace = Pace(jnp.int32(_STEPS_FOR_A_START), None)
        pace = select(direct[0], pace, pace.until(jnp.int32(_STEPS_WITHOUT_FINISH)))
    if setup.plan.follows and is_curved(setup.model.w):
        pace = Pace(jnp.int32(_STEPS_BEFORE_REPLANNING), None)
    return pace._replace(pause=jnp.where(settings.tol > 0, pace.pause, settings.max_iter))


def _only_finds_a_start(setup: Setup, finish: Finish) -> bool:
    light = stored_numbers(setup.model) <= _LIGHT_SPARSE
    interior = finish.solver.is_sparse and finish.method.needs_direct
    return setup.plan.solves_systems and light and interior


def may_start(setup: Setup, finish: Finish, direct: Array, steps: Array) -> Array:
    if setup.plan.follows and is_curved(setup.model.w):
        direct &= steps >= max(_STEPS_OF_REPLANNING, finish_cost(setup, finish))
    return direct | ((steps >= STEPS_BEFORE_CG) & (not finish.method.needs_direct))
