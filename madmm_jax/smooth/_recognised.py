"""Give each summand of a plain function what its twin in the catalogue has.

The values remain those of the user's own operations. What is added is the structure of the Hessian:
a matrix for a quadratic, `Xᵀ diag X` for a separable function of `X w`, and bounds on the diagonal.
"""

from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from chex import ArrayTree
from jax import Array
from jax.typing import DTypeLike

from .._tools.faults import Check
from .._tools.space import Space
from .._tools.tree import bundle, is_a, map_nodes
from .._tools.vectors import spans
from .._tracing.affine import linear_part, selected_span
from .._tracing.closure import Closure
from .._tracing.derived import Derived, once_for_each_program
from .._tracing.parts import CutSummand, parts_of
from .._tracing.summands import Kind
from ..operators import _convert
from ..operators._algebra import place
from ..operators._base import Operator
from ..operators._functions import SlowFunction
from ..operators._matrices import Dense, Diagonal, Function
from ..operators._probing import DIAGONAL
from ..operators._products import self_adjoint_part
from ._base import Blocks, Bounds, Term, TermWrapper, Total, Traced, zero_square
from ._calculus import Composed, OnBlock, WithBounds
from ._quadratic import Quadratic

T = TypeVar("T")

_WHOLE_QUADRATIC = 64  # variables; so small a Hessian is written out sooner than it is read (CPU)


class Expanded(TermWrapper):
    """A quadratic whose derivatives come from its matrix. Its value would lose digits that way."""

    function: Term

    origins = frozenset(["constant"])

    def value(self, w: Array) -> Array:
        return self.function.value(w)

    def unproven(self, w: Array) -> list[Operator]:
        return (self.function if isinstance(self.function, Composed) else self.inner).unproven(w)


class PlainQuadratic(Traced):
    matrix: Function | None = None
    """The Hessian, if it is better as a matrix than as a function."""

    def ready(self, dtype: DTypeLike) -> Term:
        own = Traced(self.function, self.blocks, True, self.probes, self.linear)
        zero = jnp.zeros(sum(block.size for block in self.blocks), dtype)
        if self.matrix is not None:
            Q = _convert.written_out(self.matrix, dtype)
            Q = (
                self_adjoint_part(Q, self.blocks[0].size)
                if len(self.blocks) > 1 and isinstance(Q, Dense)
                else Q
            )
        elif self.linear or (self.probes is not None and self.probes.template is None):
            Q = own.hessian(zero)
        else:
            return own
        return Expanded(Quadratic(Q, own.gradient(zero)), own)


class Bounded(TermWrapper):
    """A function whose Hessians lie between two diagonal matrices."""

    curvature: Closure | tuple[Array, Array]

    origins = frozenset(["exact"])

    def ready(self, dtype: DTypeLike) -> Term:
        low, high = self.curvature() if isinstance(self.curvature, Closure) else self.curvature
        return Bounded(self.inner, (low.astype(dtype), high.astype(dtype)))

    def gradient(self, w: Array) -> Array:
        return jax.grad(self.value)(w)

    def bounds(self, w: Array, split: int) -> Bounds:
        return Bounds(zero_square(len(w)), Diagonal.of(self.curvature[1], len(w)))  # type: ignore[index]

    def unproven(self, w: Array) -> list[Operator]:
        return [Diagonal.of(self.curvature[0], len(w))]  # type: ignore[index]


class Shifted(TermWrapper):
    """`inner(w + offset)`."""

    offset: ArrayTree
    """A closure, until the term is ready."""

    def ready(self, dtype: DTypeLike) -> Term:
        offset = self.offset() if isinstance(self.offset, Closure) else self.offset
        return Shifted(self.inner.ready(dtype), offset.astype(dtype))

    def value(self, w: Array) -> Array:
        return self.inner.value(w + self.offset)

    def gradient(self, w: Array) -> Array:
        return self.inner.gradient(w + self.offset)

    def hessian(self, w: Array) -> Operator:
        return self.inner.hessian(w + self.offset)

    def unproven(self, w: Array) -> list[Operator]:
        return self.inner.unproven(w)


