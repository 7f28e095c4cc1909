"""A proximal augmented Lagrangian method, with semismooth Newton steps.

Each round minimizes over y, with g smoothed into its Moreau envelope,

    f(y) + envelope of g at (G y + λ / penalty) + ½|y - anchor|² in diag(damping)

and then moves λ and the anchor. The penalties grow while the residual falls slowly.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._geometry.setup import Setup
from .._tools.arrays import by_precision, epsilon, ratio
from .._tools.reductions import dot, peak
from .._tools.tree import select
from .composite import Composite
from .line_search import minimize_along
from .method import Candidate, NewtonMethod, Start

_MOST_STEPS = 200  # on one subproblem


class Subproblem(NamedTuple):
    anchor: Array
    multiplier: Array
    penalty: Array
    """For each equilibrated row, in units of σ; as is `damping`."""
    damping: Array
    tolerance: Array
    violation: Array
    """Each equilibrated row's residual after the previous round."""


class Newton(NamedTuple):
    y: Array
    problem: Subproblem
    steps: Array
    """Taken on this subproblem."""
    sigma: Array


def init(setup: Setup, start: Start) -> Newton:
    point, residual, sigma = start
    y, multiplier, _ = Composite(setup.model).from_point(point)
    penalty, violation = jnp.full_like(multiplier, 10), jnp.full_like(multiplier, jnp.inf)
    damping, tolerance = jnp.full_like(residual, 1e-4), 1e-2 * jnp.minimum(residual, 1)
    return Newton(
        y, Subproblem(y, multiplier, penalty, damping, tolerance, violation), jnp.int32(0), sigma
    )


def step(setup: Setup, state: Newton) -> tuple[Newton, Candidate]:
    composite, (y, problem, steps, sigma) = Composite(setup.model), state
    rows, columns = composite.units(setup.plan.scaling)
    penalty, damping = sigma * problem.penalty * rows**2, sigma * problem.damping / columns**2

    z = composite.G(y) + problem.multiplier / penalty
    smooth = composite.gradient(y) + damping * (y - problem.anchor)
    force = penalty * composite.resolve(z, 1 / penalty).excess
    gradient = smooth + composite.G_adjoint(force)
    direction = -composite.solver(y, composite.stiffness(z, penalty), damping, guard=40)(gradient)
    direction = jnp.where(jnp.isfinite(dot(direction, gradient)), direction, 0)
    image, first_slope = composite.G(direction), dot(direction, gradient)
    quadratic = setup.model.phi.is_quadratic
    bend = damping * direction + (composite.hessian(y).mv(direction) if quadratic else 0)

    def smooth_change(length: Array) -> Array:
        if quadratic:
            return length * bend
        return length * bend + composite.gradient(y + length * direction) - composite.gradient(y)

    def slope_at(length: Array) -> Array:
        change = penalty * composite.resolve(z + length * image, 1 / penalty).excess - force
        return first_slope + dot(direction, smooth_change(length)) + dot(image, change)

    length = minimize_along(slope_at, first_slope)
    new_y, resolved = y + length * direction, composite.resolve(z + length * image, 1 / penalty)
    multiplier = penalty * resolved.excess
    moves = new_y - problem.anchor, multiplier - problem.multiplier

    smooth, pull = (
        columns * (smooth + smooth_change(length)),
        columns * composite.G_adjoint(multiplier),
    )
    solved = peak(smooth + pull) <= problem.tolerance * (setup.units.force + peak(smooth, pull))
    stalled = length * peak(direction / columns) <= 50 * epsilon(y.dtype) * peak(y / columns)
    violation = jnp.abs(rows * moves[1] / penalty)
    following = _following(
        setup, problem._replace(anchor=new_y, multiplier=multiplier), violation, steps
    )
    done = solved | stalled | (steps >= _MOST_STEPS)
    problem, steps = select(done, (following, jnp.int32(0)), (problem, steps + 1))
    point = composite.to_point(new_y, multiplier, resolved.w)
    return Newton(new_y, problem, steps, sigma), Candidate(point, *moves)


def _following(setup: Setup, problem: Subproblem, violation: Array, steps: Array) -> Subproblem:
    """Large penalties make Newton steps short, so all rows grow gently and only slow ones fast."""
    dtype, worst = violation.dtype, peak(violation)
    common = jnp.where(steps < 3, jnp.array(2.25, dtype), 1.5)
    common = jnp.where(worst > peak(problem.violation) / 4, common, 1)
    own = jnp.where(violation > problem.violation / 4, 10 * ratio(violation, worst) ** 0.3, 1)
    penalty = jnp.minimum(
        problem.penalty * jnp.maximum(common, own), by_precision(dtype, 1e12, 1e4)
    )
    return problem._replace(
        penalty=Composite(setup.model).tie(penalty),
        damping=jnp.maximum(problem.damping / 3, by_precision(dtype, 1e-12, 1e-6)),
        tolerance=jnp.maximum(
            problem.tolerance / 5, by_precision(dtype, 1e-3, 0.1) * setup.settings.tol
        ),
        violation=violation,
    )


METHOD = NewtonMethod(lambda model: True, init, step, patience=100)
