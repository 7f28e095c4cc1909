"""Primal-dual interior steps, for any smooth phi when p and q are piecewise linear.

Semismooth steps find one new active bound at a time on some problems, and take thousands of steps.
Here each step is Newton's on the equations of `barrier`, with a predictor and a corrector that
drive μ to zero: S. Mehrotra, On the implementation of a primal-dual interior point method, 1992.
Proximal terms keep the system definite: S. Pougkakiotis and J. Gondzio, An interior point-proximal
method of multipliers for convex quadratic programming, 2021.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..._geometry.setup import Setup
from ..._linear.choose import solver_for
from ..._linear.system import Solve, System
from ..._model.model import Model
from ..._tools.arrays import epsilon, ratio
from ..._tools.reductions import dot, every, peak, peaks, summarize, total, totals
from ..._tools.vectors import cut, pad
from ..composite import Composite, Guarded
from ..method import Candidate, NewtonMethod, Start
from .direction import Linearized, Variables, kept_inside, paired
from .polyhedral import is_polyhedral
from .regularization import damping_range, next_softness, softness_range, unit_stiffness
from .sides import Sides

_TO_THE_BOUNDARY = 0.995  # the share of the way that a step may go
_GUARD = 1  # roundings of the Newton matrix's diagonal that are added to it
_LEAST_ROOM = 1e-3  # of a unit: the start's distance from the bounds, if the point has no size
_INSIDE = 1e-2  # of that distance: how far y itself moves inside, where phi has a domain
_CREDIBLE_PREDICTOR = 0.1  # a step length; the second-order term of a shorter one misleads
_MOST_HALVINGS = 40


class Interior(NamedTuple):
    variables: Variables
    softness: Array
    """The weight of the proximal term on the multipliers: one over a penalty."""
    damping: Array
    """That of the one on y."""


def _moved_inside(sides: Sides, y: Array, room: Array) -> Array:
    """y, off its bounds by as much of `room` as phi's domain allows."""
    if not sides.composite.model.is_sampled or not sides.copies:
        return y
    bounds = jnp.where(kept_inside(sides), sides.bounds, sides.sign * jnp.inf)
    lower, upper = (cut(row, sides.copies) for row in bounds)
    margin = jnp.minimum(cut(room, sides.copies), (upper - lower) / 10)

    def moved(share: Array) -> Array:
        return jnp.clip(y, lower + share * margin, upper - share * margin)

    def outside(share: Array) -> Array:
        finite = every(jnp.isfinite(sides.composite.gradient(moved(share))))
        return ~finite & (share > epsilon(y.dtype))

    return moved(jax.lax.while_loop(outside, lambda share: share / 10, jnp.ones((), y.dtype)))


def init(setup: Setup, start: Start) -> Interior:
    """Start well inside: about as far from each bound as the point is long."""
    composite, units, dtype = Composite.of(setup), setup.units, setup.model.dtype
    sides = Sides.of(composite)
    factors, columns = composite.units(setup.plan.scaling)
    y, multiplier, image = composite.from_point(start.point)
    size, miss, pull = peaks(
        factors * image, factors * (composite.G(y) - image), multiplier / factors
    )
    slope = units.linear[: len(y)] if setup.model.phi.is_quadratic else composite.gradient(y)
    room = (size + miss) / 2 + _LEAST_ROOM * units.length
    force = (pull + peak(columns * slope)) / 2 + _LEAST_ROOM * units.force
    mu = room * force

    room = room / sides.factors(setup.plan.scaling)
    y = _moved_inside(sides, y, _INSIDE * room)
    multiplier = pad(multiplier, range(len(image)), len(room))
    distance = sides.distance(sides.image(y))
    slacks = jnp.where(kept_inside(sides), distance, jnp.maximum(distance, room[None]))
    multipliers = jnp.maximum(sides.sign * multiplier[None], 0) + mu / slacks
    if sides.prices is not None:
        priced = sides.prices > 0
        multipliers = jnp.where(priced, jnp.minimum(multipliers, sides.prices / 2), multipliers)
        spare = sides.prices - multipliers
        excess = jnp.maximum(-distance, 0) + ratio(mu, spare)
        slacks = jnp.where(priced, jnp.maximum(distance + excess, mu / multipliers), slacks)
        slacks, multipliers = jnp.vstack([slacks, excess]), jnp.vstack([multipliers, spare])
    variables = Variables(
        y=y,
        equalities=jnp.where(sides.equal, multiplier, 0),
        slacks=jnp.where(paired(sides), slacks, 1),
        multipliers=jnp.where(paired(sides), multipliers, 0),
    )
    softness, damping = (
        jnp.array(x(setup.model).first, dtype) for x in (softness_range, damping_range)
    )
    return Interior(variables, softness, damping)


