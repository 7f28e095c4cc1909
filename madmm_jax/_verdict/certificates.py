"""Verify certificates of infeasibility and unboundedness, on the unscaled data.

A computed certificate has a small defect, and so rules out solutions only within some ball. It is
*exact* if that defect is, in each row or column, no more than a few roundings of the data there
would cause. Only an exact one ends a solve at once. Any other may belong to a problem whose
solution is merely far away, so it is held until the solve can get no further.

G. Banjac, P. Goulart, B. Stellato and S. Boyd, Infeasibility detection in the alternating
direction method of multipliers for convex optimization, 2019.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._geometry.setup import Point, Setup
from .._model.model import Block, Model
from .._model.solution import Status
from .._tools.arrays import epsilon, ratio
from .._tools.compile import scoped
from .._tools.reductions import every, inf_norm, summarize, totals
from .._tools.space import ravel
from .._tools.tree import select
from .._tools.vectors import cut, head, join
from . import tuning
from .residuals import Residuals, objective_size
from .status import RUNNING


class FarkasCertificate(NamedTuple):
    """Here `UNBOUNDED` means only that there is a ray. The loop then seeks a feasible point."""

    status: Array
    """`RUNNING` if there is none."""
    point: Point
    """With the certificate in place of x, or the ray in place of w."""
    radius: Array
    """Of the ball that holds no feasible point, or for a ray no multiplier, in the equilibrated
    problem. It is infinite for an exact certificate, and zero if there is none."""
    strength: Array
    """The radius times the squared margin of separation or descent. As the defect falls, this grows
    if the margin converges, and falls if the margin vanishes with the defect."""
    first_strength: Array
    """The strength of the first certificate of this kind in the solve."""

    @staticmethod
    def none(point: Point) -> "FarkasCertificate":
        zero = jnp.zeros((), point.w.dtype)
        return FarkasCertificate(jnp.int32(RUNNING), point, zero, zero, zero)

    @property
    def is_exact(self) -> Array:
        return jnp.isinf(self.radius)

    def or_stronger(self, other: "FarkasCertificate") -> "FarkasCertificate":
        """Infeasibility comes first, since a ray does not settle a status."""
        alike = self.status == other.status
        outranks = (self.status == RUNNING) | (other.status == int(Status.INFEASIBLE))
        first = jnp.where(alike, self.first_strength, other.first_strength)
        other = other._replace(first_strength=first)
        return select(jnp.where(alike, other.radius > self.radius, outranks), other, self)

    def stands(self, setup: Setup, best: Point, residuals: Residuals) -> Array:
        """Whether there is a certificate, and later steps have not refuted it.

        A near solution on or beyond the edge of its ball refutes it. So does a ball that grows only
        while the margin shrinks: a curved set may then touch the constraints far away.
        """
        scaling, is_ray = setup.plan.scaling, self.status == int(Status.UNBOUNDED)
        primal, dual = inf_norm(best.w / scaling.columns), inf_norm(best.x / scaling.rows)
        # So far out, rounding may excuse any residual, but not the objective's error.
        scale = objective_size(setup.model, best) + setup.units.dual * setup.units.primal
        near = residuals.worst <= tuning.refuting_residual
        near &= residuals.objective_error <= tuning.refuting_error * scale
        refuted = near & (2 * jnp.where(is_ray, dual, primal) > self.radius)
        if not _has_flat_domains(setup.model):
            refuted |= self.strength < tuning.faded * self.first_strength
        return (self.status != RUNNING) & ~refuted


def _has_flat_domains(model: Model) -> bool:
    domains = (part.function.domain for part in model.w.parts)
    return all(domain is not None and domain.separable for domain in domains)


def _recession(block: Block, direction: Array) -> Array:
    return ravel(block.map(lambda entry, d: entry.domain.recession(d), direction))


def _pooled(block: Block, sizes: Array) -> Array:
    """The entries of a set that is not separable are all judged by the largest of their sizes."""
    each = [(part.function.separable, cut(sizes, at)) for part, at in block.pieces]
    return join(*(x if separable else jnp.full(len(x), inf_norm(x)) for separable, x in each))


class _Defect(NamedTuple):
    """The residual of a certificate in each column, or of a ray in each row."""

    sizes: Array
    own: Array
    """The size of the products with the certificate's significant entries."""
    noise: Array
    """The size of the products with its other entries."""
    total: Array
    """Of the sizes, in the equilibrated problem."""


def _product_sizes(squares: Callable[[Array], Array], z: Array, significant: Array) -> list[Array]:
    """The root of the sum of squared products, with z's significant entries and with its others."""
    return [jnp.sqrt(squares(jnp.where(part, z**2, 0))) for part in (significant, ~significant)]


def _graded(
    model: Model, status: Status, point: Point, margin: Array, defect: _Defect, unit: Array
) -> FarkasCertificate:
    """With its radius. `unit` is the typical size of a point, or for a ray of a multiplier."""
    share, radius = tuning.exact_defect(model.user_dtype), margin / defect.total
    if _has_flat_domains(model):
        exact = every((defect.sizes + defect.noise <= share * defect.own) | (defect.own == 0))
    else:  # a tiny entry may be what keeps it inside a curved cone, so none passes for noise
        exact = every(defect.sizes <= share * (defect.own + defect.noise))
        exact &= share * radius >= unit
    radius = jnp.where(exact, jnp.inf, jnp.minimum(radius, jnp.finfo(radius.dtype).max))
    strength = radius * margin**2
    return FarkasCertificate(jnp.int32(status), point, radius, strength, strength)


