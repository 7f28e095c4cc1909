"""The problem as many cheap steps see it: in their precision, and with arrays in their own shapes.

XLA fuses a step on an image into a few passes only if nothing is joined or cut. So a vector is held
as a list of arrays, and the joining that operators expect cancels against their own cutting.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from chex import ArrayTree
from jax import Array

from .._geometry.metrics import DiagonalMetric, Metric
from .._geometry.setup import Setup
from .._model.model import Block, Model
from .._tools.space import FEW_PLANES, Space, ravel
from .._tools.tree import map_nodes, nodes_of
from .._tools.vectors import cut, head, join, spans
from .._tracing.closure import in_precision
from .._verdict.records import Records
from ..prox._spectral import without_svd
from ..smooth._calculus import NormalEquations

Arrays = list[Array]
"""The pieces of a vector, in order. A scalar stands for a constant piece."""


class Shapes(NamedTuple):
    """How the vectors of a block are cut into arrays."""

    space: Space
    by_planes: bool
    """Whether an array of a few planes is held as those planes."""

    @staticmethod
    def of(block: Block, by_planes: bool) -> "Shapes":
        return Shapes(Space.product(tuple(part.space for part in block.parts)), by_planes)

    def _is_cut(self, shape: tuple[int, ...]) -> bool:
        return self.by_planes and len(shape) > 1 and 0 < shape[0] <= FEW_PLANES

    def arrays(self, vector: Array) -> Arrays:
        shapes: list[tuple[int, ...]] = []
        for shape in self.space.shapes:
            shapes += [shape[1:]] * shape[0] if self._is_cut(shape) else [shape]
        if not np.ndim(vector):
            return [vector] * len(shapes)
        places = zip(spans(map(math.prod, shapes)), shapes, strict=True)
        return [cut(vector, at).reshape(shape) for at, shape in places]

    def _tree(self, arrays: Arrays) -> ArrayTree:
        rest = iter(arrays)
        return self.space.structure.unflatten(
            jnp.stack([next(rest) for _ in range(shape[0])]) if self._is_cut(shape) else next(rest)
            for shape in self.space.shapes
        )

    def prox(self, block: Block, z: Arrays, steps: Arrays) -> Arrays:
        steps = [jnp.broadcast_to(step, x.shape) for step, x in zip(steps, z, strict=True)]
        each = zip(block.parts, self._tree(z), self._tree(steps), strict=True)
        points = jax.tree.leaves([part.function.scaled_prox(x, step) for part, x, step in each])
        return [x for point in points for x in (point if self._is_cut(point.shape) else [point])]


def each(function: Callable[..., Array], *vectors: Arrays) -> Arrays:
    return [function(*arrays) for arrays in zip(*vectors, strict=True)]


def total(function: Callable[..., Array], *vectors: Arrays) -> Array:
    """The sum of all the entries of `each`."""
    first, *others = map(jnp.sum, each(function, *vectors))
    return sum(others, first)


class Anchor(NamedTuple):
    """Of Halpern's iteration in the middle of a stride, with what decides its next restart."""

    point: tuple[Array, Array, Array | None]
    steps: Array
    first_residual: Array
    last_residual: Array


class Position(NamedTuple):
    """Where a stride starts, or ends."""

    u: Array
    y: Array
    """The multiplier that the u-step sees."""
    sigma: Array
    companion: Array | None
    """Where Halpern's iteration takes the gradient, if not at u; for momentum, the last u."""
    share: Array
    """Of the bound on phi's Hessians, that is in the metric."""
    streak: Array
    """The steps since the momentum was last dropped."""
    cautious: Array
    """Whether Halpern's iteration keeps to what is proved for every phi."""
    records: Records
    anchor: Anchor | None = None
    """None unless the stride may be cut."""


class Leg(NamedTuple):
    """What a stride is asked to do."""

    taken: Array
    """The steps before it."""
    steps: Array
    part: tuple[Array, Array]
    """Those of them to take now, which begin with a group and end with one."""
    group: int
    """The steps between two chances to restart."""
    sigmas: tuple[Array, Array]
    """The least and the greatest that it may choose."""
    record: Callable[[Records, Array, Array, Array, Array], Records]
    """To call after each step, with its number in the stride, u, y and σ."""


