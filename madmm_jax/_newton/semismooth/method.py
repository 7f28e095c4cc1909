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
from ..._tools.arrays import epsilon, ratio
from ..._tools.reductions import dot, inf_norm, inf_norms
from ..._tools.tree import select
from ..composite import Composite
from ..method import Candidate, NewtonMethod, Start
from . import tuning
from .line_search import minimize_along


class Subproblem(NamedTuple):
    anchor: Array
    multiplier: Array
    penalty: Array
    """For each equilibrated row, in units of σ; as is `damping`."""
    damping: Array
    tolerance: Array
    violation: Array
    """Each equilibrated row's residual after the previous round."""


class SemismoothState(NamedTuple):
    y: Array
    problem: Subproblem
    steps: Array
    """Taken on this subproblem."""
    sigma: Array


def init(setup: Setup, start: Start) -> SemismoothState:
    y, multiplier, _ = Composite.of(setup).from_point(start.point)
    problem = Subproblem(
        anchor=y,
        multiplier=multiplier,
        penalty=jnp.full_like(multiplier, tuning.first_penalty),
        damping=jnp.full_like(start.sigma, tuning.first_damping),
        tolerance=tuning.first_tolerance * jnp.minimum(start.residual, 1),
        violation=jnp.full_like(multiplier, jnp.inf),
    )
    return SemismoothState(y, problem, jnp.int32(0), start.sigma)


def step(setup: Setup, state: SemismoothState) -> tuple[SemismoothState, Candidate]:
    composite = Composite.of(setup)
    y, problem, steps, sigma = state
    rows, columns = composite.units(setup.plan.scaling)
    penalty = sigma * problem.penalty * rows**2
    damping = sigma * problem.damping / columns**2

    # The Newton direction.
    z = composite.G(y) + problem.multiplier / penalty
    smooth = composite.gradient(y) + damping * (y - problem.anchor)
    estimate = penalty * composite.resolve(z, 1 / penalty).excess
    gradient = smooth + composite.G_adjoint(estimate)
    envelope = composite.envelope_hessian(z, penalty)
    system = composite.system(y, envelope, damping, tuning.shift).system
    answer = solver_for(system).factor(system)(-gradient, None)
    direction = jnp.where(jnp.isfinite(dot(answer.x, gradient)), answer.x, 0)

    # The exact line search.
    image, first_slope = composite.G(direction), dot(direction, gradient)
    quadratic = setup.model.phi.is_quadratic
    curvature = damping * direction + (composite.hessian(y).mv(direction) if quadratic else 0)
    own_gradient = composite.gradient(y)

    def smooth_change(length: Array) -> Array:
        if quadratic:
            return length * curvature
        return length * curvature + composite.gradient(y + length * direction) - own_gradient

    def slope_at(length: Array) -> Array:
        change = penalty * composite.resolve(z + length * image, 1 / penalty).excess - estimate
        return first_slope + dot(direction, smooth_change(length)) + dot(image, change)

    length = minimize_along(slope_at, first_slope)
    new_y = y + length * direction
    resolved = composite.resolve(z + length * image, 1 / penalty)
    multiplier = penalty * resolved.excess
    y_move, multiplier_move = new_y - problem.anchor, multiplier - problem.multiplier

    # The next subproblem, if this one is done.
    smooth = columns * (smooth + smooth_change(length))
    of_rows = columns * composite.G_adjoint(multiplier)
    error, moved, size = inf_norms(smooth + of_rows, length * direction / columns, y / columns)
    solved = error <= problem.tolerance * (setup.units.dual + inf_norm(smooth, of_rows))
    stalled = moved <= tuning.stalled * epsilon(y.dtype) * size
    violation = jnp.abs(rows * multiplier_move / penalty)
    following = _following(setup, problem, violation, steps)
    following = following._replace(anchor=new_y, multiplier=multiplier)
    done = solved | stalled | (steps >= tuning.most_steps)
    if not setup.model.w.separable:
        too_large = ~done & (steps >= tuning.hard_steps)
        relieved = following._replace(
            penalty=problem.penalty / tuning.relief,
            damping=following.damping / tuning.relief,
            tolerance=problem.tolerance,
        )
        following, done = select(too_large, relieved, following), done | too_large
    problem, steps = select(done, (following, jnp.int32(0)), (problem, steps + 1))

    point = composite.to_point(new_y, multiplier, resolved.w)
    point = _consistent(composite, point, sigma * rows**2)
    candidate = Candidate(point, y_move, multiplier_move, inner_steps=answer.steps)
    return SemismoothState(new_y, problem, steps, sigma), candidate


def _consistent(composite: Composite, point: Point, penalty: Array) -> Point:
    """Take the prox again at a mild penalty: a large one magnifies rounding in the subgradient."""
    y, multiplier, image = composite.from_point(point)
    resolved = composite.resolve(image + multiplier / penalty, 1 / penalty)
    fresh = penalty * resolved.excess
    # Where the two differ by no more than the new one's own rounding, the old one is the better.
    rounding = 4 * epsilon(y.dtype) * (penalty * jnp.abs(image) + jnp.abs(multiplier))
    multiplier = jnp.where(jnp.abs(fresh - multiplier) <= rounding, multiplier, fresh)
    return composite.to_point(y, multiplier, resolved.w)


def _following(setup: Setup, problem: Subproblem, violation: Array, steps: Array) -> Subproblem:
    dtype = violation.dtype
    worst, old_worst = inf_norms(violation, problem.violation)
    growth = tuning.common_growth
    common = jnp.where(steps < tuning.few_steps, jnp.array(growth**2, dtype), growth)
    common = jnp.where(worst > old_worst / tuning.good_fall, common, 1)
    own = tuning.worst_row_growth * ratio(violation, worst) ** tuning.share_exponent
    own = jnp.where(violation > problem.violation / tuning.good_fall, own, 1)
    penalty = problem.penalty * jnp.maximum(common, own)

    least_tolerance = tuning.least_tolerance(dtype) * setup.settings.tol
    return problem._replace(
        penalty=Composite(setup.model).tie(jnp.minimum(penalty, tuning.most_penalty(dtype))),
        damping=jnp.maximum(problem.damping / tuning.damping_fall, tuning.least_damping(dtype)),
        tolerance=jnp.maximum(problem.tolerance / tuning.tolerance_fall, least_tolerance),
        violation=violation,
    )


SEMISMOOTH_STEPS = NewtonMethod(
    "semismooth steps",
    suits=lambda model: True,
    init=init,
    step=step,
    patience=tuning.patience,
    system=lambda model: Composite(model).typical_system(),
)
