"""Choose the form in which `minimize` hands a problem to the solver. See `split`."""

import enum
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from chex import ArrayTree
from jax import Array

from .._linear import tuning
from .._linear.choose import solver_for
from .._linear.system import System
from .._tools.mesh import abstractly
from .._tools.space import Space
from .._tools.tree import nodes_of
from ..operators._algebra import add
from ..operators._base import Operator
from ..operators._convert import written_out
from ..operators._matrices import Diagonal
from ..operators._products import gram
from ..prox._base import Prox, Zero
from ..prox._polyhedra import Box, BoxSection, Simplex
from ..prox._spectral import Semidefinite
from ..prox._symmetric import can_be_symmetric, keeps_symmetric, suits_symmetric
from ..smooth._base import Nothing, Term
from ..smooth._calculus import OnBlock, WithBounds
from ..smooth._recognised import recognised
from . import symmetry
from .sparsity import fills_in
from .split import Form, Split
from .terms import Selection, Summand

_FEW_ROWS = 0.1  # for each variable; fewer slow the proximal form too little for a factor (CPU)


def choose_split(
    phi: Term | None,
    summands: Sequence[Summand],
    x0: ArrayTree,
    dtype: np.dtype,
    form: Form | None = None,
) -> Split:
    """`form` overrules the choice, for comparisons."""
    variable = Space.of(x0)
    symmetric: symmetry.Spans = frozenset()
    if phi is not None and can_be_symmetric(variable):
        symmetric = _symmetric_for(phi.bind((variable,), dtype), summands, x0)
    leading = _leading([s for s in summands if _may_lead(s, variable, symmetric)])
    others = [s for s in summands if s not in leading]
    if form is None and symmetric and leading:  # a symmetric u has a prox in any case
        form = Form.PROXIMAL
        if not others and _can_alternate(phi, leading):
            form = Form.ALTERNATING
    if form is None:
        form = _best_form(phi, leading, others, variable, dtype)
    rows = summands if form == Form.EXACT else others
    return Split(
        form,
        variable,
        leading=tuple((summand.position, summand.map) for summand in leading),
        rows=tuple(summand.position for summand in rows),
        has_slack=not all(summand.is_equality for summand in rows),
    )


def _symmetric_for(phi: Term, summands: Sequence[Summand], x0: ArrayTree) -> symmetry.Spans:
    """The matrices that must stay symmetric in every step, for phi to be convex."""
    found = symmetry.with_symmetric_start(symmetry.read_as_symmetric(phi), Space.of(x0), x0)
    kept = {s.map.span for s in summands if _is_direct(s) and keeps_symmetric(s.function)}
    if kept and symmetry.mixes_entries(phi):
        found |= symmetry.with_symmetric_start(frozenset(kept), Space.of(x0), None)
    return found


def _may_lead(summand: Summand, variable: Space, symmetric: symmetry.Spans) -> bool:
    selection = summand.map
    if not isinstance(selection, Selection) or summand.is_equality:
        return False
    if not any(_overlap(selection.span, span) for span in symmetric):
        return True
    if selection.span not in symmetric or not suits_symmetric(summand.function):
        return False
    shape = variable.shapes[variable.leaf_spans.index(selection.span)]
    return selection.space.as_real == Space.array(*shape)


def _leading(direct: Sequence[Summand]) -> list[Summand]:
    chosen: list[Summand] = []
    for summand in sorted(direct, key=lambda s: (_yields(s), _rank(s.function))):
        if not any(_overlap(summand.map.span, other.map.span) for other in chosen):
            chosen.append(summand)
    return sorted(chosen, key=lambda summand: summand.map.span.start)


def _yields(summand: Summand) -> bool:
    """Whether it is a log determinant from phi. The user's own terms give x its exact zeros."""
    return summand.in_phi and keeps_symmetric(summand.function)