class WorkingProblem(NamedTuple):
    """Minimize `phi(u) + p(u) + q(v)`, where v is a slack or absent."""

    model: Model
    metric: Metric
    """Of u."""
    weights: Array
    diagonal_phi: tuple[Array, Array] | None
    """Its Hessian and its gradient at zero, if it is a separable quadratic."""

    @staticmethod
    def of(setup: Setup, dtype: np.dtype) -> "WorkingProblem":
        model, plan, size = setup.model, setup.plan, setup.model.u.size
        if model.dtype == np.float64:
            model = model.map_parts(lambda part: part._replace(function=without_svd(part.function)))
        diagonal = head(plan.diagonals[0], size), head(setup.units.linear, size)
        own = diagonal if plan.separable_quadratic else None
        problem = WorkingProblem(model, plan.metrics[0], plan.weights, own)
        return problem if dtype == model.dtype else in_precision(problem, dtype)

    @property
    def columns(self) -> Shapes:
        return Shapes.of(self.model.u, by_planes=False)

    @property
    def rows(self) -> Shapes:
        if self.model.slack is None:
            return Shapes(self.model.layout.x.planar, by_planes=True)
        return Shapes.of(self.model.v, by_planes=True)

    def gradient(self, u: Array) -> Array:
        if self.diagonal_phi is not None:
            return self.diagonal_phi[0] * u + self.diagonal_phi[1]
        w = join(u, jnp.zeros(self.model.v.size, u.dtype))
        return head(self.model.phi.gradient(w), len(u))

    def gradient_after(self, u: Array, earlier: Array, gradient: Array) -> Array:
        """From that at an earlier point, if a rounded product with the move is the cheaper."""
        phi = self.model.phi
        if u.dtype == jnp.float32 or not phi.is_quadratic or not nodes_of(phi, NormalEquations):
            return self.gradient(u)
        move = join(u - earlier, jnp.zeros(self.model.v.size, u.dtype))
        hessian = map_nodes(NormalEquations.for_moves, phi, NormalEquations).hessian(move)
        return gradient + head(hessian.rmv(move), len(u))

    def gradient_in_shapes(self, u: Arrays) -> Arrays:
        if self.diagonal_phi is None:
            return self.columns.arrays(self.gradient(ravel(u)))
        return each(lambda x, Q, g: Q * x + g, u, *map(self.columns.arrays, self.diagonal_phi))

    def product(self, u: Arrays) -> Arrays:
        return self.rows.arrays(self.model.u.operator.mv(ravel(u)))

    def adjoint_product(self, y: Arrays) -> Arrays:
        return self.columns.arrays(self.model.u.operator.rmv(ravel(y)))

    def u_step(self, sigma: Array, share: Array) -> Callable[[Arrays, Arrays], Arrays]:
        """The paper's, from u and a gradient, with `share` times the bound on phi in the metric."""
        block, columns, one = self.model.u, self.columns, jnp.ones_like(sigma)
        metric = self.metric.with_share(share)
        if not isinstance(metric, DiagonalMetric):
            solve = metric.at(block, sigma, one)
            return lambda u, g: columns.arrays(solve(ravel(u), ravel(g))[0])
        steps = columns.arrays(1 / block.tie(metric.diagonal(sigma, one), jnp.max))
        return lambda u, g: columns.prox(block, each(lambda x, t, d: x - t * d, u, steps, g), steps)

    def multiplier_step(self, sigma: Array) -> Callable[[Arrays, Arrays], Arrays]:
        """From y and u to `y + σ r`, after the v-step from them."""
        model, b = self.model, self.model.slack
        c = self.rows.arrays(model.c if model.has_constant else jnp.zeros_like(sigma))
        σ = self.rows.arrays(sigma * self.weights)

        def step(y: Arrays, u: Arrays) -> Arrays:
            r = each(jnp.subtract, self.product(u), c)
            if b is None:
                return each(lambda y, σ, r: y + σ * r, y, σ, r)
            z = each(lambda y, σ, r: (y * (1 / σ) + r) * (-1 / b), y, σ, r)
            v = self.rows.prox(model.v, z, each(lambda σ: 1 / (σ * b**2), σ))
            return each(lambda σ, z, v: σ * b * (v - z), σ, z, v)

        return step
