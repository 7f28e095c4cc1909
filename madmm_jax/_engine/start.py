"""Where ADMM starts: from the user's point, or from an earlier solution."""

from typing import NamedTuple

import jax.numpy as jnp
from chex import ArrayTree
from jax import Array
from jax.typing import ArrayLike

from .._admm.anderson import Memory
from .._admm.guard import Guard
from .._admm.images import has_images, images_at
from .._admm.pause_rule import PauseRule
from .._admm.schedule import Acceleration, Schedule
from .._admm.sigma import AdaptiveSigma
from .._admm.state import AdmmState
from .._admm.strides import first_pace
from .._geometry.setup import Point, Setup
from .._tools.space import ravel
from .._tools.tree import all_finite, select
from .._tools.vectors import join
from .._verdict.progress import Progress
from .._verdict.records import Records
from .._verdict.residuals import Residuals
from .._verdict.status import first_status, has_point


class Warm(NamedTuple):
    """A warm start, in the user's shapes and precision."""

    w: ArrayTree
    x: ArrayTree | None = None
    subgradient: Array | None = None
    """A subgradient of p + q at w. By default, the one that would make the point stationary."""
    sigma: ArrayLike = 0.0
    """Zero if it is not known."""
    status: ArrayLike = 0
    """Of the solve that it came from; by default, that of a solution."""


def _warm_point(setup: Setup, warm: Warm) -> tuple[Point, Array]:
    """The point, and whether it can be used."""
    model = setup.model
    w = model.completed(ravel(warm.w).astype(model.dtype))
    x = jnp.zeros(model.rows, model.dtype) if warm.x is None else ravel(warm.x).astype(model.dtype)
    gradient = model.phi.gradient(w)
    stationary = -gradient - model.w.operator.rmv(x)
    subgradient = stationary if warm.subgradient is None else warm.subgradient
    point = Point(w, x, subgradient.astype(model.dtype))
    sigma = jnp.asarray(warm.sigma, w.dtype)
    finite = all_finite(point, sigma, gradient if model.is_sampled else None)
    return point, has_point(jnp.asarray(warm.status)) & finite


def _made_consistent(setup: Setup, point: Point, sigma: Array) -> Point:
    """Take the prox again, so that the subgradient is exact. Nothing changes unless p or q has."""
    model, weight = setup.model, sigma / setup.plan.scaling.columns**2
    z = point.w + point.subgradient / weight
    w = model.w.prox(z, 1 / weight)
    return setup.point(w, point.x, weight * (z - w))


def first_state(setup: Setup, warm: Warm | None, valid: Array, pause_rule: PauseRule) -> AdmmState:
    model, settings, options = setup.model, setup.settings, setup.settings.options
    w = model.first_point()
    if not options.plain and any(given is not None for given in model.start):
        w = model.w.into_domain(w)
    point = setup.cold_point(w)
    sigma = jnp.where(settings.sigma_given | options.plain, settings.sigma, setup.natural_sigma)

    status = first_status(setup, w, valid)
    iterate = join(point.w, point.x)
    if warm is not None:
        given, usable = _warm_point(setup, warm)
        old_sigma = jnp.asarray(warm.sigma, model.dtype)
        sigma = jnp.where(usable & ~settings.sigma_given & (old_sigma > 0), old_sigma, sigma)
        point = select(usable, given, point)
    if warm is not None or setup.plan.guarded:  # the point may be measured before any step
        point = _made_consistent(setup, point, sigma)
    if warm is not None:
        if setup.plan.guarded:
            usable &= all_finite(model.phi.gradient(point.w))
        iterate = jnp.where(usable, join(point.w, point.x), iterate)

    zero = jnp.int32(0)
    records = Records.empty(setup, point)
    acceleration = Acceleration.of(setup)
    images = images_at(model, iterate) if has_images(setup) else None
    memory = None
    if acceleration == Acceleration.ANDERSON:
        carried = 0 if images is None else len(images)
        memory = Memory.empty(Schedule.of(setup).groups, iterate, carried)
    return AdmmState(
        progress=Progress(point, Residuals.unknown(sigma), status, zero, zero, records),
        iterate=iterate,
        move=jnp.zeros_like(iterate),
        penalty=AdaptiveSigma.first(sigma),
        guard=Guard.first(sigma) if setup.plan.guarded else None,
        memory=memory,
        schedule=Schedule.of(setup),
        pause_rule=pause_rule,
        extra=options.method.extra(point.w) if options.method else images,
        check_first=None if warm is None else jnp.array(True),
        pace=first_pace(setup, iterate) if acceleration.takes_strides else None,
    )
