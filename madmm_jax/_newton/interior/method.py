"""Primal-dual interior steps, for any smooth phi when p and q are piecewise linear.

Semismooth steps find one new active bound at a time on some problems, and take thousands of steps.
Here each step is Newton's on the equations of `direction`, with a predictor and a corrector that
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
from ..._tools.reductions import dot, every, inf_norm, inf_norms, summarize, total, totals
from ..._tools.tree import select
from ..._tools.vectors import cut, pad
from ..composite import Composite, ShiftedSystem
from ..method import Candidate, NewtonMethod, Start
from ..polyhedral import is_polyhedral
from ..sides import Sides
from . import tuning
from .direction import Linearized, Variables, kept_inside, paired
from .polish import Polish, polishes, while_polishing
from .regularization import next_dual_regularization, primal_range


class InteriorState(NamedTuple):
    variables: Variables
    dual_regularization: Array
    """The weight of the proximal term on the multipliers, in units of 1 / σ."""
    primal_regularization: Array
    """The weight of the proximal term on y, in units of σ."""
    polish: Polish | None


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


def init(setup: Setup, start: Start) -> InteriorState:
    """Start well inside: about as far from each bound as the point is long."""
    composite, units, dtype = Composite.of(setup), setup.units, setup.model.dtype
    sides = Sides.of(composite)
    factors, columns = composite.units(setup.plan.scaling)
    y, multiplier, image = composite.from_point(start.point)
    residual = composite.G(y) - image
    scaled = factors * image, factors * residual, multiplier / factors
    size, violation, dual_size = inf_norms(*scaled)
    gradient = units.linear[: len(y)] if setup.model.phi.is_quadratic else composite.gradient(y)
    room = (size + violation) / 2 + tuning.least_room * units.primal
    dual = (dual_size + inf_norm(columns * gradient)) / 2 + tuning.least_room * units.dual
    mu = room * dual

    room = room / sides.factors(setup.plan.scaling)
    y = _moved_inside(sides, y, tuning.inside * room)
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
    polish = None
    if polishes(setup):
        variables, polish = Polish.first(setup, sides, start.point, variables)
    delta, rho = tuning.first_dual(dtype), primal_range(setup.model)[0]
    return InteriorState(variables, jnp.array(delta, dtype), jnp.array(rho, dtype), polish)


def _longest(at: Variables, move: Variables, share: float) -> tuple[Array, Array]:
    """The steps, at most 1, that take the slacks and the multipliers `share` of the way to zero."""
    falls = [ratio(jnp.maximum(-d, 0), x) for x, d in zip(at[2:], move[2:], strict=True)]
    primal, dual = (1 / jnp.maximum(fall / share, 1) for fall in summarize(falls))
    return primal, dual


def _trusted(linear: Linearized, dy: Array, length: Array, gap: Array) -> Array:
    """Halve a step until phi is defined there, and not much steeper than its model says."""
    composite, y = linear.sides.composite, linear.at.y
    gradient, curvature = composite.gradient(y), dot(dy, composite.hessian(y).mv(dy))
    allowed = 2 * curvature + total(jnp.abs(dy * linear.dual)) + gap
    shortest = length / 2.0**tuning.most_halvings

    def too_long(length: Array) -> Array:
        rise = dot(dy, composite.gradient(y + length * dy) - gradient)
        return ~(rise <= length * allowed) & (length > shortest)

    length = jax.lax.while_loop(too_long, lambda length: length / 2, length)
    return jnp.where(length > shortest, length, 0)


def _factor(setup: Setup, linear: Linearized, state: InteriorState) -> tuple[Solve, Array]:
    sides, sigma = linear.sides, setup.newton_sigma
    columns = sides.composite.units(setup.plan.scaling)[1]
    system = sides.system(linear.at.y, linear.weights)
    proximal = sigma * state.primal_regularization / columns**2
    system, shift = ShiftedSystem.of(system, proximal, tuning.shift)
    if setup.constants and setup.constants.gram is not None and sides.planes is None:
        system = system._replace(gram=setup.constants.gram * (sigma / state.dual_regularization))
    return solver_for(system).with_fallback(None).factor(system), shift


def step(setup: Setup, state: InteriorState) -> tuple[InteriorState, Candidate]:
    sides, at, sigma = Sides.of(Composite.of(setup)), state.variables, setup.newton_sigma
    factors = sides.factors(setup.plan.scaling)
    linear = Linearized.of(sides, at, state.dual_regularization / (sigma * factors**2))
    solve, shift = _factor(setup, linear, state)
    heavy = linear.weights > sigma * factors**2

    predictor = linear.direction(solve, heavy, jnp.zeros_like(at.slacks))
    primal, dual = _longest(at, predictor, 1)
    after = at.slacks + primal * predictor.slacks, at.multipliers + dual * predictor.multipliers
    products = at.slacks * at.multipliers, after[0] * after[1]
    gap, reached, count = totals(*products, paired(sides).astype(sigma.dtype))
    centring = jnp.minimum(ratio(reached, gap), 1) ** 3
    if not setup.model.phi.is_quadratic:
        unfinished = ratio(total(jnp.abs(predictor.y * linear.dual)), gap)
        centring = jnp.maximum(centring, jnp.minimum(unfinished, 1) / tuning.unfinished_share)
    credit = jnp.minimum(jnp.minimum(primal, dual) / tuning.credible_predictor, 1)
    target = centring * ratio(gap, count) - credit * predictor.slacks * predictor.multipliers
    move = linear.direction(solve, heavy, while_polishing(state.polish, 0, target))

    broke_down = ~every(jnp.isfinite(move.y))
    move = jax.tree.map(lambda x: jnp.where(broke_down, 0, x), move)
    primal, dual = while_polishing(state.polish, (1, 1), _longest(at, move, tuning.to_the_boundary))
    if not setup.model.phi.is_quadratic:
        primal = dual = _trusted(linear, move.y, jnp.minimum(primal, dual), gap)
    lengths = Variables(y=primal, equalities=dual, slacks=primal, multipliers=dual)
    new = jax.tree.map(lambda value, length, change: value + length * change, at, lengths, move)

    delta, rho = state.dual_regularization, state.primal_regularization
    lowered = jnp.maximum(rho / tuning.change, primal_range(setup.model)[1])
    usual = next_dual_regularization(setup, linear, move, shift, delta), lowered
    raised = tuning.dual_growth_after_breakdown * delta, tuning.primal_growth_after_breakdown * rho
    delta, rho = while_polishing(state.polish, (delta, rho), select(broke_down, raised, usual))
    point, slackness = sides.on_the_boundary(setup, new.y, new.net)
    multiplier_move = cut(move.net, range(sides.function.size))
    if (polish := state.polish) is not None:
        new, polish = polish.after(setup, sides, at, new, broke_down)
    candidate = Candidate(point, move.y, multiplier_move, slackness)
    return InteriorState(new, delta, rho, polish), candidate


def _suits(model: Model) -> bool:
    return not model.w.is_smooth and is_polyhedral(model)


def _typical_system(model: Model) -> System:
    sides = Sides.of(Composite(model))
    y = jnp.ones(sides.composite.size, model.dtype)
    return ShiftedSystem.of(sides.system(y, jnp.ones_like(sides.bounds[0])), y, tuning.shift).system


INTERIOR_STEPS = NewtonMethod(
    "interior steps",
    _suits,
    init,
    step,
    patience=tuning.patience,
    system=_typical_system,
    needs_direct=True,
    suffices=lambda model: model.phi.is_quadratic,
)
