"""The problem as `minimize f(y) + g(G y)`, for Newton steps and derivatives.

y is w without its slack. G stacks the constraint's rows on a copy of y, and g holds the right-hand
side (or the slack's function) on the first and the proxes on the second. So g has an easy prox,
and the KKT conditions are `∇f(y) + Gᵀλ = 0` with λ a subgradient of g at G y.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._model import Model
from .._prepare.scaling import Scaling
from .._systems import choose
from .._tools.tree import Tree
from ..operators._algebra import add, sandwich
from ..operators._base import Operator, Zero, pad
from ..operators._matrices import Diagonal
from .setup import Point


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

    rmv = mv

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
        return jnp.concatenate([self.model.kept.operator.mv(y), y[: self.copies]])

    def G_adjoint(self, multiplier: Array) -> Array:
        pull = self.model.kept.operator.rmv(multiplier[: self.model.rows])
        return pull + multiplier[self.model.rows :] if self.copies else pull

    def _joined(self, y: Array) -> Array:
        return pad(y, range(self.size), self.model.w.size)

    def gradient(self, y: Array) -> Array:
        return self.model.phi.gradient(self._joined(y))[: self.size]

    def hessian(self, y: Array) -> Operator:
        return self.model.phi.hessian(self._joined(y)).window(range(self.size), range(self.size))

    def row_units(self, scaling: Scaling) -> Array:
        """The factors that equilibrate the rows of G."""
        rows = jnp.broadcast_to(scaling.rows, self.model.rows)
        return jnp.concatenate([rows, 1 / scaling.columns[: self.copies]])

    def tie(self, values: Array) -> Array:
        """Raise values on the rows of G to be equal wherever a prox takes a single step."""
        model, rows, copies = self.model, values[: self.model.rows], values[self.model.rows :]
        rows = rows if model.slack is None else model.v.tie(rows, jnp.max)
        return jnp.concatenate([rows, model.kept.tie(copies, jnp.max) if self.copies else copies])

    def _resolve_rows(self, z: Array, step: Array) -> Resolved:
        b, c = self.model.slack, self.model.c
        if b is None:
            return Resolved(z - c, z[:0])
        free = (c - z) / b
        v = self.model.v.prox(free, step / b**2)
        return Resolved(b * (v - free), v)

    def _resolve_copies(self, z: Array, step: Array) -> Resolved:
        y = self.model.kept.prox(z, step) if self.copies else z
        return Resolved(z - y, y)

    def resolve(self, z: Array, step: Array) -> Resolved:
        m = self.model.rows
        rows, copies = self._resolve_rows(z[:m], step[:m]), self._resolve_copies(z[m:], step[m:])
        return Resolved(jnp.concatenate([rows.excess, copies.excess]), jnp.concatenate([copies.w, rows.w]))

    def to_point(self, y: Array, multiplier: Array, resolved: Array) -> Point:
        model = self.model
        x, slope = multiplier[: model.rows], multiplier[model.rows :]
        if not self.copies:
            resolved, slope = jnp.concatenate([y, resolved]), jnp.zeros_like(y)
        return Point(resolved, x, slope if model.slack is None else jnp.concatenate([slope, -model.slack * x]))

    def from_point(self, point: Point) -> tuple[Array, Array, Array]:
        """y, the multiplier λ, and the point of g's domain at which λ is a subgradient."""
        model, y, v = self.model, point.w[: self.size], point.w[self.size :]
        x, image = point.x, model.c
        if model.slack is not None:
            x, image = -point.slope[self.size :] / model.slack, model.c - model.slack * v
        multiplier = jnp.concatenate([x, point.slope[: self.copies]])
        return y, multiplier, jnp.concatenate([image, y[: self.copies]])

    def stiffness(self, z: Array, penalty: Array) -> tuple[Operator, Operator]:
        """The Hessian of g's Moreau envelope at z: on the constraint's rows, and on the copies."""
        model, m = self.model, self.model.rows

        def block(resolve: Callable[..., Resolved], separable: bool, at: slice) -> Operator:
            weights = penalty[at]
            if not len(weights):
                return Zero((0, 0))
            product = jax.linearize(lambda z: weights * resolve(z, 1 / weights).excess, z[at])[1]
            if separable:
                return Diagonal.of(jnp.maximum(product(jnp.ones_like(weights)), 0), len(weights))
            return _Linear(product, weights / 2)

        return (
            block(self._resolve_rows, model.slack is None or model.v.separable, slice(m)),
            block(self._resolve_copies, model.kept.separable, slice(m, None)),
        )

    def newton_matrix(self, y: Array, stiffness: tuple[Operator, Operator], damping: Array) -> Operator:
        """`∇²f(y) + Gᵀ stiffness G + diag(damping)`."""
        terms = [self.hessian(y), sandwich(self.model.kept.operator, stiffness[0])]
        return add(*terms, *stiffness[1 : 1 + bool(self.copies)], Diagonal.of(damping, self.size))

    def newton_method(self) -> str:
        """How the Newton matrix would be solved; it depends on shapes alone."""
        found = []

        def probe(self: Composite) -> None:
            y = jnp.zeros(self.size, self.model.dtype)
            z = self.G(y)
            found.append(choose.method_for(self.newton_matrix(y, self.stiffness(z, z), y)))

        jax.eval_shape(probe, self)
        return found[0]
