"""Find the matrices among the variables that are symmetric, and keep them so.

`-slogdet(X)` is convex on symmetric matrices alone. So such a variable's prox is restricted to
them, and phi reads only its symmetric part, which leaves no direction of negative curvature. A
matrix is named by its span in the flat vector.
"""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from chex import ArrayTree
from jax import Array
from jax.typing import DTypeLike

from .._tools import vectors
from .._tools.aliases import FunctionLike
from .._tools.matrices import symmetric_part
from .._tools.space import Space
from .._tools.tree import is_traced, nodes_of, static
from .._tracing.reading import Analysis
from ..operators import _convert
from ..operators._base import Described
from ..operators._matrices import Diagonal, Function
from ..prox import _custom
from ..prox._base import Prox
from ..prox._rules import SeparableSum
from ..prox._symmetric import OnSymmetric, can_be_symmetric, keeps_symmetric, mirrored
from ..smooth._base import Bare, Nothing, Term, TermWrapper, Total, Traced
from ..smooth._calculus import Composed, OnBlock
from ..smooth._log_det import LogDetLoss

Spans = frozenset[range]

_START_ASYMMETRY = 1e-3  # of the largest entry: an inverse computed in float32 may have this much


class ReadsSymmetric(Nothing):
    """What a log determinant leaves in phi when it becomes a term."""

    spans: Spans = static()


def shifted(spans: Spans, offset: int) -> Spans:
    return frozenset(range(span.start + offset, span.stop + offset) for span in spans)


def _spans_of(space: Space, leaves: frozenset[int]) -> Spans:
    return frozenset(space.leaf_spans[i] for i in leaves & can_be_symmetric(space))


def _leaves_in(space: Space, spans: Spans) -> frozenset[int]:
    return frozenset(i for i in can_be_symmetric(space) if space.leaf_spans[i] in spans)


def read_as_symmetric(term: Term) -> Spans:
    """The matrices that a bound term takes to be symmetric."""
    if isinstance(term, Traced):
        space = Space.product(term.blocks)
        if not can_be_symmetric(space):
            return frozenset()
        return _spans_of(space, Analysis(term.function).symmetric_arguments)
    if isinstance(term, ReadsSymmetric):
        return term.spans
    if isinstance(term, LogDetLoss):
        return _spans_of(term.space, frozenset([0]))
    if isinstance(term, Total):
        return frozenset().union(*map(read_as_symmetric, term.terms))
    if not isinstance(term, TermWrapper):
        return frozenset()
    inner = read_as_symmetric(term.inner)
    if isinstance(term, OnBlock):
        return shifted(inner, term.span.start)
    if not isinstance(term, Composed) or _is_multiple_of_identity(term.X):
        return inner
    if not inner or not isinstance(term.X, Function):
        return frozenset()
    behind = map(Analysis(term.X.function).arguments_behind, _leaves_in(term.X.target, inner))
    return _spans_of(term.X.source, frozenset().union(*behind))


def mixes_entries(term: Term) -> bool:
    """Whether a bound term holds a plain function that may be convex only on symmetric matrices."""
    return any(Analysis(node.function).mixes_entries for node in nodes_of(term, Traced))


def _is_multiple_of_identity(operator: Described) -> bool:
    return isinstance(operator, Diagonal) and not np.ndim(operator.values)


def kept_symmetric(entry: Prox, space: Space) -> Spans:
    """The matrices that an entry's domain makes symmetric."""
    if not isinstance(entry, SeparableSum):
        whole = space.is_array and keeps_symmetric(entry)
        return _spans_of(space, frozenset([0] if whole else []))
    found: Spans = frozenset()
    for own, own_space, offset in _summands(entry, space):
        found |= shifted(kept_symmetric(own, own_space), offset)
    return found


def _summands(entry: SeparableSum, space: Space) -> list[tuple[Prox, Space, int]]:
    """Each entry, with its variable and where that begins; none if they do not fit the space."""
    try:
        pairs = entry.each(lambda own, x: (own, Space.of(x)), space.abstract(np.float32))
    except ValueError:  # the check of the entry reports it
        return []
    places = vectors.spans(own.size for _, own in pairs)
    return [(*pair, at.start) for pair, at in zip(pairs, places, strict=True)]


