"""Write `φ(x) + Σ fᵢ(Lᵢ x)` in the paper's form.

Some terms *lead*: they act on slices of x that do not overlap, and the answer lies exactly in
their domains. The others become rows of the constraint, `Lᵢ x - vᵢ = 0` with `q = Σ fᵢ(vᵢ)`, or
`Lᵢ x = bᵢ` if all are equalities. The forms differ in where the leading terms go.
"""

import dataclasses
import enum
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from chex import ArrayTree
from jax import Array
from jax.typing import DTypeLike

from .._tools.planes import to_planes
from .._tools.space import Space, ravel
from .._tools.tree import Tree, bundle, static
from .._tools.vectors import join, spans
from .._tools.vectors import split as split_at
from ..operators._algebra import Stack
from ..operators._base import Operator
from ..prox._base import Prox, Zero
from ..prox._rules import SeparableSum
from ..smooth._base import Blocks, Term
from ..smooth._calculus import OnBlock
from .model import Deferred, Model
from .problem import Problem
from .terms import Offset, Selection, Summand


class Form(enum.Enum):
    PROXIMAL = enum.auto()
    """u = x, and the leading terms are p. A step takes only products."""
    EXACT = enum.auto()
    """u = x has no prox, so its step is a linear solve. The leading terms act on copies in v."""
    ALTERNATING = enum.auto()
    """(u, v) = x, and the leading terms are p and q, so each block sees the other's last step."""


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Split:
    """Where each term went."""

    form: Form
    variable: Space
    leading: tuple[tuple[int, Selection], ...]
    """The position of each leading term in the list, and its slice, in the order of x."""
    rows: tuple[int, ...]
    """The positions of the terms in the constraint."""
    has_slack: bool

    @property
    def signature(self) -> tuple[int, ...]:
        """Equal for two splits of one variable if a solution of one can start the other."""
        return self.form.value, int(self.has_slack), *self.rows, *(i for i, _ in self.leading)

    def per_row(self, value: ArrayTree) -> tuple[ArrayTree, ...]:
        """The share of each term in v, or in the multiplier."""
        return (value,) if len(self.rows) == 1 else tuple(value) if self.rows else ()


class OnVariable(Term):
    """A term of x, in a problem whose blocks cut the same flat vector into other shapes."""

    inner: Term
    variable: Space = static()

    def bind(self, blocks: Blocks, dtype: DTypeLike) -> Term:
        return self.inner.bind((self.variable,), dtype)


class PendingRows(Tree):
    """Stands for A, B, c and the slack's start until `describe` knows the precision."""

    summands: tuple[Summand, ...]
    split: Split

    def written_into(self, problem: Problem, dtype: DTypeLike) -> tuple[Problem, "RightSide"]:
        """The problem with zeros of the right shapes for c and v0, and what replaces those."""
        variable = self.split.variable
        blocks = [summand.operator(variable, dtype) for summand in self.summands]
        stacked = blocks[0] if len(blocks) == 1 else Stack.of(blocks, variable)
        zeros = jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), stacked.target.abstract(dtype))
        fields: dict[str, Any] = {"A": stacked, "c": zeros}
        if self.split.has_slack:
            fields |= {"B": -1.0, "v0": zeros}
        elif self.split.form == Form.ALTERNATING:
            u, v = Space.of(problem.u0), Space.of(problem.v0)
            fields["A"] = _columns(stacked, range(u.size), u)
            fields["B"] = _columns(stacked, range(u.size, variable.size), v)
        sides = tuple(
            _Side(
                offset=summand.offset(variable, dtype),
                value=None if self.split.has_slack else summand.fixed_value,
                target=block.target,
            )
            for summand, block in zip(self.summands, blocks, strict=True)
        )
        has_barrier = any(summand.is_barrier for summand in self.summands)
        places = dict(zip(self.split.rows, spans(b.shape[0] for b in blocks), strict=True))
        copies = tuple((own.span, places[i]) for i, own in self.split.leading if i in places)
        same = not copies and all(summand.function.is_set for summand in self.summands)
        right_side = RightSide(sides, self.split.has_slack, has_barrier, None if same else copies)
        return dataclasses.replace(problem, **fields), right_side


def _columns(operator: Operator, span: range, space: Space) -> Operator:
    return Stack((operator.window(range(operator.shape[0]), span),), space, operator.target)


class _Side(Tree):
    """One term's rows of c: the value that an equality asks for, less the map's offset."""

    offset: Offset | None
    value: ArrayTree
    target: Space = static()

    def flat(self, dtype: DTypeLike) -> Array:
        side = jnp.zeros(self.target.size, dtype)
        if self.value is not None:
            side = ravel(to_planes(self.value, self.target, "its bound")).astype(dtype)
        return side if self.offset is None else side - self.offset.flat(dtype)


