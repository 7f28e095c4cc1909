"""A quadratic with piecewise linear terms, written out: `minimize yᵀHy / 2 + gᵀy + ψ(G y)`."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._admm.schedule import stored_numbers
from ..._geometry.metrics import DenseMetric
from ..._geometry.setup import Point, Setup
from ..._model.model import Model
from ..._tools.arrays import ratio
from ..._tools.reductions import totals
from ..._tools.vectors import join
from ..polyhedral import is_polyhedral
from ..sides import Sides
from . import tuning


def is_small(model: Model) -> bool:
    size, entries = model.kept.size, max(model.kept.size * model.rows, stored_numbers(model))
    most = tuning.most_variables if model.kept.is_smooth else tuning.most_with_a_prox
    return size <= most and entries <= tuning.most_entries


def suits(setup: Setup) -> bool:
    """A larger QP too, if the paper's steps would begin with the same dense factorization."""
    model, plan = setup.model, setup.plan
    factors = isinstance(plan.metrics[0], DenseMetric) and not plan.reused and not plan.linear
    dense = factors and setup.settings.options.qp and model.kept.operator.is_full
    fits = is_small(model) or (dense and model.kept.size <= tuning.most_if_dense)
    return fits and model.phi.is_quadratic and not model.w.is_smooth and is_polyhedral(model)


class Pair(NamedTuple):
    y: Array
    multiplier: Array
    """One for each row of G."""

    @staticmethod
    def at(sides: Sides, point: Point) -> "Pair":
        """A plane's share of a subgradient shows in the entries that are at no bound."""
        y, multiplier, image = sides.composite.from_point(point)
        lower, upper = sides.function.bounds
        shares = []
        for normal, _ in sides.function.planes:
            free = jnp.where((lower < image) & (image < upper), normal, 0)
            shares.append(ratio(*totals(free * multiplier, free**2))[None])
            multiplier -= shares[-1] * normal
        return Pair(y, join(multiplier, *shares))


class DenseProblem(NamedTuple):
    """G has the rows of `Sides`, and ψ is a sum over them."""

    H: Array
    g: Array
    G: Array
    lower: Array
    upper: Array
    prices: Array | None
    """Of violating the lower bounds and the upper; None if all are infinite."""
    rows: Array
    """The factors that equilibrate the rows; as `columns` do y."""
    columns: Array

    @staticmethod
    def of(setup: Setup, sides: Sides) -> "DenseProblem":
        composite, scaling, dtype = sides.composite, setup.plan.scaling, setup.model.dtype
        size = composite.size
        blocks = [setup.model.kept.operator.dense(dtype), jnp.eye(composite.copies, size, 0, dtype)]
        blocks += [] if sides.planes is None else [sides.planes]
        bounded = sides.present | sides.equal[None]
        lower, upper = jnp.where(bounded, sides.bounds, sides.sign * jnp.inf)
        prices = sides.prices
        return DenseProblem(
            H=composite.hessian(jnp.zeros(size, dtype)).dense(dtype),
            g=setup.units.linear[:size],
            G=join(*blocks),
            lower=lower,
            upper=upper,
            prices=None if prices is None else jnp.where(prices > 0, prices, jnp.inf),
            rows=sides.factors(scaling),
            columns=composite.units(scaling)[1],
        )

    def prox(self, z: Array, step: Array) -> Array:
        """Of ψ."""
        nearest = jnp.clip(z, self.lower, self.upper)
        if self.prices is None:
            return nearest
        return jnp.clip(nearest, z - step * self.prices[1], z + step * self.prices[0])

    def is_held(self, z: Array, step: Array) -> Array:
        """The active set: the rows that the prox puts on a bound, and keeps there near z."""
        beyond = (z < self.lower) | (z > self.upper) | (self.lower == self.upper)
        if self.prices is None:
            return beyond
        excess = z - jnp.clip(z, self.lower, self.upper)
        return beyond & (-step * self.prices[0] < excess) & (excess < step * self.prices[1])
