"""The inequalities and equalities of interior steps and active sets, and the way back to a point.

Their rows are those of G, followed by one for each plane. Arrays with two rows have the lower
sides in the first and the upper sides in the second.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._geometry.scaling import Scaling
from .._geometry.setup import Point, Setup
from .._linear.system import System
from .._tools.arrays import ratio
from .._tools.reductions import every, inf_norm, total
from .._tools.tree import select
from .._tools.vectors import cut, head, join, spans, split
from ..operators._algebra import add, place
from ..operators._base import Operator
from ..operators._matrices import Dense, Diagonal
from .composite import Composite
from .polyhedral import PiecewiseLinear, function_g


class Sides(NamedTuple):
    composite: Composite
    function: PiecewiseLinear
    planes: Array | None
    """Their rows, as functions of y."""
    bounds: Array
    """Zero where there is none."""
    present: Array
    """Which sides are inequalities."""
    equal: Array
    """Which rows are equalities."""
    prices: Array | None
    """Of violating a side: zero where it is hard or absent, and None if all are."""

    @staticmethod
    def of(composite: Composite) -> "Sides":
        function = function_g(composite.model)
        bounds, prices, planes = function.bounds, function.prices, None
        if function.planes:
            bounds = jnp.column_stack([bounds, *(plane.bounds for plane in function.planes)])
            planes = jnp.stack([composite.G_adjoint(plane.normal) for plane in function.planes])
        equal, finite = bounds[0] == bounds[1], jnp.isfinite(bounds)
        if prices is not None:
            prices = jnp.pad(prices, [(0, 0), (0, len(function.planes))], constant_values=jnp.inf)
            equal, finite = equal & jnp.isinf(prices[0] + prices[1]), finite & (prices > 0)
            prices = jnp.where(finite & jnp.isfinite(prices), prices, 0)
        present = finite & ~equal[None]
        bounds = jnp.where(finite, bounds, 0)
        return Sides(composite, function, planes, bounds, present, equal, prices)

    @property
    def sign(self) -> Array:
        """The direction in which each side is violated."""
        return jnp.array([[-1], [1]], self.bounds.dtype)

    @property
    def hard(self) -> Array:
        """The inequalities that may not be violated at any price."""
        return self.present if self.prices is None else self.present & (self.prices == 0)

    @property
    def copies(self) -> range:
        """The rows that are entries of y itself."""
        return range(self.composite.model.rows, self.function.size)

    def image(self, y: Array) -> Array:
        image = self.composite.G(y)
        return image if self.planes is None else join(image, self.planes @ y)

    def adjoint(self, multiplier: Array) -> Array:
        own, of_planes = split(multiplier, self.function.size)
        of_rows = self.composite.G_adjoint(own)
        return of_rows if self.planes is None else of_rows + of_planes @ self.planes

    def distance(self, image: Array) -> Array:
        """To each side; negative beyond it."""
        return self.sign * (self.bounds - image[None])

    def factors(self, scaling: Scaling) -> Array:
        """Those that equilibrate the rows."""
        rows, columns = self.composite.units(scaling)
        if self.planes is None:
            return rows
        return join(rows, ratio(1, jnp.sqrt(self.planes**2 @ columns**2), 1))

    def without_copies(self, values: Array) -> Array:
        return join(head(values, self.copies.start), split(values, self.copies.stop)[1])

    def with_copies(self, others: Array, copies: Array) -> Array:
        rows, planes = split(others, self.copies.start)
        return join(rows, copies, planes)

    def system(self, y: Array, weights: Array) -> System:
        """With one weight for each row. Those of the copies go on the diagonal."""
        composite = self.composite
        matrix = composite.hessian(y)
        if self.copies:
            matrix = add(matrix, Diagonal.of(cut(weights, self.copies), len(y)))
        rows: Operator = composite.model.kept.operator
        if self.planes is not None:
            above, below = spans([rows.shape[0], len(self.planes)])
            shape, across = (below.stop, len(y)), range(len(y))
            planes = place(Dense(self.planes), below, across, shape)
            rows = add(place(rows, above, across, shape), planes)
        own = Diagonal.of(self.without_copies(weights), rows.shape[0])
        return System(matrix, rows, own, composite.model.dtype)

    def on_the_boundary(self, setup: Setup, y: Array, multiplier: Array) -> tuple[Point, Array]:
        """A point with a true subgradient, and its slackness.

        Each row moves onto its bound, or drops its multiplier: whichever is the smaller change.
        """
        composite, units, count = self.composite, setup.units, self.function.size
        rows, columns = composite.units(setup.plan.scaling)
        image, (own, of_planes) = composite.G(y), split(multiplier, count)
        primal = jnp.minimum(units.primal, 1) + inf_norm(rows * image)
        dual = units.dual + inf_norm(columns * self.adjoint(multiplier))
        step = primal / dual / rows**2

        moved, own = _complementary(self.function, image, own, step)
        for plane, weight in zip(self.function.planes, of_planes, strict=True):
            own += weight * plane.normal
        resolved = composite.resolve(moved + step * own, step)
        exact = resolved.excess / step if self.function.planes else own
        point = composite.to_point(y, exact, resolved.w)
        if not composite.model.is_sampled or not self.copies:
            return point, jnp.zeros((), y.dtype)

        usable = every(jnp.isfinite(composite.model.phi.gradient(point.w)))
        inside, slackness = self._off_the_bounds(y, multiplier, moved, point)
        return select(usable, point, inside), jnp.where(usable, 0, slackness)

    def _off_the_bounds(
        self, y: Array, multiplier: Array, moved: Array, point: Point
    ) -> tuple[Point, Array]:
        """A bound may lie outside phi's domain, as 0 does for x log x. Then y stays where it is.

        An entry that would have moved takes the multiplier that makes it stationary, which is an
        ε-subgradient there. That ε is the slackness.
        """
        own, moved = cut(multiplier, self.copies), cut(moved, self.copies)
        wanted = own - self.composite.gradient(y) - self.adjoint(multiplier)
        stays = (moved != y) & cut(jnp.any(self.hard, axis=0), self.copies)
        wanted = jnp.where(stays & (wanted * (moved - y) > 0), wanted, 0)
        on_bounds, slack = split(point.w, len(y))
        subgradient, of_slack = split(point.subgradient, len(y))
        inside = jnp.where(stays | (moved == y), y, on_bounds)
        subgradient = jnp.where(stays, subgradient - own + wanted, subgradient)
        slackness = total(wanted * (moved - y))
        return Point(join(inside, slack), point.x, join(subgradient, of_slack)), slackness


def _complementary(
    function: PiecewiseLinear, z: Array, multiplier: Array, step: Array
) -> tuple[Array, Array]:
    """z and the multiplier, changed so that the second is a subgradient at the first."""
    lower, upper = function.bounds
    below, above = jnp.full(2, jnp.inf, z.dtype) if function.prices is None else function.prices
    pushed = z + step * multiplier
    moved = jnp.clip(z, lower, upper)
    moved = jnp.where(pushed >= upper, upper, jnp.where(pushed <= lower, lower, moved))
    if function.prices is not None:
        paying = (pushed > upper + step * above) | (pushed < lower - step * below)
        moved = jnp.where(paying, z, moved)
    least = jnp.where(moved <= lower, -below, jnp.where(moved > upper, above, 0))
    most = jnp.where(moved >= upper, above, jnp.where(moved < lower, -below, 0))
    return moved, jnp.clip(multiplier, least, most)