def _infeasible(setup: Setup, best: Point, y: Array) -> FarkasCertificate:
    """y is a certificate if `<y, A u + B v - c>` is positive for all u and v in the domains."""
    model, scaling, dtype = setup.model, setup.plan.scaling, setup.model.user_dtype
    if model.slack is not None:
        y = y + _recession(model.v, -model.slack * y) / model.slack
    y = ratio(y, inf_norm(y / scaling.rows))
    normal = -model.w.operator.rmv(y)
    supports = jnp.stack(model.w.map(lambda entry, z: entry.domain.support(z), normal))
    offset, offset_size = totals(model.c * y, jnp.abs(model.c * y))
    defect = jnp.abs(_recession(model.w, normal))
    scaled = scaling.columns * defect
    sums = [scaled, defect * jnp.abs(best.w), jnp.abs(normal * best.w)]
    largest, defects, gain, products = summarize([scaled], sums)
    rounding = tuning.separation_roundings * epsilon(dtype) * (products + offset_size)
    separation = -offset - jnp.sum(supports) - rounding
    separates = separation > tuning.least_radius(dtype) * (gain + setup.units.primal * defects)
    # What is left in a column must be small beside its products, or come from noise in y.
    significant = jnp.abs(y) > tuning.noise(dtype) * scaling.rows
    own, noise = _product_sizes(setup.units.squares.rmv, y, significant)
    own = _pooled(model.w, own)
    allowed = tuning.cancelled * own + model.rows**0.5 * _pooled(model.w, noise)

    point = Point(best.w, ratio(y, inf_norm(y)), ratio(normal, inf_norm(y)))
    left = _Defect(defect, own, noise, defects)
    certificate = _graded(model, Status.INFEASIBLE, point, separation, left, setup.units.primal)
    found = separates & every(defect <= 2 * allowed) & (largest <= tuning.most_defect(dtype))
    return select(found, certificate, FarkasCertificate.none(best))


def can_find_rays(setup: Setup) -> bool:
    """Not in a plain solve, which may not restart to check feasibility."""
    model = setup.model
    functions = [part.function for part in model.w.parts]
    sets = all(function.is_set and function.domain is not None for function in functions)
    return sets and model.phi.is_quadratic and not setup.settings.options.plain


def _ray(setup: Setup, best: Point, w: Array, move: Array) -> FarkasCertificate:
    """Along a ray the constraints stay as they are, and phi falls linearly."""
    model, scaling, units = setup.model, setup.plan.scaling, setup.units
    dtype = model.user_dtype
    far = inf_norm(w / scaling.columns) > tuning.far(dtype) * units.primal
    d = _recession(model.w, jnp.where(far, w, move))
    d = ratio(d, inf_norm(d / scaling.columns))
    significant = jnp.abs(d) > tuning.noise(dtype) * scaling.columns
    diagonal = jnp.abs(setup.plan.diagonals[0]) * d**2
    descents, bend = -units.linear * d, model.phi.hessian(w).mv(d)
    sums = descents, d * bend, (d / scaling.columns) ** 2
    parts = jnp.where(significant, diagonal, 0), jnp.where(significant, 0, diagonal)
    descent, curvature, length, own_curvature, noise_curvature = totals(*sums, *parts)
    straight = curvature <= 4 * epsilon(dtype) * scaling.curvature * length
    straight &= curvature <= tuning.cancelled * own_curvature + 2 * len(d) * noise_curvature
    if w.dtype == jnp.float32:  # there, a curvature that rounding hides leaves Q d far from zero
        size = inf_norm(head(d, model.kept.size))  # a slack's would depend on the rows' units
        straight &= inf_norm(bend) <= tuning.most_bend * inf_norm(setup.plan.diagonals[0]) * size

    drift = jnp.abs(model.w.operator.mv(d))
    own, noise = _product_sizes(units.squares.mv, d, significant)
    allowed = tuning.cancelled * own + len(d) ** 0.5 * noise
    if model.slack is not None:
        allowed = _pooled(model.v, allowed)
    stays = every((drift <= 2 * allowed) & (scaling.rows * drift <= tuning.noise(dtype)))
    gain, drifts = totals(drift * jnp.abs(best.x), drift * scaling.rows)
    descent -= 10 * tuning.noise(dtype) * units.dual
    falls = descent > tuning.least_radius(dtype) * (gain + units.dual * drifts)
    point = best._replace(w=ratio(d, inf_norm(d)))
    left = _Defect(drift, own, noise, drifts)
    certificate = _graded(model, Status.UNBOUNDED, point, descent, left, units.dual)
    return select(straight & stays & falls, certificate, FarkasCertificate.none(best))


@scoped("certificates")
def judge(setup: Setup, best: Point, w: Array, w_move: Array, x_move: Array) -> FarkasCertificate:
    """What the last moves of the iterate w and its multiplier prove. `best` is the best point."""
    model, certificate = setup.model, FarkasCertificate.none(best)
    if any(part.function.domain is None for part in model.w.parts):
        return certificate
    if can_find_rays(setup):
        certificate = _ray(setup, best, w, w_move)
    if model.rows:
        certificate = certificate.or_stronger(_infeasible(setup, best, x_move))
    return certificate
