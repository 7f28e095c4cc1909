"""The problem as `minimize f(y) + g(G y)`, for Newton steps and derivatives.

y is w without its slack. G stacks the constraint's rows on a copy of y, and g holds the right-hand
side (or the slack's function) on the first and the proxes on the second. So g has an easy prox,
and the KKT conditions are `∇f(y) + Gᵀλ = 0` with λ a subgradient of g at G y.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._geometry.scaling import Scaling
from .._geometry.setup import Point
from .._linear import choose, sparse
from .._model.model import Model
from .._tools.arrays import by_precision, epsilon
from .._tools.tree import Tree
from .._tools.vectors import cut, head, join, pad, split
from ..operators._algebra import add
from ..operators._base import Operator, Zero
from ..operators._matrices import Diagonal
from ..operators._products import sandwich
from ..prox._polyhedra import Box
from .method import Candidate


class Resolved(NamedTuple):
    """The prox of g at some z."""

    excess: Array
    """z less its prox: the step times a subgradient."""
    w: Array
    """The slack and the copy of y, exactly in their domains."""


class _Linear(Operator):
    """A self-adjoint linear function."""

    product: Callable[[Array], Array]
    estimate: Array
    """Of its diagonal."""

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.estimate), len(self.estimate)

    def mv(self, x: Array) -> Array:
        return self.product(x)

    def rmv(self, y: Array) -> Array:
        return self.product(y)

    def diagonal(self, dtype: object) -> Array:
        return self.estimate


class Composite(Tree):
    model: Model

    @property
    def size(self) -> int:
        return self.model.kept.size

    @property
    def copies(self) -> int:
        return 0 if self.model.kept.is_smooth else self.size

    def G(self, y: Array) -> Array:
        return join(self.model.kept.operator.mv(y), head(y, self.copies))

    def G_adjoint(self, multiplier: Array) -> Array:
        x, slope = split(multiplier, self.model.rows)
        pull = self.model.kept.operator.rmv(x)
        return pull + slope if self.copies else pull

    def _joined(self, y: Array) -> Array:
        return pad(y, range(self.size), self.model.w.size)

    def gradient(self, y: Array) -> Array:
        return self.model.phi.gradient(self._joined(y))[: self.size]

    def hessian(self, y: Array) -> Operator:
        return self.model.phi.hessian(self._joined(y)).window(range(self.size), range(self.size))

    def units(self, scaling: Scaling) -> tuple[Array, Array]:
        """The factors that equilibrate the rows of G, and those of y."""
        rows, columns = jnp.broadcast_to(scaling.rows, self.model.rows), scaling.columns
        return join(rows, 1 / head(columns, self.copies)), head(columns, self.size)

    @property
    def is_qp(self) -> bool:
        boxes = all(part.is_smooth or isinstance(part.function, Box) for part in self.model.w.parts)
        return boxes and self.model.phi.is_quadratic and not self.model.w.is_smooth

    def _image(self, w: Array) -> Array:
        """The point of g's domain that stands for w. It is G y if w meets the constraint."""
        model, (y, v) = self.model, split(w, self.size)
        rows = model.c if model.slack is None else model.c - model.slack * v
        return join(rows, head(y, self.copies))

    def bounds(self) -> tuple[Array, Array]:
        """For a QP: the box that is g's domain."""
        model = self.model
        far = jnp.full(model.w.size, jnp.inf, model.dtype)
        first, second = (self._image(model.w.prox(z, far)) for z in (-far, far))
        return jnp.minimum(first, second), jnp.maximum(first, second)

    def moves(self, candidate: Candidate) -> tuple[Array, Array]:
        """A candidate's moves, as moves of w and x."""
        model, move = self.model, candidate.y_move
        if model.slack is not None:
            move = join(move, -model.u.operator.mv(move) / model.slack)
        return move, head(candidate.multiplier_move, model.rows)

    def tie(self, values: Array) -> Array:
        """Raise values on the rows of G to be equal wherever a prox takes a single step."""
        model, (rows, copies) = self.model, split(values, self.model.rows)
        rows = rows if model.slack is None else model.v.tie(rows, jnp.max)
        return join(rows, model.kept.tie(copies, jnp.max) if self.copies else copies)

    def _resolve_rows(self, z: Array, step: Array) -> Resolved:
        b, c = self.model.slack, self.model.c
        if b is None:
            return Resolved(z - c, head(z, 0))
        free = (c - z) / b
        v = self.model.v.prox(free, step / b**2)
        return Resolved(b * (v - free), v)

    def _resolve_copies(self, z: Array, step: Array) -> Resolved:
        y = self.model.kept.prox(z, step) if self.copies else z
        return Resolved(z - y, y)

    def resolve(self, z: Array, step: Array) -> Resolved:
        m = self.model.rows
        (z_rows, z_copies), (step_rows, step_copies) = split(z, m), split(step, m)
        rows = self._resolve_rows(z_rows, step_rows)
        copies = self._resolve_copies(z_copies, step_copies)
        return Resolved(join(rows.excess, copies.excess), join(copies.w, rows.w))

    def to_point(self, y: Array, multiplier: Array, resolved: Array) -> Point:
        model = self.model
        x, slope = split(multiplier, model.rows)
        if not self.copies:
            resolved, slope = join(y, resolved), jnp.zeros_like(y)
        return Point(resolved, x, slope if model.slack is None else join(slope, -model.slack * x))

    def from_point(self, point: Point) -> tuple[Array, Array, Array]:
        """y, the multiplier λ, and the point of g's domain at which λ is a subgradient."""
        x = self.model.multiplier(point.x, point.slope)
        multiplier = join(x, head(point.slope, self.copies))
        return head(point.w, self.size), multiplier, self._image(point.w)

    def stiffness(self, z: Array, penalty: Array) -> tuple[Operator, Operator]:
        """The Hessian of g's Moreau envelope at z: on the constraint's rows, and on the copies."""
        model, m = self.model, self.model.rows

        def block(resolve: Callable[..., Resolved], separable: bool, at: range) -> Operator:
            weights = cut(penalty, at)
            if not len(weights):
                return Zero((0, 0))
            _, product = jax.linearize(
                lambda z: weights * resolve(z, 1 / weights).excess, cut(z, at)
            )
            if separable:
                return Diagonal.of(jnp.maximum(product(jnp.ones_like(weights)), 0), len(weights))
            return _Linear(product, weights / 2)

        return (
            block(self._resolve_rows, model.slack is None or model.v.separable, range(m)),
            block(self._resolve_copies, model.kept.separable, range(m, len(z))),
        )

    def diagonal(self, stiffness: Array) -> tuple[Operator, Operator]:
        """One number for each row of G, in the form that `stiffness` returns."""
        rows, copies = split(stiffness, self.model.rows)
        return Diagonal.of(rows, len(rows)), Diagonal.of(copies, len(copies))

    def _newton_matrix(self, y: Array, stiffness: tuple[Operator, Operator]) -> Operator:
        terms = [self.hessian(y), sandwich(self.model.kept.operator, stiffness[0])]
        return add(*terms, stiffness[1]) if self.copies else add(*terms)

    def solver(
        self,
        y: Array,
        stiffness: tuple[Operator, Operator],
        damping: Array,
        guard: float,
        method: str | None = None,
    ) -> choose.Solve:
        """Solve with `∇²f(y) + Gᵀ stiffness G + diag(damping)`.

        `guard` roundings of the diagonal are added, without which a factorization breaks down.
        """
        matrix = self._newton_matrix(y, stiffness)
        diagonal = jnp.abs(matrix.diagonal(y.dtype))
        guard = by_precision(y.dtype, guard, 1) * epsilon(y.dtype)
        matrix = add(matrix, Diagonal.of(damping + guard * diagonal, self.size))
        return choose.solver(matrix, diagonal + damping, method or self.newton_method(), 1e-3, 500)

    def is_factored(self) -> Any:
        """Whether Newton systems are solved by a factorization, and so whatever their condition."""
        method, dtype = self.newton_method(), self.model.dtype
        if method != "sparse":
            return method == "dense"
        y, z = jnp.ones(self.size, dtype), jnp.ones(self.model.rows + self.copies, dtype)
        matrix = add(self._newton_matrix(y, self.diagonal(z)), Diagonal.of(y, self.size))
        return sparse.will_factor(matrix, dtype)

    def newton_method(self) -> str:
        """How the Newton matrix is best solved; that depends on shapes alone."""
        (method,) = jax.eval_shape(_newton_method, self)
        return method


def _newton_method(composite: Composite) -> dict[str, None]:
    """The answer is a key, so that it survives tracing, which JAX then does once for each model."""
    model = composite.model
    y = jnp.zeros(composite.size, model.dtype)
    z = jnp.zeros(model.rows + composite.copies, model.dtype)
    stiffness = composite.diagonal(z) if model.w.separable else composite.stiffness(z, z)
    return {choose.method_for(composite._newton_matrix(y, stiffness)): None}
