"""The problem as `minimize f(y) + g(G y)`, for Newton steps and derivatives.

y is w without its slack. G stacks the constraint's rows on a copy of y, and g holds the right-hand
side (or the slack's function) on the first and the proxes on the second. So g has an easy prox,
and the KKT conditions are `∇f(y) + Gᵀλ = 0` with λ a subgradient of g at G y.
"""

from collections.abc import Callable
from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
from jax import Array

from .._geometry.scaling import Scaling
from .._geometry.setup import DenseConstants, Point, Setup
from .._linear.system import System
from .._model.model import Model
from .._tools.arrays import ByPrecision, epsilon
from .._tools.tree import Tree
from .._tools.vectors import cut, head, join, pad, split
from ..operators._algebra import add
from ..operators._base import Operator, SelfAdjoint, ZeroMap
from ..operators._matrices import Dense, Diagonal
from ..operators._products import gram
from ..smooth._base import hessian_of
from .method import Candidate


class Resolved(NamedTuple):
    """The prox of g at some z."""

    excess: Array
    """z less its prox: the step times a subgradient."""
    w: Array
    """The slack and the copy of y, exactly in their domains."""


class EnvelopeHessian(NamedTuple):
    """A generalized Hessian of g, or of what stands in for it."""

    rows: Operator
    """On the constraint's rows."""
    copies: Operator


class _Linear(SelfAdjoint):
    """A self-adjoint linear function."""

    product: Callable[[Array], Array]
    estimate: Array
    """Of its diagonal."""

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.estimate), len(self.estimate)

    def mv(self, x: Array) -> Array:
        return self.product(x)

    def diagonal(self, dtype: object) -> Array:
        return self.estimate


class Composite(Tree):
    model: Model
    constants: DenseConstants | None = None

    @staticmethod
    def of(setup: Setup) -> "Composite":
        return Composite(setup.model, setup.constants)

    @property
    def size(self) -> int:
        return self.model.kept.size

    @property
    def copies(self) -> int:
        return 0 if self.model.kept.is_smooth else self.size

    def G(self, y: Array) -> Array:
        chex.assert_shape(y, (self.size,))
        return join(self.model.kept.operator.mv(y), head(y, self.copies))

    def G_adjoint(self, multiplier: Array) -> Array:
        chex.assert_shape(multiplier, (self.model.rows + self.copies,))
        x, subgradient = split(multiplier, self.model.rows)
        of_rows = self.model.kept.operator.rmv(x)
        return of_rows + subgradient if self.copies else of_rows

    def _joined(self, y: Array) -> Array:
        return pad(y, range(self.size), self.model.w.size)

    def gradient(self, y: Array) -> Array:
        return self.model.phi.gradient(self._joined(y))[: self.size]

    def _hessian_of(self, y: Array, quadratic: bool) -> Operator:
        terms = [term for term in self.model.phi.summands() if term.is_quadratic == quadratic]
        return hessian_of(terms, self._joined(y)).window(range(self.size), range(self.size))

    def hessian(self, y: Array) -> Operator:
        constant = self.constants.hessian if self.constants else self._hessian_of(y, True)
        return add(constant, self._hessian_of(y, False))

    def dense_constants(self, scaling: Scaling) -> DenseConstants:
        dtype = self.model.dtype
        parts = [self._hessian_of(jnp.zeros(self.size, dtype), True)]
        if self.model.slack is None:
            parts.append(gram(self.model.kept.operator, scaling.rows**2))
        return DenseConstants(*(x if x.is_diagonal else Dense(x.dense(dtype)) for x in parts))

    def units(self, scaling: Scaling) -> tuple[Array, Array]:
        """The factors that equilibrate the rows of G, and those of y."""
        rows, columns = jnp.broadcast_to(scaling.rows, self.model.rows), scaling.columns
        return join(rows, 1 / head(columns, self.copies)), head(columns, self.size)

    def _image(self, w: Array) -> Array:
        """The point of g's domain that stands for w. It is G y if w meets the constraint."""
        model, (y, v) = self.model, split(w, self.size)
        rows = model.c if model.slack is None else model.c - model.slack * v
        return join(rows, head(y, self.copies))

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
        x, subgradient = split(multiplier, model.rows)
        if not self.copies:
            resolved, subgradient = join(y, resolved), jnp.zeros_like(y)
        both = subgradient if model.slack is None else join(subgradient, -model.slack * x)
        return Point(resolved, x, both)

    def from_point(self, point: Point) -> tuple[Array, Array, Array]:
        """y, the multiplier λ, and the point of g's domain at which λ is a subgradient."""
        x = self.model.multiplier(point.x, point.subgradient)
        multiplier = join(x, head(point.subgradient, self.copies))
        return head(point.w, self.size), multiplier, self._image(point.w)

    def envelope_hessian(self, z: Array, penalty: Array) -> EnvelopeHessian:
        """The Hessian of g's Moreau envelope at z."""
        model, m = self.model, self.model.rows

        def block(resolve: Callable[..., Resolved], separable: bool, at: range) -> Operator:
            weights = cut(penalty, at)
            if not len(weights):
                return ZeroMap((0, 0))
            own = cut(z, at)
            _, product = jax.linearize(lambda z: weights * resolve(z, 1 / weights).excess, own)
            if separable:
                return Diagonal.of(jnp.maximum(product(jnp.ones_like(weights)), 0), len(weights))
            return _Linear(product, weights / 2)

        return EnvelopeHessian(
            block(self._resolve_rows, model.slack is None or model.v.separable, range(m)),
            block(self._resolve_copies, model.kept.separable, range(m, len(z))),
        )

    def system(
        self, y: Array, envelope: EnvelopeHessian, damping: Array, shift: float
    ) -> "ShiftedSystem":
        """The Newton system, with the matrix `∇²f(y) + Gᵀ envelope G + diag(damping)`."""
        matrix = add(self.hessian(y), envelope.copies) if self.copies else self.hessian(y)
        system = System(matrix, self.model.kept.operator, envelope.rows, self.model.dtype)
        return ShiftedSystem.of(system, damping, shift)

    def typical_system(self) -> System:
        """One with the structure of every system that `envelope_hessian` leads to."""
        y = jnp.ones(self.size, self.model.dtype)
        z = jnp.ones(self.model.rows + self.copies, self.model.dtype)
        return self.system(y, self.envelope_hessian(z, z), y, shift=0).system


class ShiftedSystem(NamedTuple):
    """A system with some roundings of its diagonal added, lest a factorization break down."""

    system: System
    shift: Array
    """What was added for that."""

    @staticmethod
    def of(system: System, damping: Array, roundings: float) -> "ShiftedSystem":
        dtype = system.dtype
        share = ByPrecision(roundings, 1)(dtype) * epsilon(dtype)
        shift = share * jnp.abs(system.reduced.diagonal(dtype))
        matrix = add(system.matrix, Diagonal.of(damping + shift, system.size))
        return ShiftedSystem(system._replace(matrix=matrix), shift)
