"""Primal-dual interior steps, for any smooth phi when p and q are piecewise linear.

Semismooth steps find one new active bound at a time on some problems, and take thousands of steps.
Here each side has a positive slack s and multiplier λ. A side that may be violated at a price, as
each half of an ℓ1 norm may, also has a positive excess e, whose multiplier is `price - λ`:

    ∇f(y) + Gᵀ (λ_upper - λ_lower + ν) = 0      s = distance(G y) + e
    s λ = μ        e (price - λ) = μ            G y = bound, with the multiplier ν, if an equality

Each step is Newton's on these, with a predictor and a corrector that drive μ to zero: S. Mehrotra,
On the implementation of a primal-dual interior point method, 1992. Proximal terms on y and the
multipliers keep the system definite: S. Pougkakiotis and J. Gondzio, An interior point-proximal
method of multipliers for convex quadratic programming, 2021.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._geometry.setup import Setup
from .._linear.choose import solver_for
from .._linear.sparse import SparseSolver
from .._linear.system import Solve, System
from .._model.model import Model
from .._tools.arrays import by_precision, epsilon, ratio
from .._tools.reductions import dot, every, peak, peaks, summarize, total, totals
from .._tools.vectors import cut, pad
from .composite import Composite, Guarded
from .facets import is_polyhedral
from .method import Candidate, NewtonMethod, Start
from .sides import Sides

_TO_THE_BOUNDARY = 0.995  # the share of the way that a step may go
_GUARD = 1  # roundings of the Newton matrix's diagonal that are added to it
_LEAST_ROOM = 1e-3  # of a unit: the start's distance from the bounds, if the point has no size
_INSIDE = 1e-2  # of that distance: how far y itself moves inside, where phi has a domain
_CREDIBLE_PREDICTOR = 0.1  # a step length; the second-order term of a shorter one misleads
_MOST_HALVINGS = 40
_LEAST_ROUNDED_SOFTNESS = 1e-9  # below it, rows that only float32 rounding makes differ would act


class _Range(NamedTuple):
    """Of a proximal term, in units of σ. It changes tenfold in a step."""

    first: float
    least: float


def _softness(model: Model) -> _Range:
    return _Range(by_precision(model.dtype, 1e-6, 1e-2), by_precision(model.dtype, 1e-16, 1e-6))


def _damping(model: Model) -> _Range:
    if model.widened:  # rounding tilts a flat direction, down which y must not run far
        return _Range(1e-6, 1e-9)
    return _Range(by_precision(model.dtype, 1e-10, 1e-5), by_precision(model.dtype, 1e-15, 1e-7))


class _Variables(NamedTuple):
    """Or a move of them. The rows of the last two are s or λ, then e or `price - λ` if any."""

    y: Array
    equalities: Array
    slacks: Array
    multipliers: Array

    @property
    def net(self) -> Array:
        """The multiplier of each row."""
        return self.multipliers[1] - self.multipliers[0] + self.equalities


class Interior(NamedTuple):
    variables: _Variables
    softness: Array
    """The weight of the proximal term on the multipliers: one over a penalty."""
    damping: Array
    """That of the one on y."""


def _unit_stiffness(setup: Setup) -> Array:
    """ADMM's natural σ falls far below phi's curvature if some variable is large."""
    return jnp.maximum(setup.natural_sigma, setup.plan.scaling.curvature)


def _paired(sides: Sides) -> Array:
    """Which slacks exist."""
    return sides.present if sides.prices is None else jnp.vstack([sides.present, sides.prices > 0])


def _kept_inside(sides: Sides) -> Array:
    """The sides that y itself must meet at every step, since phi may not be defined beyond them."""
    count = len(sides.equal)
    if not sides.composite.model.is_sampled:
        return jnp.zeros((2, count), bool)
    is_copy = pad(jnp.ones(len(sides.copies), bool), sides.copies, count)
    return sides.hard & is_copy[None]


def _moved_inside(sides: Sides, y: Array, room: Array) -> Array:
    """y, off its bounds by as much of `room` as phi's domain allows."""
    if not sides.composite.model.is_sampled or not sides.copies:
        return y
    bounds = jnp.where(_kept_inside(sides), sides.bounds, sides.sign * jnp.inf)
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
    slacks = jnp.where(_kept_inside(sides), distance, jnp.maximum(distance, room[None]))
    multipliers = jnp.maximum(sides.sign * multiplier[None], 0) + mu / slacks
    if sides.prices is not None:
        priced = sides.prices > 0
        multipliers = jnp.where(priced, jnp.minimum(multipliers, sides.prices / 2), multipliers)
        spare = sides.prices - multipliers
        excess = jnp.maximum(-distance, 0) + ratio(mu, spare)
        slacks = jnp.where(priced, jnp.maximum(distance + excess, mu / multipliers), slacks)
        slacks, multipliers = jnp.vstack([slacks, excess]), jnp.vstack([multipliers, spare])
    variables = _Variables(
        y=y,
        equalities=jnp.where(sides.equal, multiplier, 0),
        slacks=jnp.where(_paired(sides), slacks, 1),
        multipliers=jnp.where(_paired(sides), multipliers, 0),
    )
    softness, damping = (jnp.array(x(setup.model).first, dtype) for x in (_softness, _damping))
    return Interior(variables, softness, damping)


