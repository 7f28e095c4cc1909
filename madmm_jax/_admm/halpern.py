"""Reflected steps, pulled toward an anchor that moves at each restart.

Take the paper's step with τ = 1 and the slack v as its first block, and let y be the multiplier
that the u-step then sees, `x + σ r`. From one u-step to the next, (u, y) goes to

    u⁺ = the u-step with the gradient ∇φ(u) + Aᵀy
    y⁺ = y + σ r(2 u⁺ - u, v⁺), where v⁺ is the v-step from y and 2 u⁺ - u

For a quadratic φ that map T is firmly nonexpansive, so its reflection is nonexpansive, and
Halpern's iteration `z = (anchor + k (2 T z - z)) / (k + 1)` brings the residual down as 1 / k.

If φ is not a separable quadratic, its gradient is taken at a running mean of the points `2 u⁺ - u`.
That is the same step with φ as a row of its own, and it needs only a share of φ's bound in the
metric. docs/method.md has the references, and what is proved.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._tools.aliases import Data
from .._tools.arrays import ratio
from .._tools.compile import on_all_cores
from .._tools.space import ravel
from .._verdict.records import Records
from . import tuning
from .working import Anchor, Arrays, Leg, Position, WorkingProblem, each, total

_MAJORIZED_RELAXATION = 1.5  # the most that is proved where φ is not quadratic


class _Point(NamedTuple):
    u: Arrays
    y: Arrays
    mean: Arrays | None
    """Where the gradient is taken; None if at u."""


class _Epoch(NamedTuple):
    """The steps since the last restart."""

    point: _Point
    anchor: _Point
    sigma: Array
    share: Array
    cautious: Array
    steps: Array
    first_residual: Array
    last_residual: Array

    @staticmethod
    def at(point: _Point, sigma: Array, share: Array, cautious: Array) -> "_Epoch":
        unknown = jnp.full_like(sigma, jnp.inf)
        return _Epoch(point, point, sigma, share, cautious, jnp.int32(0), unknown, unknown)


class _Squares(NamedTuple):
    """Of the lengths of a move."""

    in_bound: Array
    """Of u, in the bound on phi's Hessians."""
    in_penalty: Array
    """Of u, in the bound on AᵀA."""
    of_y: Array
    in_hessian: Array
    """Of the point at which the gradient is taken."""


def _minus(first: Arrays, second: Arrays) -> Arrays:
    return each(jnp.subtract, first, second)


def _step(problem: WorkingProblem, epoch: _Epoch) -> Callable[[_Point], _Point]:
    u_step = problem.u_step(epoch.sigma, epoch.share)
    multiplier_step, weight = problem.multiplier_step(epoch.sigma), epoch.share / (1 + epoch.share)

    def moved(mean: Array, u: Array, ahead: Array) -> Array:
        return jnp.where(epoch.cautious, u, mean + weight * (ahead - mean))

    def step(old: _Point) -> _Point:
        gradient = problem.gradient_in_shapes(old.mean or old.u)
        u = u_step(old.u, each(jnp.add, gradient, problem.adjoint_product(old.y)))
        ahead = each(lambda new, x: 2 * new - x, u, old.u)
        mean = old.mean and each(moved, old.mean, u, ahead)
        return _Point(u, multiplier_step(old.y, ahead), mean)

    return step


def _pulled(epoch: _Epoch, image: _Point) -> _Epoch:
    pull = 1 / (epoch.steps + 2).astype(epoch.sigma.dtype)
    relaxation = jnp.where(epoch.cautious, _MAJORIZED_RELAXATION, 2).astype(pull.dtype)

    def combined(new: Array, old: Array, anchor: Array) -> Array:
        reflected = old + relaxation * (new - old)
        return reflected + pull * (anchor - reflected)

    point = jax.tree.map(combined, image, epoch.point, epoch.anchor)
    return epoch._replace(point=point, steps=epoch.steps + 1)


def _squares(problem: WorkingProblem, old: _Point, new: _Point) -> tuple[_Squares, Arrays]:
    """With the change of the gradient."""
    du, dy, points = _minus(new.u, old.u), _minus(new.y, old.y), [z.mean or z.u for z in (new, old)]
    change = _minus(*map(problem.gradient_in_shapes, points))
    bound, penalty = map(problem.columns.arrays, problem.metric.products(ravel(du)))
    squares = _Squares(
        in_bound=total(jnp.multiply, du, bound),
        in_penalty=total(jnp.multiply, du, penalty),
        of_y=total(lambda x, weight: x * x / weight, dy, problem.rows.arrays(problem.weights)),
        in_hessian=total(jnp.multiply, change, _minus(*points)),
    )
    return squares, change