def with_symmetric_start(spans: Spans, space: Space, start: ArrayTree | None) -> Spans:
    """Those that are matrices of this space, unless their start is known not to be symmetric."""
    marked, leaves = _leaves_in(space, spans), jax.tree.leaves(start)
    known = [i for i in marked if leaves and not is_traced(leaves[i])]
    return _spans_of(space, marked - {i for i in known if not _is_nearly_symmetric(leaves[i])})


def _is_nearly_symmetric(matrix: ArrayTree) -> Array:
    matrix = matrix if is_traced(matrix) else np.asarray(matrix)
    return abs(matrix - symmetric_part(matrix)).max() <= _START_ASYMMETRY * abs(matrix).max()


def bind_prox(
    entry: Prox, space: Space, spans: Spans, start: ArrayTree | None, dtype: DTypeLike, name: str
) -> Prox:
    """The real entry for this space, restricted so that the matrices at `spans` are symmetric."""
    marked = _leaves_in(space, spans - kept_symmetric(entry, space)) if spans else frozenset()
    if not marked:
        return _custom.bind(entry, space, dtype, name)
    if isinstance(entry, SeparableSum) and (summands := _summands(entry, space)):
        structure: Any = jax.tree.structure(entry.entries, is_leaf=callable)
        starts = [None] * len(summands) if start is None else structure.flatten_up_to(start)
        entries = (
            bind_prox(own, own_space, shifted(spans, -offset), own_start, dtype, name)
            for (own, own_space, offset), own_start in zip(summands, starts, strict=True)
        )
        return SeparableSum(structure.unflatten(entries))
    try:
        entry = mirrored(entry, space.shapes[0]) if space.is_array else entry
    except ValueError as error:
        raise ValueError(f"{name} does not fit a variable of shape {space}: {error}") from None
    fine: Array | np.bool_ = np.True_
    if is_traced(start):
        leaves = jax.tree.leaves(start)
        fine = jnp.all(jnp.stack([_is_nearly_symmetric(leaves[i]) for i in marked]))
    return OnSymmetric(_custom.bind(entry, space, dtype, name), fine, space, marked)


def as_meant(term: Term, spans: Spans, dtype: DTypeLike) -> Term:
    """A bound term whose plain functions follow `Analysis`, and read `spans` as symmetric."""
    if isinstance(term, Traced):
        reading, space = Analysis(term.function), Space.product(term.blocks)
        function = reading.as_meant()
        marked = _leaves_in(space, spans) if spans and reading.mixes_entries else frozenset()
        if marked:
            function = _on_symmetric_parts(function or term.function, marked)
        return term if function is None else Bare(function).bind(term.blocks, dtype)
    if isinstance(term, Total):
        return Total(tuple(as_meant(summand, spans, dtype) for summand in term.terms))
    if not isinstance(term, TermWrapper):
        return term
    if isinstance(term, OnBlock):
        spans = shifted(spans, -term.span.start)
    if isinstance(term, Composed) and not _is_multiple_of_identity(term.X):
        marked = _leaves_in(term.X.source, spans and spans & read_as_symmetric(term))
        if marked:
            linear = _on_symmetric_parts(term.X.function, marked)
            term = term._replace(X=_convert.bind(linear, term.X.source, dtype, "X in phi"))
        spans = frozenset()
    return term._replace(inner=as_meant(term.inner, spans, dtype))


def _on_symmetric_parts(function: FunctionLike, marked: frozenset[int]) -> FunctionLike:
    def restricted(*args: Sequence[ArrayTree]) -> ArrayTree:
        leaves, structure = jax.tree.flatten(args)
        parts = (symmetric_part(x) if i in marked else x for i, x in enumerate(leaves))
        return function(*jax.tree.unflatten(structure, parts))

    return restricted
