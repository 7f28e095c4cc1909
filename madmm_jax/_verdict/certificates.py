"""Verify certificates of infeasibility and unboundedness, on the unscaled data.

A computed certificate has a small defect. It then rules out solutions only up to some distance,
so a verdict requires that distance to lie far beyond anything the iterates have seen. Each row or
column must also cancel within itself, or a small one could pass for a defect.

G. Banjac, P. Goulart, B. Stellato and S. Boyd, Infeasibility detection in the alternating
direction method of multipliers for convex optimization, 2019.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from chex import ArrayTree
from jax import Array

from .._geometry.setup import Point, Setup
from .._model.model import Block, Model
from .._model.solution import Status
from .._tools.arrays import by_precision, epsilon, ratio
from .._tools.reductions import dot, every, peak, summarize, totals
from .._tools.space import ravel
from .._tools.vectors import cut, join
from ..prox._base import Prox

RUNNING = -1

_CANCELLED = 1e-3  # of its own products: what may be left in one row or column


class _Demands(NamedTuple):
    """What a certificate must meet. It follows the precision to which the data are rounded."""

    beyond: float
    """How many times the iterates' size it must rule out."""
    defect: float
    """The largest, in the equilibrated problem."""
    noise: float
    """Entries below this share of the largest are taken for zero."""
    far: float
    """A point this many units away shows a ray more exactly than its last move does."""
    eps: float

    @staticmethod
    def of(model: Model) -> "_Demands":
        dtype = model.user_dtype
        return _Demands(
            beyond=by_precision(dtype, 1e4, 1e2),
            defect=by_precision(dtype, 1e-9, 1e-5),
            noise=by_precision(dtype, 1e-8, 1e-5),
            far=by_precision(dtype, 1e9, 1e6),
            eps=epsilon(dtype),
        )


def _each_domain(
    block: Block, method: Callable[[Prox, ArrayTree], ArrayTree], vector: Array
) -> list[ArrayTree]:
    return [method(p.function.domain, p.space.unravel(cut(vector, at))) for p, at in block.pieces]  # type: ignore[arg-type]


def _recession(block: Block, direction: Array) -> Array:
    return ravel(_each_domain(block, lambda domain, d: domain.recession(d), direction))


def _pooled(block: Block, sizes: Array) -> Array:
    """Sizes for judging each entry, where the entries of a set that ties them share the largest."""
    return join(
        *(
            cut(sizes, at) if part.function.separable else jnp.full(len(at), peak(cut(sizes, at)))
            for part, at in block.pieces
        )
    )


def _infeasible(setup: Setup, point: Point, y: Array) -> tuple[Array, Array]:
    """y is a certificate if `<y, A u + B v - c>` is positive for all u and v in the domains."""
    model, scaling, demands = setup.model, setup.plan.scaling, _Demands.of(setup.model)
    if model.slack is not None:
        y = y + _recession(model.v, -model.slack * y) / model.slack
    y = ratio(y, peak(y / scaling.rows))
    pull = -model.w.operator.rmv(y)
    supports = jnp.stack(_each_domain(model.w, lambda domain, z: domain.support(z), pull))
    offset, offset_size = totals(model.c * y, jnp.abs(model.c * y))
    defect = jnp.abs(_recession(model.w, pull))
    reach = jnp.abs(point.w) + setup.units.length * scaling.columns
    sizes = summarize(
        {"defect": scaling.columns * defect},
        {"gain": defect * reach, "pull": jnp.abs(pull * point.w)},
    )
    rounding = 100 * demands.eps * (sizes["pull"] + offset_size)
    separates = -offset - jnp.sum(supports) > demands.beyond * sizes["gain"] + rounding

    # What is left in a column must be small beside its products, or come from noise in y.
    significant = jnp.abs(y) > demands.noise * scaling.rows
    squares = setup.units.squares
    own = _CANCELLED**2 * jnp.where(significant, y, 0) ** 2
    allowed = jnp.sqrt(squares.rmv(own + jnp.where(significant, 0, model.rows * y**2)))
    cancels = every(defect <= 2 * _pooled(model.w, allowed))
    return separates & cancels & (sizes["defect"] <= demands.defect), ratio(y, peak(y))


def can_find_rays(setup: Setup) -> bool:
    """Not in a plain solve, which may not restart to check feasibility."""
    model = setup.model
    functions = [part.function for part in model.w.parts]
    sets = all(function.is_set and function.domain is not None for function in functions)
    return sets and model.phi.is_quadratic and not setup.settings.options.plain


def _ray(setup: Setup, point: Point, move: Array) -> tuple[Array, Array]:
    """Along a ray the constraints stay as they are, and phi falls linearly."""
    model, scaling, units = setup.model, setup.plan.scaling, setup.units
    demands = _Demands.of(model)
    far = peak(point.w / scaling.columns) > demands.far * units.length
    d = _recession(model.w, jnp.where(far, point.w, move))
    d = ratio(d, peak(d / scaling.columns))
    significant = jnp.abs(d) > demands.noise * scaling.columns
    curvatures = jnp.abs(setup.plan.diagonals[0]) * d**2
    descent, bend, length, own_bend, noise_bend = totals(
        -units.linear * d,
        d * model.phi.hessian(point.w).mv(d),
        (d / scaling.columns) ** 2,
        jnp.where(significant, curvatures, 0),
        jnp.where(significant, 0, curvatures),
    )
    straight = bend <= 4 * demands.eps * scaling.curvature * length
    straight &= bend <= _CANCELLED * own_bend + 2 * len(d) * noise_bend

    drift = jnp.abs(model.w.operator.mv(d))
    allowed = jnp.sqrt(
        units.squares.mv(jnp.where(significant, (_CANCELLED * d) ** 2, len(d) * d**2))
    )
    if model.slack is not None:
        allowed = _pooled(model.v, allowed)
    stays = every((drift <= 2 * allowed) & (scaling.rows * drift <= demands.noise))
    reach = jnp.abs(point.x) + units.force * scaling.rows
    falls = descent > demands.beyond * dot(drift, reach) + 10 * demands.noise * units.force
    return straight & stays & falls, ratio(d, peak(d))


def judge(setup: Setup, point: Point, w_move: Array, x_move: Array) -> tuple[Array, Point]:
    """A status, and the point with the certificate, if there is one, in place of x or w.

    `UNBOUNDED` here means only that there is a ray. The loop then checks for a feasible point.
    """
    model, status = setup.model, jnp.int32(RUNNING)
    if any(part.function.domain is None for part in model.w.parts):
        return status, point
    verdict = point
    if can_find_rays(setup):
        found, d = _ray(setup, point, w_move)
        status = jnp.where(found, jnp.int32(Status.UNBOUNDED), status)
        verdict = verdict._replace(w=jnp.where(found, d, point.w))
    if model.rows:
        found, y = _infeasible(setup, point, x_move)
        status = jnp.where(found, jnp.int32(Status.INFEASIBLE), status)
        verdict = Point(
            w=jnp.where(found, point.w, verdict.w),
            x=jnp.where(found, y, point.x),
            slope=jnp.where(found, -model.w.operator.rmv(y), point.slope),
        )
    return status, verdict