class _Linearized(NamedTuple):
    """The equations at one point, with the slacks and the multipliers eliminated."""

    sides: Sides
    at: _Variables
    dual: Array
    """The residuals: of stationarity, of the slacks' definition, and of the equalities."""
    primal: Array
    miss: Array
    softness: Array
    """Of each row, in the user's units."""
    compliance: Array
    """How far each side yields to a change of its multiplier, times that multiplier."""
    stiffness: Array
    """Of each row."""

    @staticmethod
    def of(sides: Sides, at: _Variables, softness: Array) -> "_Linearized":
        slacks, multipliers, image = at.slacks[:2], at.multipliers[:2], sides.image(at.y)
        primal = slacks - sides.distance(image)
        yields = jnp.where(_kept_inside(sides), 0, softness[None])
        if sides.prices is not None:
            primal -= jnp.where(sides.prices > 0, at.slacks[2:], 0)
            yields += ratio(at.slacks[2:], at.multipliers[2:])
        compliance = slacks + yields * multipliers
        of_sides = multipliers / compliance
        return _Linearized(
            sides=sides,
            at=at,
            dual=sides.composite.gradient(at.y) + sides.adjoint(at.net),
            primal=jnp.where(sides.present, primal, 0),
            miss=jnp.where(sides.equal, image - sides.bounds[0], 0),
            softness=softness,
            compliance=compliance,
            stiffness=of_sides[0] + of_sides[1] + jnp.where(sides.equal, 1 / softness, 0),
        )

    def direction(self, solve: Solve, stiff: Array, target: Array) -> _Variables:
        """The move that aims the products of slacks and multipliers at `target`."""
        sides, at = self.sides, self.at
        slacks, multipliers = at.slacks[:2], at.multipliers[:2]
        free_excess = jnp.zeros_like(slacks)  # the excess's move, if its multiplier stayed
        if sides.prices is not None:
            free_excess = ratio(target[2:] - at.slacks[2:] * at.multipliers[2:], at.multipliers[2:])
        primal = self.primal - free_excess
        free = (multipliers * (primal - slacks) + target[:2]) / self.compliance
        free = jnp.where(sides.present, free, 0)  # the multipliers' moves, if y stayed
        net = free[1] - free[0] + self.miss / self.softness
        rest = -ratio(net, self.stiffness)  # the move of each row that would leave its multiplier

        pull = self.dual + cut(net, sides.copies) if sides.copies else self.dual
        answer = solve(-pull, sides.without_copies(rest))
        moved = sides.image(answer.x)
        forces = sides.with_copies(answer.force, cut(net + self.stiffness * moved, sides.copies))
        # A stiff row's move is known to more digits from its force than from y.
        moved = jnp.where(stiff, ratio(forces, self.stiffness) + rest, moved)

        outward = sides.sign * moved[None]
        d_multipliers = free + multipliers / self.compliance * outward
        yields = jnp.where(_kept_inside(sides), 0, self.softness[None])
        d_slacks = yields * d_multipliers - self.primal - outward
        if sides.prices is not None:
            d_excess = free_excess + ratio(at.slacks[2:], at.multipliers[2:]) * d_multipliers
            d_slacks = jnp.vstack([d_slacks + d_excess, d_excess])
            d_multipliers = jnp.vstack([d_multipliers, -d_multipliers])
        return _Variables(
            y=answer.x,
            equalities=jnp.where(sides.equal, forces, 0),
            slacks=jnp.where(_paired(sides), d_slacks, 0),
            multipliers=jnp.where(_paired(sides), d_multipliers, 0),
        )


def _longest(at: _Variables, move: _Variables, share: float) -> tuple[Array, Array]:
    """The steps, at most 1, that take the slacks and the multipliers `share` of the way to zero."""
    falls = summarize(
        {
            "slacks": ratio(jnp.maximum(-move.slacks, 0), at.slacks),
            "multipliers": ratio(jnp.maximum(-move.multipliers, 0), at.multipliers),
        },
        {},
    )
    return tuple(1 / jnp.maximum(fall / share, 1) for fall in falls.values())  # type: ignore[return-value]


def _trusted(linear: _Linearized, dy: Array, length: Array, gap: Array) -> Array:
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


def _factor(setup: Setup, linear: _Linearized, state: Interior) -> tuple[Solve, Array]:
    sides, sigma = linear.sides, _unit_stiffness(setup)
    columns = sides.composite.units(setup.plan.scaling)[1]
    system = sides.system(linear.at.y, linear.stiffness)
    system, guard = Guarded.of(system, sigma * state.damping / columns**2, _GUARD)
    if setup.constants and setup.model.slack is None and sides.planes is None:
        system = system._replace(gram=setup.constants.gram * (sigma / state.softness))
    solver = solver_for(system)
    if isinstance(solver, SparseSolver):
        solver = SparseSolver(fallback=None)
    return solver.factor(system), guard


