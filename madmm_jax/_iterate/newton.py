"""The finish: a proximal augmented Lagrangian method, with semismooth Newton steps.

Each round minimizes over y, with g smoothed into its Moreau envelope,

    f(y) + envelope of g at (G y + λ / penalty) + ½|y - anchor|² in diag(damping)

and then moves λ and the anchor. Rows whose residual falls slowly get a larger penalty.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._systems import choose
from .._tools.arrays import by_precision, peak, ratio
from .._tools.tree import select
from .composite import Composite
from .line_search import minimize_along
from .penalty import natural_sigma
from .records import announce
from .residuals import measure
from .setup import Setup
from .state import Progress, status_of
from .verdicts import RUNNING, judge

import os
def _e(n,d): return float(os.environ.get(n,d))
_PATIENCE = _e("NP",300)  # steps without halving the residual


class _Subproblem(NamedTuple):
    anchor: Array
    multiplier: Array
    penalty: Array
    """For each equilibrated row, in units of the starting σ; as is `damping`."""
    damping: Array
    tolerance: Array
    violation: Array
    """Each equilibrated row's residual after the previous round."""


class _Search(NamedTuple):
    y: Array
    problem: _Subproblem
    steps: Array
    """Taken on this subproblem."""
    progress: Progress
    milestone: Array
    """The residual that counts as progress."""
    deadline: Array


def finish(setup: Setup, progress: Progress, sigma: Array, wanted: Array) -> Progress:
    """Take Newton steps, if `wanted`, until a verdict or a stall; keep the best point."""
    composite, dtype = Composite(setup.model), sigma.dtype
    y, multiplier, _ = composite.from_point(progress.point)
    first = _Subproblem(
        y,
        multiplier,
        jnp.full_like(multiplier, _e("P0",10)),
        jnp.asarray(_e("D0",1e-4), dtype),
        jnp.asarray(_e("T0",1e-2), dtype) * jnp.minimum(progress.residuals.worst, 1),
        jnp.full_like(multiplier, jnp.inf),
    )
    deadline = jnp.where(wanted, progress.count + int(_PATIENCE), 0)
    search = _Search(y, first, jnp.int32(0), progress, progress.residuals.worst / 2, deadline)
    if _e("NAT",0): sigma = natural_sigma(setup)

    def going(search: _Search) -> Array:
        return search.progress.running(setup) & (search.progress.count < search.deadline)

    return jax.lax.while_loop(going, lambda s: _advance(setup, s, sigma), search).progress


def _advance(setup: Setup, search: _Search, sigma: Array) -> _Search:
    composite, problem, y, dtype = Composite(setup.model), search.problem, search.y, sigma.dtype
    row_units, columns = composite.row_units(setup.plan.scaling), setup.plan.scaling.columns[: len(y)]
    penalty, damping = sigma * problem.penalty * row_units**2, sigma * problem.damping / columns**2

    # One Newton step with an exact line search.
    z = composite.G(y) + problem.multiplier / penalty
    smooth = composite.gradient(y) + damping * (y - problem.anchor)
    force = penalty * composite.resolve(z, 1 / penalty).excess
    gradient = smooth + composite.G_adjoint(force)
    matrix = composite.newton_matrix(y, composite.stiffness(z, penalty), damping)
    solve = choose.solver(matrix, matrix.diagonal(dtype), choose.method_for(matrix), 1e-3, 500)
    direction = -solve(gradient)
    direction = jnp.where(jnp.isfinite(jnp.vdot(direction, gradient)), direction, 0)
    image, first_slope = composite.G(direction), jnp.vdot(direction, gradient)
    quadratic = setup.model.phi.is_quadratic
    bend = damping * direction + (composite.hessian(y).mv(direction) if quadratic else 0)

    def changes(step: Array) -> tuple[Array, Array]:
        """Of the smooth part of the gradient, and of the force, after a step of this length."""
        curved = 0 if quadratic else composite.gradient(y + step * direction) - composite.gradient(y)
        return step * bend + curved, penalty * composite.resolve(z + step * image, 1 / penalty).excess - force

    def slope_at(step: Array) -> Array:
        smooth_change, force_change = changes(step)
        return first_slope + jnp.vdot(direction, smooth_change) + jnp.vdot(image, force_change)

    step = minimize_along(slope_at, first_slope)
    y, resolved = y + step * direction, composite.resolve(z + step * image, 1 / penalty)
    multiplier = penalty * resolved.excess
    point = composite.to_point(y, multiplier, resolved.w)

    # Judge the point.
    residuals = measure(setup, point)
    status = status_of(setup, residuals)
    moves = composite.to_point(y - problem.anchor, multiplier - problem.multiplier, resolved.w)
    w_move = y - problem.anchor
    if setup.model.slack is not None:
        w_move = jnp.concatenate([w_move, -setup.model.u.operator.mv(w_move) / setup.model.slack])
    verdict, certificate = judge(setup, point, w_move, moves.x)
    old = search.progress
    records = old.records.add(setup, old.count, point, point.x, sigma)
    announce(setup, "Newton", old.count + 1, residuals, sigma)
    best = select(residuals.worst < old.residuals.worst, (point, residuals, status), old[:3])
    best = select((verdict != RUNNING) & (best[2] == RUNNING), (certificate, residuals, verdict), best)
    progress = Progress(*best, old.count + 1, records)
    advanced = residuals.worst < search.milestone
    milestone = jnp.where(advanced, residuals.worst / 2, search.milestone)
    deadline = jnp.where(advanced, progress.count + int(_PATIENCE), search.deadline)

    # End the round when the subproblem is solved.
    smooth, pull = smooth + changes(step)[0], composite.G_adjoint(multiplier)
    inner = peak(columns * (smooth + pull)) / (setup.units.force + peak(columns * smooth, columns * pull))
    stalled = (step * peak(direction / columns) <= 1e-14 * peak(y / columns)) | (search.steps >= _e("MI",50))
    solved = (inner <= problem.tolerance) | stalled
    violation = jnp.abs(row_units * (multiplier - problem.multiplier) / penalty)
    slow = violation > 0.25 * problem.violation
    growth = jnp.maximum(_e("GR",20) * ratio(violation, peak(violation)), 1)
    raised = jnp.minimum(problem.penalty * jnp.where(slow, growth, 1), by_precision(dtype, _e("PM",1e8), 1e3))
    following = _Subproblem(
        y,
        multiplier,
        composite.tie(raised),
        jnp.maximum(problem.damping / _e("DC",3), by_precision(dtype, _e("DM",1e-9), 1e-5)),
        jnp.maximum(problem.tolerance / 5, _e("TF",1e-3) * setup.settings.tol),
        violation,
    )
    if _e("DBG",0): jax.debug.print("{} step {:.1e} inner {:.1e} tol {:.1e} prim {:.1e} dual {:.1e} worst {:.1e} pen {:.1e} damp {:.1e} {}", old.count, step, inner, problem.tolerance, residuals.scaled_primal, residuals.scaled_dual, residuals.worst, problem.penalty.max(), problem.damping, solved)
    problem, steps = select(solved, (following, jnp.int32(0)), (problem, search.steps + 1))
    return _Search(y, problem, steps, progress, milestone, deadline)
