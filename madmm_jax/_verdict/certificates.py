"""Verify certificates of infeasibility and unboundedness, on the unscaled data.

A computed certificate has a small defect. It then rules out solutions only up to some distance,
so a verdict requires that distance to lie far beyond anything the iterates have seen.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from .._geometry.setup import Point, Setup
from .._model.model import Block
from .._model.solution import Status
from .._tools.arrays import by_precision, epsilon, ratio
from .._tools.reductions import dot, peak, total, totals
from .._tools.space import ravel
from .._tools.tree import select
from .._tools.vectors import cut

RUNNING = -1


def _each_domain(block: Block, method: Callable[[Any, Any], Any], vector: Array) -> list[Any]:
    return [method(p.function.domain, p.space.unravel(cut(vector, at))) for p, at in block.pieces]


def _recession(block: Block, direction: Array) -> Array:
    return ravel(_each_domain(block, lambda domain, d: domain.recession(d), direction))


def _infeasible(setup: Setup, point: Point, y: Array) -> tuple[Array, Array]:
    """y is a certificate if `<y, A u + B v - c>` is positive for all u and v in the domains."""
    model, scaling, dtype = setup.model, setup.plan.scaling, y.dtype
    if model.slack is not None:
        y = y + _recession(model.v, -model.slack * y) / model.slack
    y = ratio(y, peak(y / scaling.rows))
    pull = -model.w.operator.rmv(y)
    supports = jnp.stack(_each_domain(model.w, lambda domain, z: domain.support(z), pull))
    margin = -dot(model.c, y) - jnp.sum(supports)
    defect = jnp.abs(_recession(model.w, pull))
    reach = jnp.abs(point.w) + setup.units.length * scaling.columns
    rounding = 100 * epsilon(dtype) * (dot(jnp.abs(pull), reach) + total(jnp.abs(model.c * y)))
    beyond = by_precision(dtype, 1e4, 1e2) * dot(defect, reach)
    clean = peak(scaling.columns * defect) <= by_precision(dtype, 1e-9, 1e-5)
    return clean & (margin > beyond + rounding), ratio(y, peak(y))


def can_find_rays(setup: Setup) -> bool:
    """Not in a plain solve, which may not restart to check feasibility."""
    model = setup.model
    functions = [part.function for part in model.w.parts]
    sets = all(function.is_set and function.domain is not None for function in functions)
    return sets and model.phi.is_quadratic and not setup.settings.options.plain


def _ray(setup: Setup, point: Point, move: Array) -> tuple[Array, Array]:
    """Along a ray the constraints stay as they are, and phi falls linearly."""
    model, scaling, units, dtype = setup.model, setup.plan.scaling, setup.units, move.dtype
    # A point that has run far away shows the direction more exactly than its last move.
    far = peak(point.w / scaling.columns) > by_precision(dtype, 1e9, 1e6) * units.length
    d = _recession(model.w, jnp.where(far, point.w, move))
    d = ratio(d, peak(d / scaling.columns))
    strict, drift = by_precision(dtype, 1e-8, 1e-5), jnp.abs(model.w.operator.mv(d))
    descent, bend, length = totals(
        -units.linear * d, d * model.phi.hessian(point.w).mv(d), (d / scaling.columns) ** 2
    )
    straight = bend <= 4 * epsilon(dtype) * scaling.curvature * length
    reach = jnp.abs(point.x) + units.force * scaling.rows
    falls = descent > by_precision(dtype, 1e4, 1e2) * dot(drift, reach) + 10 * strict * units.force
    return straight & falls & (peak(scaling.rows * drift) <= strict), ratio(d, peak(d))


def judge(setup: Setup, point: Point, w_move: Array, x_move: Array) -> tuple[Array, Point]:
    """A status, and the point with the certificate, if there is one, in place of x or w.

    `UNBOUNDED` here means only that there is a ray. The loop then checks for a feasible point.
    """
    model, status = setup.model, jnp.int32(RUNNING)
    functions = [part.function for part in model.w.parts]
    if any(function.domain is None for function in functions):
        return status, point
    verdict = point
    if can_find_rays(setup):
        found, d = _ray(setup, point, w_move)
        status, verdict = select(
            found, (jnp.int32(Status.UNBOUNDED), point._replace(w=d)), (status, verdict)
        )
    if model.rows:
        found, y = _infeasible(setup, point, x_move)
        status, verdict = select(
            found, (jnp.int32(Status.INFEASIBLE), point._replace(x=y)), (status, verdict)
        )
    return status, verdict
