"""The equations that interior steps solve, and their Newton direction.

Each side has a positive slack s and multiplier λ. A side that may be violated at a price, as
each half of an ℓ1 norm may, also has a positive excess e, whose multiplier is `price - λ`:

    ∇f(y) + Gᵀ (λ_upper - λ_lower + ν) = 0      s = distance(G y) + e
    s λ = μ        e (price - λ) = μ            G y = bound, with the multiplier ν, if an equality
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._linear.system import Solve
from ..._tools.arrays import ratio
from ..._tools.vectors import cut, pad
from ..sides import Sides


class Variables(NamedTuple):
    """The iterate, or a move of it. The rows of `slacks` are s, then e if any; those of
    `multipliers` are λ, then `price - λ`."""

    y: Array
    equalities: Array
    slacks: Array
    multipliers: Array

    @property
    def net(self) -> Array:
        """The multiplier of each row."""
        return self.multipliers[1] - self.multipliers[0] + self.equalities


def paired(sides: Sides) -> Array:
    """Which slacks exist."""
    return sides.present if sides.prices is None else jnp.vstack([sides.present, sides.prices > 0])


def kept_inside(sides: Sides) -> Array:
    """The sides that y itself must meet at every step, since phi may not be defined beyond them."""
    count = len(sides.equal)
    if not sides.composite.model.is_sampled:
        return jnp.zeros((2, count), bool)
    is_copy = pad(jnp.ones(len(sides.copies), bool), sides.copies, count)
    return sides.hard & is_copy[None]


class Linearized(NamedTuple):
    """The equations at one point, with the slacks and the multipliers eliminated."""

    sides: Sides
    at: Variables
    dual: Array
    """The residuals: of stationarity, of the slacks' definition, and of the equalities."""
    primal: Array
    violation: Array
    delta: Array
    """The dual regularization of each row, in the user's units."""
    denominator: Array
    """For each side: its slack, plus its multiplier times all that regularizes it."""
    weights: Array
    """Of the rows, in the Newton matrix."""

    @staticmethod
    def of(sides: Sides, at: Variables, delta: Array) -> "Linearized":
        slacks, multipliers, image = at.slacks[:2], at.multipliers[:2], sides.image(at.y)
        primal = slacks - sides.distance(image)
        regularization = jnp.where(kept_inside(sides), 0, delta[None])
        if sides.prices is not None:
            primal -= jnp.where(sides.prices > 0, at.slacks[2:], 0)
            regularization += ratio(at.slacks[2:], at.multipliers[2:])
        denominator = slacks + regularization * multipliers
        of_sides = multipliers / denominator
        return Linearized(
            sides=sides,
            at=at,
            dual=sides.composite.gradient(at.y) + sides.adjoint(at.net),
            primal=jnp.where(sides.present, primal, 0),
            violation=jnp.where(sides.equal, image - sides.bounds[0], 0),
            delta=delta,
            denominator=denominator,
            weights=of_sides[0] + of_sides[1] + jnp.where(sides.equal, 1 / delta, 0),
        )

    def direction(self, solve: Solve, heavy: Array, target: Array) -> Variables:
        """The move that aims the products of slacks and multipliers at `target`."""
        sides, at = self.sides, self.at
        slacks, multipliers = at.slacks[:2], at.multipliers[:2]
        free_excess = jnp.zeros_like(slacks)  # the excess's move, if its multiplier stayed
        if sides.prices is not None:
            free_excess = ratio(target[2:] - at.slacks[2:] * at.multipliers[2:], at.multipliers[2:])
        primal = self.primal - free_excess
        free = (multipliers * (primal - slacks) + target[:2]) / self.denominator
        free = jnp.where(sides.present, free, 0)  # the multipliers' moves, if y stayed
        net = free[1] - free[0] + self.violation / self.delta
        rest = -ratio(net, self.weights)  # the move of each row that keeps its multiplier

        rhs = self.dual + cut(net, sides.copies) if sides.copies else self.dual
        answer = solve(-rhs, sides.without_copies(rest))
        moved = sides.image(answer.x)
        d_net = sides.with_copies(answer.multiplier, cut(net + self.weights * moved, sides.copies))
        # A heavy row's move is known to more digits from its multiplier than from y.
        moved = jnp.where(heavy, ratio(d_net, self.weights) + rest, moved)

        outward = sides.sign * moved[None]
        d_multipliers = free + multipliers / self.denominator * outward
        regularization = jnp.where(kept_inside(sides), 0, self.delta[None])
        d_slacks = regularization * d_multipliers - self.primal - outward
        if sides.prices is not None:
            d_excess = free_excess + ratio(at.slacks[2:], at.multipliers[2:]) * d_multipliers
            d_slacks = jnp.vstack([d_slacks + d_excess, d_excess])
            d_multipliers = jnp.vstack([d_multipliers, -d_multipliers])
        return Variables(
            y=answer.x,
            equalities=jnp.where(sides.equal, d_net, 0),
            slacks=jnp.where(paired(sides), d_slacks, 0),
            multipliers=jnp.where(paired(sides), d_multipliers, 0),
        )
