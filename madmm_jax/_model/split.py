"""Write `φ(x) + Σ fᵢ(Lᵢ x)` in the paper's form.

Some terms *lead*: they act on stretches of x that do not overlap, and the answer lies exactly in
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

from .._tools.arrays import epsilon, full_precision, noise
from .._tools.closure import Closure, close, in_precision
from .._tools.faults import raise_visible
from .._tools.reductions import peak
from .._tools.space import Space, ravel
from .._tools.tree import Tree, is_traced, static
from ..operators._algebra import Stack
from ..operators._base import Operator
from ..prox._base import Prox, Zero
from ..prox._polyhedra import Box
from ..prox._rules import SeparableSum
from ..smooth._base import Blocks, Term
from ..smooth._calculus import OnBlock
from .problem import Problem
from .terms import AffineFunction, Stretch, Summand, not_affine

_PROBE_SIZES = (1.0, 1e4)  # a step function shows at a small point, or else at a large one
_ROUNDINGS = 1e4  # that an affine function may lose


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
    leading: tuple[tuple[int, Stretch], ...]
    """The position of each leading term in the list, and its stretch, in the order of x."""
    rows: tuple[int, ...]
    """The positions of the terms in the constraint."""
    has_slack: bool

    @property
    def signature(self) -> tuple[int, ...]:
        """Equal for two splits of one variable if a solution of one can start the other."""
        return self.form.value, int(self.has_slack), *self.rows, *(i for i, _ in self.leading)

    def per_row(self, value: Any) -> tuple[Any, ...]:
        """The share of each term in v, or in the multiplier."""
        return (value,) if len(self.rows) == 1 else tuple(value) if self.rows else ()


def bundle(values: Sequence[Any]) -> Any:
    """One value stays bare, which shows its structure to the solver. `per_row` undoes this."""
    return values[0] if len(values) == 1 else tuple(values)


class OnVariable(Term):
    """A term of x, in a problem whose blocks cut the same flat vector into other shapes."""

    inner: Term
    variable: Space = static()

    def bind(self, blocks: Blocks, dtype: Any) -> Term:
        return self.inner.bind((self.variable,), dtype)


class Rows(Tree):
    """Stands for A, B, c and the slack's start until `describe` knows the precision."""

    summands: tuple[Summand, ...]
    split: Split

    def written_into(self, problem: Problem, dtype: DTypeLike) -> Problem:
        variable = self.split.variable
        blocks = [summand.operator(variable, dtype) for summand in self.summands]
        stacked = blocks[0] if len(blocks) == 1 else Stack.of(blocks, variable)
        pairs = list(zip(self.summands, blocks, strict=True))
        offsets = [_offset(summand, block, variable, dtype) for summand, block in pairs]
        if self.split.has_slack:
            # A u - v = -offsets
            c = bundle([jax.tree.map(lambda b: -b, offset) for offset in offsets])
            v0 = _slack_start(stacked, problem.u0, c)
            return dataclasses.replace(problem, A=stacked, B=-1.0, c=c, v0=v0)
        sides = zip(self.summands, offsets, strict=True)
        c = bundle([_right_side(summand, offset) for summand, offset in sides])
        if self.split.form != Form.ALTERNATING:
            return dataclasses.replace(problem, A=stacked, c=c)
        u, v = Space.of(problem.u0), Space.of(problem.v0)
        A = _columns(stacked, range(u.size), u)
        B = _columns(stacked, range(u.size, variable.size), v)
        return dataclasses.replace(problem, A=A, B=B, c=c)


def _columns(operator: Operator, span: range, space: Space) -> Operator:
    return Stack((operator.window(range(operator.shape[0]), span),), space, operator.target)


def _zeros(space: Space, dtype: DTypeLike) -> ArrayTree:
    return jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), space.abstract(dtype))


def _offset(summand: Summand, linear: Operator, variable: Space, dtype: DTypeLike) -> ArrayTree:
    """The map's value at zero."""
    if not isinstance(summand.map, AffineFunction):
        return _zeros(linear.target, dtype)
    function, _ = close(summand.map.function, variable.abstract(dtype))
    zero = _zeros(variable, dtype)
    if summand.map.proven:
        return _evaluate(function, zero)
    offset, is_affine = _checked_offset(function, linear, zero)
    raise_visible([(not_affine(summand.name), is_affine)])
    return offset


