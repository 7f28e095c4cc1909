"""Primal-dual interior steps for cone programs: where they start, how far they go, what they offer.

Off the central path, a point lies about √μ from the solution. So once the tolerance is met, a few
steps only centre the iterate, until its projection onto the cone's boundary meets it too. That
point is within about μ, and exactly complementary. Where no solution is strictly complementary
there may be no such point, and the interior one is the answer.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..._geometry.setup import Point, Setup
from ..._linear.system import System
from ..._model.model import Model
from ..._tools.arrays import epsilon
from ..._tools.batch import only_if
from ..._tools.reductions import dot, every, inf_norm
from ..._tools.tree import all_finite, select
from ..._verdict.residuals import measure
from ..._verdict.status import meets_tolerance
from ...prox._spectral import is_spectral
from ..composite import Composite
from ..method import Candidate, NewtonMethod, Start
from . import system, tuning
from .direction import Direction, EmbeddedPoint, direction
from .form import (
    ConicForm,
    InexactPoint,
    conic_form,
    has_conic_form,
    is_cone_program,
    unscaled_form,
)
from .product import Product


class ConeState(NamedTuple):
    iterate: EmbeddedPoint
    regularization: Array
    """Multiplies the regularization."""
    centrings: Array
    """The points offered since the tolerance was first met."""
    sufficient: InexactPoint
    """The last interior point that met it."""


def _centre(form: ConicForm) -> EmbeddedPoint:
    centre = Product(form.cone).centre(form.q.dtype)
    length = form.primal * (tuning.semidefinite_room if is_spectral(form.cone) else 1)
    s, z = length * centre / form.rows, form.dual * centre * form.rows
    return EmbeddedPoint(jnp.zeros_like(form.q), s, z, jnp.ones_like(length), length * form.dual)


def init(setup: Setup, start: Start) -> ConeState:
    """The centre of the cone, in the problem's own units. A warm start would lie off the path."""
    one = jnp.ones_like(start.sigma)
    return ConeState(_centre(conic_form(setup)), one, jnp.int32(0), InexactPoint(start.point, one))


def _moved(state: ConeState, found: Direction) -> ConeState:
    """Take the step, unless its solves failed; and regularize more or less as they ask."""
    longest = 1 / jnp.maximum(found.inverse_step, 0.5)
    share = tuning.least_share + (tuning.most_share - tuning.least_share) * jnp.minimum(longest, 1)
    length = jnp.minimum(share * longest, 1)
    new = jax.tree.map(lambda value, change: value + length * change, state.iterate, found.change)

    stable = found.first_error < tuning.unstable
    sound = all_finite(new) & (stable | (found.error < tuning.useless))
    change = jnp.where(stable, 1 / tuning.scale_change, tuning.scale_change)
    change, scale = jnp.where(found.error <= tuning.accurate, 1, change), state.regularization
    scale = jnp.where(sound, scale * change, tuning.scale_after_failure * scale)
    scale = jnp.maximum(scale, tuning.scale_range[0])
    return state._replace(iterate=select(sound, new, state.iterate), regularization=scale)


def on_the_boundary(setup: Setup, point: Point) -> Point:
    """The nearest point with an exact subgradient."""
    composite = Composite(setup.model)
    y, multiplier, image = composite.from_point(point)
    step = composite.units(setup.plan.scaling)[0] ** -2 / setup.natural_sigma
    excess, w = composite.resolve(image + step * multiplier, step)
    return composite.to_point(y, excess / step, w)


def _is_only_feasibility_met(form: ConicForm, x: Array, s: Array, tol: Array) -> Array:
    """Whether there is no objective, and x is feasible against the data's size.

    The multiplier is then exactly 0, which z only nears.
    """
    violation = inf_norm(form.rows * (form.A.mv(x) + s - form.b))
    return every((form.q == 0) & (form.P.mv(x) == 0)) & (violation <= tol * form.primal)


def _divisor(form: ConicForm, iterate: EmbeddedPoint) -> Array:
    """τ; but more near a certificate, where x / τ is so large that it would hide the proof.

    Near a distant solution τ is small too. But there κ, the duality gap, is small beside the
    objective.
    """
    x, _, _, tau, kappa = iterate
    gap_is_closing = kappa < tuning.closing * jnp.abs(dot(form.q, x))
    return jnp.where(gap_is_closing, tau, jnp.maximum(tau, kappa / _centre(form).kappa))


def step(setup: Setup, old: ConeState) -> tuple[ConeState, Candidate]:
    form, centring = conic_form(setup), old.centrings > 0
    found = direction(form, old.iterate, old.regularization, centring)
    state = _moved(old, found)
    x, s, z, _, _ = state.iterate

    divisor = _divisor(form, state.iterate)
    done = _is_only_feasibility_met(form, x / divisor, s / divisor, setup.settings.tol)
    inner = form.pair_of(x / divisor, s / divisor, jnp.where(done, 0, z / divisor))
    enough = meets_tolerance(setup, measure(setup, *inner))
    sufficient = select(enough, inner, old.sufficient)
    centrings = old.centrings + (enough | centring).astype(jnp.int32)
    centred = centring & (found.inverse_step < tuning.centred)
    centrings = jnp.where(centred, jnp.maximum(centrings, tuning.most_centrings), centrings)
    settled = (centrings > tuning.most_centrings) | (done & enough)
    offered = select(settled, sufficient, inner)

    def projected(pair: InexactPoint) -> InexactPoint:
        return InexactPoint(on_the_boundary(setup, pair.point), jnp.zeros_like(pair.slackness))

    offered = only_if((centrings > 0) & ~settled, projected, offered)

    # A distant solution has a small τ, and its own μ is the embedding's over τ².
    own_mu = found.mu / jnp.clip(divisor, epsilon(x.dtype), 1) ** 2
    can_move = own_mu > epsilon(x.dtype) ** 1.25
    can_move &= state.regularization <= tuning.scale_range[1]
    exhausted = settled | ((centrings == 0) & ~can_move)
    candidate = Candidate(offered.point, x, form.multiplier_of(z), offered.slackness)
    candidate = candidate._replace(exhausted=exhausted, polishing=centrings > 0)
    return state._replace(centrings=centrings, sufficient=sufficient), candidate


def _typical_system(model: Model) -> System:
    form = unscaled_form(model)
    _, s, z, one, _ = _centre(form)
    return system.assemble(form, Product(form.cone).scaling(s, z), one, one).system


CONE_STEPS = NewtonMethod(
    "cone steps",
    has_conic_form,
    init,
    step,
    patience=tuning.patience,
    system=_typical_system,
    needs_direct=True,
    suffices=is_cone_program,
)
