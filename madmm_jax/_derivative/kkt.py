"""The KKT conditions of `minimize f(y) + g(G y)` as equations, in the units of a solution:

    ∇f(y) + Gᵀλ = 0        G y = prox of t g at (G y + t λ)

They are piecewise smooth. The piece on which the prox's argument lies is the active face.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._geometry.curvature import is_curved
from .._geometry.setup import Point, Setup
from .._model.model import Model
from .._newton.composite import Composite
from .._newton.polyhedral import is_polyhedral
from .._tools.arrays import epsilon, ratio
from .._tools.reductions import dot, inf_norm
from .._tools.tree import all_finite
from .._tools.vectors import head, join, split
from . import tuning


class KktVector(NamedTuple):
    """One vector for y and one for the rows of G: y and λ, their moves, or two residuals."""

    columns: Array
    rows: Array


def follows_its_copy(composite: Composite) -> bool:
    """Whether y is taken from the prox, since phi may be defined only in the prox's domain."""
    return composite.model.is_sampled and composite.copies > 0


def off_the_boundary(model: Model, point: Point) -> Array:
    """w, moved a little toward the model's start, which must lie in all domains.

    At a bound, the gradient of phi may be infinite, as that of x log x is, or its Hessian, as that
    of x^1.5 is. The move is well above the rounding of a projection. Entries at zero, where such
    bounds mostly lie, move further, since the Newton matrix must outweigh phi's curvature there.
    """
    eps, way = epsilon(model.dtype), model.first_point() - point.w
    further = jnp.sign(way) * jnp.maximum(eps**0.6 * jnp.abs(way) - jnp.abs(point.w) / 2, 0)
    w = point.w + eps**0.75 * way + further
    return jnp.where(w == 0, -jnp.sign(point.subgradient) * eps**1.5, w)


def finite_or_one(factors: Array) -> Array:
    return jnp.where(jnp.isfinite(factors) & (factors > 0), factors, 1)


class Equilibration(NamedTuple):
    """The factors on the rows of G and on y, and the typical curvature σ that they leave."""

    rows: Array
    columns: Array
    sigma: Array
    dual: Array
    """The size of the objective's gradient, below which a solution counts as small."""

    @staticmethod
    def at(setup: Setup, point: Point) -> "Equilibration":
        composite = Composite(setup.model)
        if not setup.model.phi.is_quadratic or is_curved(setup.model.w):
            w = off_the_boundary(setup.model, point) if setup.model.is_sampled else point.w
            setup = setup.scaled_at(w)
        values = *composite.units(setup.plan.scaling), setup.newton_sigma, setup.units.dual
        units = Equilibration(*map(finite_or_one, values))
        if is_polyhedral(setup.model):
            return units
        # A round face's curvature is its multiplier over its size, which may be far above phi's.
        dual_size, primal_size = Estimate.of(composite, point).sizes(units)
        most = tuning.most_curvature(dual_size.dtype)
        factor = jnp.clip(ratio(dual_size, primal_size, 1), 1, most)
        return units._replace(sigma=factor * units.sigma)

    @property
    def step(self) -> Array:
        """t, for each row."""
        return 1 / (self.sigma * self.rows**2)

    def residual_sizes(self, residuals: KktVector) -> KktVector:
        primal = self.sigma * inf_norm(self.rows * residuals.rows)
        return KktVector(inf_norm(self.columns * residuals.columns), primal)

    def residual_size(self, residuals: KktVector) -> Array:
        return jnp.maximum(*self.residual_sizes(residuals))

    def residual_norm(self, residuals: KktVector) -> Array:
        dual, primal = self.columns * residuals.columns, self.sigma * self.rows * residuals.rows
        return jnp.sqrt(dot(dual, dual) + dot(primal, primal))

    def size(self, unknowns: KktVector) -> Array:
        """In the units of `residual_size`."""
        primal = self.sigma * inf_norm(unknowns.columns / self.columns)
        return jnp.maximum(primal, inf_norm(unknowns.rows / self.rows))


class Estimate(NamedTuple):
    """y, with a multiplier that is exactly a subgradient of g at `image`, which is near G y."""

    y: Array
    multiplier: Array
    image: Array
    resolved: Array
    """The same point of g's domain, as `Resolved.w`."""

    @staticmethod
    def of(composite: Composite, point: Point) -> "Estimate":
        """Inside a cone, the multiplier is only an ε-subgradient."""
        resolved = split(point.w, composite.size - composite.copies)[1]
        return Estimate(*composite.from_point(point), resolved)

    @staticmethod
    def near(composite: Composite, y: Array, z: Array, step: Array) -> "Estimate":
        """From the prox's argument z."""
        excess, resolved = composite.resolve(z, step)
        point = composite.to_point(y, excess, resolved)
        image = composite.from_point(point)[2]
        if follows_its_copy(composite):
            y = head(off_the_boundary(composite.model, point), len(y))
        return Estimate(y, excess / step, image, resolved)

    def argument(self, step: Array) -> Array:
        """The z from which the prox leads here."""
        return self.image + step * self.multiplier

    def sizes(self, units: Equilibration) -> KktVector:
        """Of the terms of the two equations."""
        dual_size = jnp.maximum(inf_norm(self.multiplier / units.rows), units.dual)
        sizes = inf_norm(self.y / units.columns), inf_norm(units.rows * self.image)
        return KktVector(dual_size, units.sigma * jnp.maximum(*sizes))

    def point(self, composite: Composite) -> Point:
        point = composite.to_point(self.y, self.multiplier, self.resolved)
        if not follows_its_copy(composite):
            return point
        defined = all_finite(composite.model.phi.gradient(point.w))
        inside = join(self.y, split(point.w, composite.size)[1])
        return point._replace(w=jnp.where(defined, point.w, inside))

    def residuals(self, composite: Composite) -> KktVector:
        dual = composite.gradient(self.y) + composite.G_adjoint(self.multiplier)
        primal = composite.G(self.y) - self.image
        if follows_its_copy(composite):
            primal = join(head(primal, composite.model.rows), jnp.zeros_like(self.y))
        return KktVector(dual, primal)