def _overlap(first: range, second: range) -> bool:
    return max(first.start, second.start) < min(first.stop, second.stop)


def _rank(entry: Prox) -> int:
    """First the sets that keep x symmetric or positive, as phi may need; last the penalties."""
    domain = entry.domain
    if keeps_symmetric(entry):
        return 0 if isinstance(domain, Semidefinite) else 1
    if isinstance(domain, Simplex) or isinstance(entry, BoxSection):
        return 2
    if isinstance(domain, Box):
        return 3
    if not isinstance(domain, Zero):
        return 4
    return 6 if isinstance(entry, Zero) else 5


def _best_form(
    phi: Term | None,
    leading: Sequence[Summand],
    others: Sequence[Summand],
    variable: Space,
    dtype: np.dtype,
) -> Form:
    if not leading:
        return Form.EXACT
    if all(summand.is_equality for summand in others):
        return Form.ALTERNATING if _can_alternate(phi, leading) else Form.PROXIMAL
    restricted = any(not isinstance(summand.function.domain, Zero) for summand in leading)
    if variable.size <= tuning.small and not restricted:
        return Form.EXACT
    bound = Nothing() if phi is None else phi.bind((variable,), dtype)
    bound = recognised(symmetry.as_meant(bound, frozenset(), dtype), dtype)
    if restricted and "sampled" in bound.origins:
        return Form.PROXIMAL  # phi may be defined only there
    if variable.size <= tuning.small:
        return Form.EXACT
    maps = [summand.operator(variable, dtype) for summand in others]
    step = abstractly(_exact_step, bound, maps, jax.ShapeDtypeStruct((variable.size,), dtype))
    # Copies and a few rows leave the proximal form as well conditioned as phi alone is.
    rows = sum(L.shape[0] for L, s in zip(maps, others, strict=True) if not _is_direct(s))
    worth_factoring = step in (_Step.FACTORED, _Step.SPARSE) and rows > _FEW_ROWS * variable.size
    if worth_factoring and step == _Step.SPARSE:
        penalties = not all(s.function.is_set for s in others) and "sampled" not in bound.origins
        worth_factoring = not fills_in((bound, maps), variable.size, penalties)
    if step == _Step.DIVISION and variable.size > tuning.most_written_out:
        return Form.PROXIMAL  # its step is exact too, and Halpern's iteration needs no copies
    return Form.EXACT if step in (_Step.DIVISION, _Step.FFT) or worth_factoring else Form.PROXIMAL


@jax.tree_util.register_static
class _Step(enum.Enum):
    """What an exact step in x takes."""

    DIVISION = enum.auto()
    FFT = enum.auto()
    FACTORED = enum.auto()
    SPARSE = enum.auto()
    OUT_OF_REACH = enum.auto()


def _exact_step(phi: Term, maps: Sequence[Operator], x: Array) -> _Step:
    """The answer depends on shapes alone."""
    one = jnp.ones((), x.dtype)
    parts = [gram(written_out(operator, x.dtype), one) for operator in maps]
    if "sampled" not in phi.origins:  # a sampled bound is diagonal
        bounds = phi.ready(x.dtype).bounds(x, len(x))
        parts += [bounds.Q, bounds.H]
    total = add(Diagonal.of(one, len(x)), *parts)
    if total.is_diagonal or total.grid:
        return _Step.DIVISION if total.is_diagonal else _Step.FFT
    solver = solver_for(System.without_rows(total, x.dtype))
    if solver.may_iterate:
        return _Step.SPARSE if solver.is_sparse else _Step.OUT_OF_REACH
    return _Step.FACTORED


def _is_direct(summand: Summand) -> bool:
    return isinstance(summand.map, Selection)


def _can_alternate(phi: Term | None, leading: Sequence[Summand]) -> bool:
    if nodes_of(phi, OnBlock, WithBounds):
        return False
    return sum(not isinstance(summand.function, Zero) for summand in leading) > 1