@jax.jit
@full_precision
def _evaluate(function: Closure, x: ArrayTree) -> ArrayTree:
    return function(x)


@jax.jit
@full_precision
def _checked_offset(function: Closure, linear: Operator, zero: ArrayTree) -> tuple[Any, Array]:
    """The value at zero, and whether other values agree with it and the linear part.

    If they do not, the value is NaN: under a trace that ends in `INVALID_INPUT`.
    """
    space, dtype = Space.of(zero), ravel(zero).dtype
    offset = function(zero)

    def agrees(size: Array) -> Array:
        x = size * noise(space.size, dtype)
        value, slope = ravel(function(space.unravel(x))), linear.mv(x)
        error = jnp.abs(value - ravel(offset) - slope)
        return jnp.all(error <= _ROUNDINGS * epsilon(dtype) * peak(value, slope))

    is_affine = jnp.all(jax.lax.map(agrees, jnp.array(_PROBE_SIZES, dtype)))
    return jax.tree.map(lambda b: jnp.where(is_affine, b, jnp.nan), offset), is_affine


def _right_side(equality: Summand, offset: ArrayTree) -> ArrayTree:
    assert isinstance(equality.function, Box)
    value, space = equality.function.lower, Space.of(offset)
    xp: Any = jnp if is_traced(value) else np
    if space.is_array:
        return xp.broadcast_to(value, space.shapes[0]) - offset
    entries = space.as_real.unravel(xp.broadcast_to(value, space.entries))
    return jax.tree.map(lambda entry, b: entry - b, entries, offset)


def _slack_start(A: Operator, x0: ArrayTree, c: ArrayTree) -> ArrayTree:
    if not is_traced(x0) and not any(np.any(np.asarray(leaf)) for leaf in jax.tree.leaves(x0)):
        return jax.tree.map(lambda side: -side, c)
    return _excess(A, x0, c)


@jax.jit
@full_precision
def _excess(A: Operator, x: ArrayTree, c: ArrayTree) -> ArrayTree:
    side = ravel(c)
    image = in_precision(A, side.dtype).mv(ravel(x).astype(side.dtype))
    return jax.lax.stop_gradient(Space.of(c).unravel(image - side))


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
    return Problem(phi=phi, A=Rows(rows, split) if rows else None, **fields)


def as_blocks(x: ArrayTree, summands: Sequence[Summand], split: Split) -> tuple[Any, Any]:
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
    """x cut into the leading terms' stretches and what lies between: their entries and starts."""
    entries: list[Prox] = []
    starts: list[ArrayTree] = []
    done = 0
    for position, stretch in [*split.leading, (None, None)]:
        gap = range(done, split.variable.size if stretch is None else stretch.span.start)
        for array in _arrays_in(x0, gap):
            entries.append(Zero())
            starts.append(array)
        if position is not None and stretch is not None:
            shapes = stretch.space.shapes
            entries.append(summands[position].function)
            starts.append(stretch.space.structure.unflatten(_reshaped(x0, stretch.span, shapes)))
            done = stretch.span.stop
    return entries, starts


def _arrays_in(x: ArrayTree, span: range) -> list[Any]:
    """The arrays of x that lie in the span. One that is only partly there is cut, and flat."""
    arrays = []
    for leaf, own in zip(jax.tree.leaves(x), Space.of(x).leaf_spans, strict=True):
        shared = range(max(own.start, span.start), min(own.stop, span.stop))
        if shared:
            start, stop = shared.start - own.start, shared.stop - own.start
            arrays.append(leaf if shared == own else leaf.reshape(-1)[start:stop])
    return arrays


def _reshaped(x: ArrayTree, span: range, shapes: Sequence[tuple[int, ...]]) -> list[Any]:
    arrays = []
    for shape in shapes:
        # An array of the stretch lies within one array of x, which may be complex.
        first = _arrays_in(x, span)[0]
        size = int(np.prod(shape))
        array = first if np.size(first) == size else first.reshape(-1)[:size]
        arrays.append(array if np.shape(array) == shape else np.reshape(array, shape))
        span = span[Space.of(array).size :]
    return arrays
