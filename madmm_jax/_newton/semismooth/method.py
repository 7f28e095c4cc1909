"""A proximal augmented Lagrangian method, with semismooth Newton steps. It takes any prox.

Each round minimizes over y, with g smoothed into its Moreau envelope,

    f(y) + envelope of g at (G y + λ / penalty) + ½|y - anchor|² in diag(damping)

and then moves λ and the anchor. The penalties grow while the residual falls slowly.

X.-Y. Zhao, D. Sun and K.-C. Toh, A Newton-CG augmented Lagrangian method for semidefinite
programming, 2010. B. Hermans, A. Themelis and P. Patrinos, QPALM, 2022, for a penalty on each row.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._geometry.setup import Point, Setup
from ..._linear.choose import solver_for
from ..._tools.arrays import by_precision, epsilon, ratio
from ..._tools.reductions import dot, peak, peaks
from ..._tools.tree import select
from ..composite import Composite
from ..method import Candidate, NewtonMethod, Start
from .line_search import minimize_along

_GUARD = 40  # roundings of the Newton matrix's diagonal that are added to it
_FIRST_PENALTY = 10.0
_FIRST_DAMPING = 1e-4
_MOST_STEPS = 200  # on one subproblem
_HARD_STEPS = 15  # after which a subproblem over a prox that ties entries is relieved
_RELIEF = 30
_FEW_STEPS = 3  # a subproblem that took fewer was easy, and can bear a stiffer successor
_GOOD_FALL = 4  # a residual that falls by this factor in a round needs no larger penalty
# Large penalties make Newton steps short, so all rows grow gently, and only the slow ones fast.
_COMMON_GROWTH = 1.5
_WORST_ROW_GROWTH = 10
_SHARE_EXPONENT = 0.3  # a slow row's growth is the worst's times its share of it to this power
_DAMPING_FALL = 3
_TOLERANCE_FALL = 5


class Subproblem(NamedTuple):
    anchor: Array
    multiplier: Array
    penalty: Array
    """For each equilibrated row, in units of σ; as is `damping`."""
    damping: Array
    tolerance: Array
    violation: Array
    """Each equilibrated row's residual after the previous round."""


class Semismooth(NamedTuple):
    y: Array
    problem: Subproblem
    steps: Array
    """Taken on this subproblem."""
    sigma: Array


def init(setup: Setup, start: Start) -> Semismooth:
    y, multiplier, _ = Composite.of(setup).from_point(start.point)
    problem = Subproblem(
        anchor=y,
        multiplier=multiplier,
        penalty=jnp.full_like(multiplier, _FIRST_PENALTY),
        damping=jnp.full_like(start.sigma, _FIRST_DAMPING),
        tolerance=1e-2 * jnp.minimum(start.residual, 1),
        violation=jnp.full_like(multiplier, jnp.inf),
    )
    return Semismooth(y, problem, jnp.int32(0), start.sigma)