def _longest(at: Variables, move: Variables, share: float) -> tuple[Array, Array]:
    """The steps, at most 1, that take the slacks and the multipliers `share` of the way to zero."""
    falls = [ratio(jnp.maximum(-d, 0), x) for x, d in zip(at[2:], move[2:], strict=True)]
    primal, dual = (1 / jnp.maximum(fall / share, 1) for fall in summarize(falls))
    return primal, dual


def _trusted(linear: Linearized, dy: Array, length: Array, gap: Array) -> Array:
    """Halve a step until phi is defined there, and not much steeper than its model says."""
    composite, y = linear.sides.composite, linear.at.y
    gradient, bend = composite.gradient(y), dot(dy, composite.hessian(y).mv(dy))
    allowed = 2 * bend + total(jnp.abs(dy * linear.dual)) + gap
    shortest = length / 2.0**_MOST_HALVINGS

    def too_long(length: Array) -> Array:
        rise = dot(dy, composite.gradient(y + length * dy) - gradient)
        return ~(rise <= length * allowed) & (length > shortest)

    length = jax.lax.while_loop(too_long, lambda length: length / 2, length)
    return jnp.where(length > shortest, length, 0)


def _factor(setup: Setup, linear: Linearized, state: Interior) -> tuple[Solve, Array]:
    sides, sigma = linear.sides, unit_stiffness(setup)
    columns = sides.composite.units(setup.plan.scaling)[1]
    system = sides.system(linear.at.y, linear.stiffness)
    system, guard = Guarded.of(system, sigma * state.damping / columns**2, _GUARD)
    if setup.constants and setup.model.slack is None and sides.planes is None:
        system = system._replace(gram=setup.constants.gram * (sigma / state.softness))
    return solver_for(system).with_fallback(None).factor(system), guard


def step(setup: Setup, state: Interior) -> tuple[Interior, Candidate]:
    sides, at, sigma = Sides.of(Composite.of(setup)), state.variables, unit_stiffness(setup)
    factors = sides.factors(setup.plan.scaling)
    linear = Linearized.of(sides, at, state.softness / (sigma * factors**2))
    solve, guard = _factor(setup, linear, state)
    stiff = linear.stiffness > sigma * factors**2

    predictor = linear.direction(solve, stiff, jnp.zeros_like(at.slacks))
    primal, dual = _longest(at, predictor, 1)
    gap, reached, count = totals(
        at.slacks * at.multipliers,
        (at.slacks + primal * predictor.slacks) * (at.multipliers + dual * predictor.multipliers),
        paired(sides).astype(sigma.dtype),
    )
    centring = jnp.minimum(ratio(reached, gap), 1) ** 3
    if not setup.model.phi.is_quadratic:
        # While phi's model is still far off, a small μ would trap y next to the wrong bounds.
        unfinished = ratio(total(jnp.abs(predictor.y * linear.dual)), gap)
        centring = jnp.maximum(centring, jnp.minimum(unfinished, 1) / 10)
    credit = jnp.minimum(jnp.minimum(primal, dual) / _CREDIBLE_PREDICTOR, 1)
    target = centring * ratio(gap, count) - credit * predictor.slacks * predictor.multipliers
    move = linear.direction(solve, stiff, target)

    broke_down = ~every(jnp.isfinite(move.y))
    move = jax.tree.map(lambda x: jnp.where(broke_down, 0, x), move)
    primal, dual = _longest(at, move, _TO_THE_BOUNDARY)
    if not setup.model.phi.is_quadratic:
        primal = dual = _trusted(linear, move.y, jnp.minimum(primal, dual), gap)
    new = Variables(
        y=at.y + primal * move.y,
        equalities=at.equalities + dual * move.equalities,
        slacks=at.slacks + primal * move.slacks,
        multipliers=at.multipliers + dual * move.multipliers,
    )

    softness = next_softness(setup, linear, move, guard, state.softness)
    damping = jnp.maximum(state.damping / 10, damping_range(setup.model).least)
    softness = jnp.where(broke_down, 100 * state.softness, softness)
    damping = jnp.where(broke_down, 1e3 * state.damping, damping)
    point, slackness = sides.on_the_boundary(setup, new.y, new.net)
    multiplier_move = cut(move.net, range(sides.facets.size))
    return Interior(new, softness, damping), Candidate(point, move.y, multiplier_move, slackness)


def _suits(model: Model) -> bool:
    return not model.w.is_smooth and is_polyhedral(model)


def _typical_system(model: Model) -> System:
    sides = Sides.of(Composite(model))
    y = jnp.ones(sides.composite.size, model.dtype)
    return Guarded.of(sides.system(y, jnp.ones_like(sides.bounds[0])), y, _GUARD).system


INTERIOR_STEPS = NewtonMethod(
    _suits,
    init,
    step,
    patience=60,
    system=_typical_system,
    needs_direct=True,
    suffices=lambda model: model.phi.is_quadratic,
)