def step(setup: Setup, state: Interior) -> tuple[Interior, Candidate]:
    sides, at, sigma = Sides.of(Composite.of(setup)), state.variables, _unit_stiffness(setup)
    factors = sides.factors(setup.plan.scaling)
    linear = _Linearized.of(sides, at, state.softness / (sigma * factors**2))
    solve, guard = _factor(setup, linear, state)
    stiff = linear.stiffness > sigma * factors**2

    predictor = linear.direction(solve, stiff, jnp.zeros_like(at.slacks))
    primal, dual = _longest(at, predictor, 1)
    gap, reached, count = totals(
        at.slacks * at.multipliers,
        (at.slacks + primal * predictor.slacks) * (at.multipliers + dual * predictor.multipliers),
        _paired(sides).astype(sigma.dtype),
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
    new = _Variables(
        y=at.y + primal * move.y,
        equalities=at.equalities + dual * move.equalities,
        slacks=at.slacks + primal * move.slacks,
        multipliers=at.multipliers + dual * move.multipliers,
    )

    softness = _next_softness(setup, linear, move, guard, state.softness)
    damping = jnp.maximum(state.damping / 10, _damping(setup.model).least)
    softness = jnp.where(broke_down, 100 * state.softness, softness)
    damping = jnp.where(broke_down, 1e3 * state.damping, damping)
    point, slackness = sides.on_the_boundary(setup, new.y, new.net)
    multiplier_move = cut(move.net, range(sides.facets.size))
    return Interior(new, softness, damping), Candidate(point, move.y, multiplier_move, slackness)


def _next_softness(
    setup: Setup, linear: _Linearized, move: _Variables, guard: Array, softness: Array
) -> Array:
    """Stiffer rows converge faster, but need a larger guard, which holds y back.

    So stiffen them when their softness is what keeps the primal residual up, and soften them when
    the guard keeps the dual residual up and that matters more to the objective.
    """
    sides, at, limits = linear.sides, linear.at, _softness(setup.model)
    factors = sides.factors(setup.plan.scaling)
    columns = sides.composite.units(setup.plan.scaling)[1]
    residual = jnp.maximum(*jnp.abs(linear.primal)) + jnp.abs(linear.miss)
    change = jnp.maximum(*jnp.abs(move.multipliers[:2])) + jnp.abs(move.equalities)
    if setup.model.widened:
        forgiven = _explained_by_rounding(setup, linear, residual)
        change = jnp.where(forgiven & (softness <= _LEAST_ROUNDED_SOFTNESS), 0, change)
    row = summarize(
        {
            "residual": factors * residual,
            "yielded": factors * linear.softness * change,
            "size": factors * jnp.abs(sides.image(at.y)),
        },
        {"work": jnp.abs(at.net) * residual},
    )
    held = jnp.abs(guard * move.y)
    column = summarize(
        {"residual": columns * jnp.abs(linear.dual), "held": columns * held},
        {"work": held * jnp.abs(at.y)},
    )
    rounding = 10 * epsilon(softness.dtype) * row["size"]
    too_soft = row["yielded"] > jnp.maximum(row["residual"] / 10, rounding)
    too_stiff = (column["held"] > column["residual"] / 2) & (column["work"] > row["work"])
    softness = jnp.where(too_stiff, 10 * softness, jnp.where(too_soft, softness / 10, softness))
    return jnp.clip(softness, limits.least, limits.first)


def _explained_by_rounding(setup: Setup, linear: _Linearized, residual: Array) -> Array:
    """The hard rows whose residual is no more than rounding their data may have caused."""
    sides, y, model = linear.sides, linear.at.y, setup.model
    products = jnp.sqrt(setup.units.squares.mv(pad(y**2, range(len(y)), model.w.size)))
    sizes = jnp.maximum(pad(products, range(model.rows), len(residual)), jnp.abs(sides.image(y)))
    explained = residual <= 10 * epsilon(model.user_dtype) * sizes
    return explained if sides.prices is None else explained & ~jnp.any(sides.prices > 0, axis=0)


def _suits(model: Model) -> bool:
    return not model.w.is_smooth and is_polyhedral(model)


def _typical_system(model: Model) -> System:
    sides = Sides.of(Composite(model))
    y = jnp.ones(sides.composite.size, model.dtype)
    return Guarded.of(sides.system(y, jnp.ones_like(sides.bounds[0])), y, _GUARD).system


METHOD = NewtonMethod(
    _suits,
    init,
    step,
    patience=60,
    system=_typical_system,
    needs_direct=True,
    suffices=lambda model: model.phi.is_quadratic,
)