class RightSide(Deferred):
    sides: tuple[_Side, ...]
    has_slack: bool = static()
    has_barrier: bool = static()
    copies: tuple[tuple[range, range], ...] | None = static()
    """See `Model.copies`. None too if the split's objective is that of x."""

    def filled_in(self, model: Model) -> Model:
        c = join(*(side.flat(model.dtype) for side in self.sides))
        is_zero = all(side.offset is None and side.value is None for side in self.sides)
        model = model._replace(c=c, has_constant=not is_zero)
        if not self.has_slack:
            return model
        fixed = jax.lax.stop_gradient(model)
        u, v = split_at(fixed.completed(ravel(fixed.start[0])), fixed.u.size)
        if self.has_barrier:  # at the edge of its domain, a logarithm gives no scale to start from
            inside = jnp.isfinite(fixed.v.penalty(v, jnp.zeros_like(v)))
            v = jnp.where(inside, v, fixed.v.prox(v, jnp.ones_like(v)))
        return model.starting_at(join(u, v))._replace(copies=self.copies)


def as_problem(
    phi: Term | None, x0: ArrayTree, summands: Sequence[Summand], split: Split
) -> Problem:
    fields: dict[str, Any] = {"u0": x0}
    if split.form != Form.EXACT and split.leading:
        entries, starts = _pieces(x0, summands, split)
        first = len(entries) if split.form == Form.PROXIMAL else _middle(entries)
        fields = {"p": _sum(entries[:first]), "u0": bundle(starts[:first])}
        if split.form == Form.ALTERNATING:
            fields |= {"q": _sum(entries[first:]), "v0": bundle(starts[first:])}
        phi = None if phi is None else OnVariable(phi, split.variable)
    rows = tuple(summands[position] for position in split.rows)
    if split.has_slack:
        fields["q"] = _sum([summand.function for summand in rows])
        phi = None if phi is None else OnBlock(phi, "u")
    fields["A"] = PendingRows(rows, split) if rows else None
    return Problem(phi=phi, **fields)


def as_blocks(
    x: ArrayTree, summands: Sequence[Summand], split: Split
) -> tuple[ArrayTree, ArrayTree]:
    """x in the shapes of u and v. v is None unless it is a part of x."""
    problem = as_problem(None, x, summands, split)
    return problem.u0, problem.v0


def _sum(entries: Sequence[Prox]) -> Prox:
    return entries[0] if len(entries) == 1 else SeparableSum(tuple(entries))


def _middle(entries: Sequence[Prox]) -> int:
    """How many pieces go to u: all before the second that has a term."""
    return [i for i, entry in enumerate(entries) if not isinstance(entry, Zero)][1]


def _pieces(
    x0: ArrayTree, summands: Sequence[Summand], split: Split
) -> tuple[list[Prox], list[ArrayTree]]:
    """x cut into the leading terms' slices and what lies between: their entries and starts."""
    entries: list[Prox] = []
    starts: list[ArrayTree] = []
    done = 0
    for position, selection in [*split.leading, (None, None)]:
        gap = range(done, split.variable.size if selection is None else selection.span.start)
        for array in _arrays_in(x0, gap):
            entries.append(Zero())
            starts.append(array)
        if position is not None and selection is not None:
            arrays = _reshaped(x0, selection.span, selection.space.shapes)
            entries.append(summands[position].function)
            starts.append(selection.space.structure.unflatten(arrays))
            done = selection.span.stop
    return entries, starts


def _arrays_in(x: ArrayTree, span: range) -> list[ArrayTree]:
    """The arrays of x that lie in the span. One that is only partly there is cut, and flat."""
    arrays = []
    for leaf, own in zip(jax.tree.leaves(x), Space.of(x).leaf_spans, strict=True):
        shared = range(max(own.start, span.start), min(own.stop, span.stop))
        if shared:
            start, stop = shared.start - own.start, shared.stop - own.start
            arrays.append(leaf if shared == own else leaf.reshape(-1)[start:stop])
    return arrays


def _reshaped(x: ArrayTree, span: range, shapes: Sequence[tuple[int, ...]]) -> list[ArrayTree]:
    arrays = []
    for shape in shapes:
        # An array of the slice lies within one array of x, which may be complex.
        first = _arrays_in(x, span)[0]
        size = int(np.prod(shape))
        array = first if np.size(first) == size else first.reshape(-1)[:size]
        arrays.append(array if np.shape(array) == shape else np.reshape(array, shape))
        span = span[Space.of(array).size :]
    return arrays
