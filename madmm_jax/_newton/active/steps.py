"""Newton steps on the active set: hold those rows at their bounds, solve, and look again.

M. Hintermüller, K. Ito and K. Kunisch, The primal-dual active set strategy as a semismooth Newton
method, 2002. They converge only from a good guess, but then in a step or two, and to rounding.
The rows may be dependent and H singular, so each solves by a few proximal multiplier steps.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..._geometry.setup import Setup
from ..._linear import dense
from ..._model.model import Model
from ..._tools import lapack
from ..._tools.arrays import epsilon, error_size
from ..._tools.compile import scoped
from ..._tools.products import weighted_gram
from ..._tools.queues import while_in_groups
from ..._tools.reductions import every, inf_norms, summarize
from ..sides import Sides
from . import tuning
from .problem import DenseProblem, Pair


def group_of(model: Model) -> int:
    """The members of a batch whose Newton steps a CPU takes at once: with LAPACK, one."""
    return tuning.group if model.kept.size <= lapack.SMALL_ORDER else 1


class Factored(NamedTuple):
    """The Newton matrix of an active set, which a derivative on that set needs too."""

    weights: Array
    """Of the rows."""
    factor: Array

    @staticmethod
    def none(sides: Sides) -> "Factored":
        size, nan = sides.composite.size, jnp.full_like(sides.bounds[0], jnp.nan)
        return Factored(nan, jnp.zeros((size, size), nan.dtype))

    def of(self, weights: Array) -> Array:
        """The factor for these weights; NaN if it is another's."""
        same = every(jnp.abs(weights - self.weights) <= epsilon(weights.dtype) ** 0.5 * weights)
        return jnp.where(same, self.factor, jnp.nan)


class Search(NamedTuple):
    pair: Pair
    image: Array
    """G y."""
    error: Array
    """Of the KKT conditions, relative to y; infinite if no further step is worth taking."""
    left: Array
    """The steps that it may still take."""
    factored: Factored | None
    """That of the last step, if it is kept."""


class _Context(NamedTuple):
    problem: DenseProblem
    sigma: Array
    penalty: Array
    least_size: Array
    goal: Array

    @staticmethod
    def of(setup: Setup, problem: DenseProblem) -> "_Context":
        dtype = setup.model.dtype
        penalty = tuning.widened_penalty if setup.model.widened else tuning.penalty(dtype)
        least_size = tuning.small_point * jnp.minimum(setup.units.primal, 1)
        goal = jnp.maximum(tuning.settled * setup.settings.tol, tuning.least_error(dtype))
        return _Context(problem, setup.newton_sigma, jnp.array(penalty, dtype), least_size, goal)


def _errors(context: _Context, pair: Pair, image: Array, move: Array, own: Array) -> list[Array]:
    """Of the KKT conditions, and of the set's own equations, in which the rows miss by `own`.

    `move` is what stationarity asks of y.
    """
    problem = context.problem
    t = 1 / (context.sigma * problem.rows**2)
    miss = image - problem.prox(image + t * pair.multiplier, t)
    misses = summarize([error_size(problem.rows * x) for x in (miss, own)])
    moved, size = summarize([error_size(x / problem.columns) for x in (move, pair.y)])
    return [error_size(jnp.maximum(x, moved) / (size + context.least_size)) for x in misses]


def _step(context: _Context, old: Search) -> Search:
    problem, sigma = context.problem, context.sigma
    H, G, dtype = problem.H, problem.G, problem.H.dtype
    t = 1 / (sigma * problem.rows**2)
    z = old.image + t * old.pair.multiplier
    target, held = problem.prox(z, t), problem.is_held(z, t)
    weights = jnp.where(held, context.penalty / t, 0)
    matrix = H + weighted_gram(G, weights)
    damping = tuning.damping(dtype) * sigma / problem.columns**2
    raised = (1 + tuning.shift * epsilon(dtype)) * matrix + damping[None]
    factor = dense.factor_of(jnp.where(jnp.eye(len(H), dtype=bool), raised, matrix))

    def refine(_: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
        y, multiplier, miss, _ = state
        move = -dense.solve_by(factor, H @ y + problem.g + (multiplier + weights * miss) @ G)
        miss += G @ move
        return y + move, multiplier + weights * miss, miss, move

    y = old.pair.y
    first = y, jnp.where(held, old.pair.multiplier, (z - target) / t), old.image - target, y
    y, multiplier, miss, move = jax.lax.fori_loop(0, tuning.refinements, refine, first)
    y = jnp.where(jnp.abs(y) <= tuning.zero * context.least_size * problem.columns, 0, y)
    image = G @ y
    pair = Pair(y, multiplier)
    factored = old.factored and Factored(weights, factor)
    error, own = _errors(context, pair, image, move, jnp.where(held, miss, 0))
    error = jnp.where(own <= tuning.solvable(dtype), error, jnp.inf)
    return Search(pair, image, error, old.left - 1, factored)


def _going(context: _Context, search: Search) -> Array:
    return (search.left > 0) & ~(search.error <= context.goal) & (search.error != jnp.inf)


@scoped("search")
def search(
    setup: Setup, problem: DenseProblem, start: Pair, most: Array, factored: Factored | None
) -> Search:
    """At most so many steps. If there is none, the error is NaN."""
    context = _Context.of(setup, problem)
    first = Search(start, problem.G @ start.y, jnp.full_like(context.goal, jnp.nan), most, factored)
    return while_in_groups(_going, _step, group_of(setup.model))(context, first)


def seems_solved(setup: Setup, problem: DenseProblem, start: Pair) -> Array:
    """Whether a warm start had better be judged as it is."""
    context = _Context.of(setup, problem)
    slope = problem.H @ start.y + problem.g + start.multiplier @ problem.G
    move = problem.columns**2 * slope / context.sigma
    image = problem.G @ start.y
    return _errors(context, start, image, move, image)[0] <= setup.settings.tol


def is_usable(setup: Setup, problem: DenseProblem, start: Pair, found: Search) -> Array:
    """Not if the steps did not settle, or leapt to where only the data's rounding holds a point."""
    before, after = inf_norms(*(pair.y / problem.columns for pair in (start, found.pair)))
    near = after <= tuning.most_growth * (before + setup.units.primal)
    return near & (found.error <= tuning.usable(setup.model.dtype))