def _residual(problem: WorkingProblem, epoch: _Epoch, image: _Point) -> Array:
    """The length of a step, in the norm in which it is firmly nonexpansive."""
    old, sigma, share = epoch.point, epoch.sigma, epoch.share
    (squares, change), du = _squares(problem, old, image), _minus(image.u, old.u)
    square = share * squares.in_bound + sigma * squares.in_penalty + squares.of_y / sigma
    square -= 2 * total(jnp.multiply, problem.product(du), _minus(image.y, old.y))
    if old.mean is None:
        square -= squares.in_hessian
    else:
        square += squares.in_hessian / share - 2 * total(jnp.multiply, du, change)
    return jnp.sqrt(jnp.maximum(square, 0))


def _balanced(old: Array, top: Array, bottom: Array, limits: tuple[Data, Data]) -> Array:
    """Toward the value that would have made the epoch's move shortest."""
    best = jnp.sqrt(ratio(top, bottom))
    factor = jnp.clip((best / old) ** tuning.balance_trust, *tuning.sigma_change)
    return jnp.where((best > 0) & jnp.isfinite(best), jnp.clip(old * factor, *limits), old)


def _restarted(problem: WorkingProblem, leg: Leg, old: _Epoch, image: _Point) -> _Epoch:
    moved, _ = _squares(problem, old.anchor, image)
    sigma, share = _balanced(old.sigma, moved.of_y, moved.in_penalty, leg.sigmas), old.share
    grew = old.last_residual > tuning.expansion * old.first_residual  # no nonexpansive step does
    cautious = old.cautious | grew
    if image.mean is not None:
        share = _balanced(share, moved.in_hessian, moved.in_bound, tuning.shares)
        share = jnp.where(cautious, 1, share)
    return _Epoch.at(image, sigma, share, cautious)


def _reviewed(problem: WorkingProblem, epoch: _Epoch, image: _Point) -> tuple[Array, Array, Array]:
    """The epoch's first residual, this step's, and whether they call for a restart."""
    residual, first = _residual(problem, epoch, image), epoch.first_residual
    first = jnp.where(jnp.isfinite(first), first, residual)
    due = residual < tuning.sufficient_fall * first
    due |= (residual <= tuning.necessary_fall * first) & (residual > epoch.last_residual)
    return first, residual, due


def reflected_steps(problem: WorkingProblem, start: Position, leg: Leg) -> Position:
    """Groups of steps. The last step of each may restart, and that of the last group does."""

    def recorded(records: Records, index: Array, epoch: _Epoch, image: _Point) -> Records:
        return leg.record(records, index, ravel(image.u), ravel(image.y), epoch.sigma)

    def group(number: Array, state: tuple[_Epoch, Records]) -> tuple[_Epoch, Records]:
        step, first = _step(problem, state[0]), number * leg.group
        last = jnp.minimum(first + leg.group, leg.steps) - 1

        def advance(index: Array, state: tuple[_Epoch, Records]) -> tuple[_Epoch, Records]:
            image = step(state[0].point)
            epoch = _pulled(state[0], image)
            if problem.model.is_large:
                epoch = epoch._replace(steps=on_all_cores(epoch.steps))
            return epoch, recorded(state[1], index, state[0], image)

        epoch, records = jax.lax.fori_loop(first, last, advance, state)
        image = step(epoch.point)
        records = recorded(records, last, epoch, image)
        due = (last == leg.steps - 1) | (tuning.epochs * (epoch.steps + 1) > leg.taken + last)
        unmeasured = epoch.first_residual, epoch.last_residual, due
        review = functools.partial(_reviewed, problem, epoch, image)
        *residuals, due = jax.lax.cond(due, lambda: unmeasured, review)
        epoch = epoch._replace(first_residual=residuals[0], last_residual=residuals[1])
        restarted = functools.partial(_restarted, problem, leg)
        return jax.lax.cond(due, restarted, _pulled, epoch, image), records

    def in_shapes(u: Array, y: Array, companion: Array | None) -> _Point:
        mean = None if companion is None else problem.columns.arrays(companion)
        return _Point(problem.columns.arrays(u), problem.rows.arrays(y), mean)

    def flat(point: _Point) -> tuple[Array, Array, Array | None]:
        return ravel(point.u), ravel(point.y), None if point.mean is None else ravel(point.mean)

    point, anchor = in_shapes(start.u, start.y, start.companion), start.anchor
    epoch = _Epoch.at(point, start.sigma, start.share, start.cautious)
    if anchor is not None:
        epoch = _Epoch(point, in_shapes(*anchor.point), *epoch[2:5], *anchor[1:])
    first, stop = (jax.lax.div(step + leg.group - 1, jnp.int32(leg.group)) for step in leg.part)
    end, records = jax.lax.fori_loop(first, stop, group, (epoch, start.records))
    (u, y, companion), anchor = flat(end.point), anchor and Anchor(flat(end.anchor), *end[5:])
    return Position(
        u, y, end.sigma, companion, end.share, start.streak, end.cautious, records, anchor
    )