class OfProvenMap(Composed):
    def ready(self, dtype: DTypeLike) -> Term:
        """A quadratic of a long rollout is condensed, where there are digits to spare for that."""
        term, (rows, columns) = super().ready(dtype), self.X.shape
        is_long = isinstance(self.X, SlowFunction) and rows >= columns
        if not is_long or not term.is_quadratic or np.dtype(dtype) != np.float64:
            return term
        zero = jnp.zeros(columns, dtype)
        Q = Dense(term.hessian(zero).dense(dtype))
        return Expanded(Quadratic(Q, term.gradient(zero)), term)

    def checks(self, dtype: DTypeLike) -> list[Check]:
        return []


def recognised(term: T, dtype: DTypeLike) -> T:
    """A bound term, with its plain functions cut into summands. Given bounds are left alone."""

    def read(node: object) -> object:
        if isinstance(node, WithBounds):
            return map_nodes(lambda inner: inner.analysed(dtype), node, Traced)
        return _as_sum(node, dtype) if isinstance(node, Traced) else node

    return jax.tree.map(read, term, is_leaf=is_a(Traced, WithBounds))


def _as_sum(term: Traced, dtype: DTypeLike) -> Term:
    if term.quadratic and sum(block.size for block in term.blocks) <= _WHOLE_QUADRATIC:
        return term
    function, parts = parts_of(term.function, term.blocks, dtype)
    summands = []
    for part in parts:
        summand = _summand(part, function, tuple(term.blocks[i] for i in part.blocks), dtype)
        if len(part.blocks) < len(term.blocks):
            places = spans(block.size for block in term.blocks)
            summand = OnBlock(summand, "uv"[part.blocks[0]], places[part.blocks[0]])
        summands.append(summand)
    if not summands and term.quadratic and not any(block.is_complex for block in term.blocks):
        return _quadratic(term.function, term.blocks, dtype)
    if not summands:
        return term.analysed(dtype)
    return Total(tuple(summands)) if len(summands) > 1 else summands[0]


def _summand(part: CutSummand, function: Closure, blocks: Blocks, dtype: DTypeLike) -> Term:
    outer, own = part.outer(function), blocks if part.image is None else (part.image,)
    probes = DIAGONAL if part.kind == Kind.SEPARABLE else None
    if part.kind == Kind.OTHER:
        return Traced(outer, own, False).analysed(dtype)
    if part.kind == Kind.QUADRATIC:
        return _quadratic(outer, own, dtype)
    term: Term = Traced(outer, own, False, probes)
    if part.degree <= 2:
        term = PlainQuadratic(outer, own, True, probes, linear=part.degree <= 1)
    elif part.curvature is not None:
        term = Bounded(term, part.curvature(function))
    if part.linear is None or part.image is None:
        return term
    term = term if part.offset is None else Shifted(term, part.offset(function))
    source = Space.of(bundle([block.abstract(dtype) for block in blocks]))
    return OfProvenMap(term, _map(Function(part.linear(function), source, part.image), dtype))


def _map(function: Function, dtype: DTypeLike) -> Operator:
    span, height = selected_span(function.function, function.source), function.shape[0]
    if span is None:
        return _convert.with_structure(function, dtype)
    return place(Diagonal.of(1.0, height), range(height), span, function.shape)


def _quadratic(function: Closure, blocks: Blocks, dtype: DTypeLike) -> Term:
    space = Space.product(blocks)
    hessian = Function(_hessian(function, space, dtype)(function), space, space)
    if (matrix := _convert.as_matrix(hessian, dtype)) is not None:
        return PlainQuadratic(function, blocks, True, matrix=matrix)
    return PlainQuadratic(function, blocks, True).analysed(dtype)


@once_for_each_program
def _hessian(function: Closure, space: Space, dtype: DTypeLike) -> Derived:
    def product(function: Closure, x: tuple) -> tuple:
        return linear_part(jax.grad(lambda x: function(*x)), x)

    return Derived.of(function, product, space.abstract(dtype))