def step(setup: Setup, state: Semismooth) -> tuple[Semismooth, Candidate]:
    composite = Composite.of(setup)
    y, problem, steps, sigma = state
    rows, columns = composite.units(setup.plan.scaling)
    penalty = sigma * problem.penalty * rows**2
    damping = sigma * problem.damping / columns**2

    # The Newton direction.
    z = composite.G(y) + problem.multiplier / penalty
    smooth = composite.gradient(y) + damping * (y - problem.anchor)
    force = penalty * composite.resolve(z, 1 / penalty).excess
    gradient = smooth + composite.G_adjoint(force)
    system = composite.system(y, composite.stiffness(z, penalty), damping, _GUARD).system
    answer = solver_for(system).factor(system)(-gradient, None)
    direction = jnp.where(jnp.isfinite(dot(answer.x, gradient)), answer.x, 0)

    # The exact line search.
    image, first_slope = composite.G(direction), dot(direction, gradient)
    quadratic = setup.model.phi.is_quadratic
    bend = damping * direction + (composite.hessian(y).mv(direction) if quadratic else 0)
    own_gradient = composite.gradient(y)

    def smooth_change(length: Array) -> Array:
        if quadratic:
            return length * bend
        return length * bend + composite.gradient(y + length * direction) - own_gradient

    def slope_at(length: Array) -> Array:
        change = penalty * composite.resolve(z + length * image, 1 / penalty).excess - force
        return first_slope + dot(direction, smooth_change(length)) + dot(image, change)

    length = minimize_along(slope_at, first_slope)
    new_y = y + length * direction
    resolved = composite.resolve(z + length * image, 1 / penalty)
    multiplier = penalty * resolved.excess
    y_move, multiplier_move = new_y - problem.anchor, multiplier - problem.multiplier

    # The next subproblem, if this one is done.
    smooth = columns * (smooth + smooth_change(length))
    pull = columns * composite.G_adjoint(multiplier)
    error, moved, size = peaks(smooth + pull, length * direction / columns, y / columns)
    solved = error <= problem.tolerance * (setup.units.force + peak(smooth, pull))
    stalled = moved <= 50 * epsilon(y.dtype) * size
    violation = jnp.abs(rows * multiplier_move / penalty)
    following = _following(setup, problem, violation, steps)
    following = following._replace(anchor=new_y, multiplier=multiplier)
    done = solved | stalled | (steps >= _MOST_STEPS)
    if not setup.model.w.separable:
        # One step serves entries of any scale there, and may be far too stiff for some of them.
        too_stiff = ~done & (steps >= _HARD_STEPS)
        softer = following._replace(
            penalty=problem.penalty / _RELIEF,
            damping=following.damping / _RELIEF,
            tolerance=problem.tolerance,
        )
        following, done = select(too_stiff, softer, following), done | too_stiff
    problem, steps = select(done, (following, jnp.int32(0)), (problem, steps + 1))

    point = _consistent(
        composite, composite.to_point(new_y, multiplier, resolved.w), sigma * rows**2
    )
    candidate = Candidate(point, y_move, multiplier_move, inner_steps=answer.steps)
    return Semismooth(new_y, problem, steps, sigma), candidate


def _consistent(composite: Composite, point: Point, penalty: Array) -> Point:
    """Take the prox again at a mild penalty: a stiff one magnifies rounding in the subgradient."""
    y, multiplier, image = composite.from_point(point)
    resolved = composite.resolve(image + multiplier / penalty, 1 / penalty)
    fresh = penalty * resolved.excess
    # Where the two differ by no more than the new one's own rounding, the old one is the better.
    rounding = 4 * epsilon(y.dtype) * (penalty * jnp.abs(image) + jnp.abs(multiplier))
    multiplier = jnp.where(jnp.abs(fresh - multiplier) <= rounding, multiplier, fresh)
    return composite.to_point(y, multiplier, resolved.w)


def _following(setup: Setup, problem: Subproblem, violation: Array, steps: Array) -> Subproblem:
    dtype = violation.dtype
    worst, old_worst = peaks(violation, problem.violation)
    common = jnp.where(steps < _FEW_STEPS, jnp.array(_COMMON_GROWTH**2, dtype), _COMMON_GROWTH)
    common = jnp.where(worst > old_worst / _GOOD_FALL, common, 1)
    own = _WORST_ROW_GROWTH * ratio(violation, worst) ** _SHARE_EXPONENT
    own = jnp.where(violation > problem.violation / _GOOD_FALL, own, 1)
    penalty = problem.penalty * jnp.maximum(common, own)

    # Beyond these limits, rounding costs more digits than the change gains.
    most_penalty = by_precision(dtype, 1e12, 1e4)
    least_damping = by_precision(dtype, 1e-15, 1e-7)
    least_tolerance = by_precision(dtype, 1e-6, 1e-2) * setup.settings.tol
    return problem._replace(
        penalty=Composite(setup.model).tie(jnp.minimum(penalty, most_penalty)),
        damping=jnp.maximum(problem.damping / _DAMPING_FALL, least_damping),
        tolerance=jnp.maximum(problem.tolerance / _TOLERANCE_FALL, least_tolerance),
        violation=violation,
    )


SEMISMOOTH_STEPS = NewtonMethod(
    suits=lambda model: True,
    init=init,
    step=step,
    patience=200,
    system=lambda model: Composite(model).typical_system(),
)
