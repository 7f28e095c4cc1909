"""Newton steps on the same proximal method, with the bounds of a QP smoothed by a barrier.

Semismooth steps find one new active bound at a time on some QPs, and take thousands of steps. Here
each bound has a positive slack and multiplier, whose product Mehrotra's predictor and corrector
drive to zero. The Newton matrix is the same; only the stiffness of each row differs.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._admm.penalty import natural_sigma
from .._geometry.setup import Point, Setup
from .._model.model import Model
from .._tools.arrays import by_precision, ratio
from .._tools.reductions import peak, total, totals
from .composite import Composite
from .method import Candidate, NewtonMethod, Start


class Interior(NamedTuple):
    y: Array
    slack: Array
    """Row 0 is for the lower bounds and row 1 for the upper; likewise in `push`."""
    push: Array
    """The bounds' multipliers."""
    pin: Array
    """The equalities' multipliers."""
    softness: Array
    """One over the penalty, in equilibrated units."""
    damping: Array


class _Bounds(NamedTuple):
    values: Array
    present: Array
    equal: Array
    sign: Array

    @staticmethod
    def of(composite: Composite) -> "_Bounds":
        values = jnp.stack(composite.bounds())
        equal, finite = values[0] == values[1], jnp.isfinite(values)
        sign = jnp.array([[-1], [1]], values.dtype)
        return _Bounds(jnp.where(finite, values, 0), finite & ~equal[None], equal, sign)

    def distance(self, image: Array) -> Array:
        return self.sign * (self.values - image[None])

    def net(self, push: Array, pin: Array) -> Array:
        return push[1] - push[0] + pin


def init(setup: Setup, start: Start) -> Interior:
    """Start well inside: further from each bound than the point's own size."""
    composite, dtype = Composite(setup.model), setup.model.dtype
    bounds, rows = _Bounds.of(composite), composite.units(setup.plan.scaling)[0]
    y, multiplier, image = composite.from_point(start.point)
    room = 3 * (peak(rows * image) + setup.units.length)
    force = 3 * (peak(multiplier / rows) + setup.units.force)
    slack = jnp.where(
        bounds.present, jnp.maximum(bounds.distance(composite.G(y)), (room / rows)[None]), 1
    )
    push = jnp.maximum(bounds.sign * multiplier[None], 0) + force * room / slack
    softness, damping = (
        jnp.array(by_precision(dtype, *pair), dtype) for pair in ((1e-6, 1e-2), (1e-10, 1e-5))
    )
    push, pin = jnp.where(bounds.present, push, 0), jnp.where(bounds.equal, multiplier, 0)
    return Interior(y, slack, push, pin, softness, damping)


def _longest(values: Array, move: Array) -> Array:
    """The step, at most 1, that keeps positive values positive."""
    return 1 / jnp.maximum(peak(ratio(jnp.minimum(move, 0), values)) / 0.995, 1)


def step(setup: Setup, state: Interior) -> tuple[Interior, Candidate]:
    composite, (y, slack, push, pin, *_) = Composite(setup.model), state
    bounds, sigma = _Bounds.of(composite), natural_sigma(setup)
    rows, columns = composite.units(setup.plan.scaling)
    soft, image, count = (
        state.softness / (sigma * rows**2),
        composite.G(y),
        total(bounds.present.astype(y.dtype)),
    )

    dual = composite.gradient(y) + composite.G_adjoint(bounds.net(push, pin))
    primal = jnp.where(bounds.present, slack - bounds.distance(image), 0)
    miss = jnp.where(bounds.equal, image - bounds.values[0], 0)
    give = slack + soft[None] * push
    stiffness = push[0] / give[0] + push[1] / give[1] + jnp.where(bounds.equal, 1 / soft, 0)
    solve = composite.solver(
        y, composite.diagonal(stiffness), sigma * state.damping / columns**2, guard=4
    )

    def direction(target: Array, _: None) -> tuple[Array, tuple[Array, ...]]:
        """Aim `slack * push` at a target; return the corrected target, and the move."""
        base = jnp.where(bounds.present, (push * (primal - slack) + target) / give, 0)
        dy = -solve(dual + composite.G_adjoint(bounds.net(base, miss / soft)))
        moved = composite.G(dy)
        d_push = base + push / give * bounds.sign * moved[None]
        d_slack = jnp.where(
            bounds.present, soft[None] * d_push - primal - bounds.sign * moved[None], 0
        )
        d_pin = jnp.where(bounds.equal, (moved + miss) / soft, 0)
        a, b = _longest(slack, d_slack), _longest(push, d_push)
        gap, reached = totals(slack * push, (slack + a * d_slack) * (push + b * d_push))
        centre = jnp.minimum(ratio(reached, gap), 1) ** 3 * ratio(gap, count)
        induced = peak(rows * soft * (jnp.maximum(*jnp.abs(d_push)) + jnp.abs(d_pin)))
        return centre - d_slack * d_push, (a * dy, a * d_slack, b * d_push, b * d_pin, induced)

    passes = jax.lax.scan(direction, jnp.zeros_like(slack), length=2)[1]
    dy, d_slack, d_push, d_pin, induced = (values[-1] for values in passes)

    # A stiffer penalty costs digits, so tighten it only when it is what holds the residual up.
    residual = peak(rows * (jnp.maximum(*jnp.abs(primal)) + jnp.abs(miss)))
    floor = (
        by_precision(y.dtype, 1e-3, 0.1) * setup.settings.tol * jnp.minimum(setup.units.length, 1)
    )
    softness = jnp.where(
        induced > jnp.maximum(residual / 10, floor), state.softness / 10, state.softness
    )
    new = Interior(
        y + dy,
        slack + d_slack,
        push + d_push,
        pin + d_pin,
        jnp.maximum(softness, by_precision(y.dtype, 1e-14, 1e-5)),
        jnp.maximum(state.damping / 10, by_precision(y.dtype, 1e-15, 1e-7)),
    )
    point = _on_the_boundary(setup, new.y, bounds.net(new.push, new.pin), bounds.equal)
    return new, Candidate(point, dy, bounds.net(d_push, d_pin))


def _on_the_boundary(setup: Setup, y: Array, multiplier: Array, equal: Array) -> Point:
    """Move each row onto its bound, or drop its multiplier: whichever is the smaller change."""
    composite, units = Composite(setup.model), setup.units
    (rows, columns), image = composite.units(setup.plan.scaling), composite.G(y)
    length = jnp.minimum(units.length, 1) + peak(rows * image)
    step = length / (units.force + peak(columns * composite.G_adjoint(multiplier))) / rows**2
    active = composite.resolve(image + step * multiplier, step).excess * multiplier > 0
    multiplier = jnp.where(active | equal, multiplier, 0)
    return composite.to_point(y, multiplier, composite.resolve(image + step * multiplier, step).w)


def _suits(model: Model) -> bool:
    return Composite(model).is_qp and Composite(model).newton_method() != "iterative"


METHOD = NewtonMethod(_suits, init, step, patience=40)
