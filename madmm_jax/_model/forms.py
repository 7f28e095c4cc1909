"""Choose the form in which `minimize` hands a problem to the solver. See `split`."""

from collections.abc import Sequence

import jax
from chex import ArrayTree
from jax.typing import DTypeLike

from .._tools.space import Space
from ..prox._base import Prox, Zero
from ..prox._polyhedra import Box, BoxSection, Simplex
from ..prox._spectral import Semidefinite
from ..prox._symmetric import can_be_symmetric, suits_symmetric
from ..smooth._base import Term
from ..smooth._calculus import OnBlock, WithBounds
from . import symmetry
from .split import Form, Split
from .terms import Stretch, Summand


def choose_split(
    phi: Term | None,
    summands: Sequence[Summand],
    x0: ArrayTree,
    dtype: DTypeLike,
    form: Form | None = None,
) -> Split:
    """`form` overrules the choice, for comparisons."""
    variable = Space.of(x0)
    symmetric: symmetry.Spans = frozenset()
    if phi is not None and can_be_symmetric(variable):
        read = symmetry.read_as_symmetric(phi.bind((variable,), dtype))
        symmetric = symmetry.with_symmetric_start(read, variable, x0)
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


def _may_lead(summand: Summand, variable: Space, symmetric: symmetry.Spans) -> bool:
    stretch = summand.map
    if not isinstance(stretch, Stretch) or summand.is_equality:
        return False
    if not any(_overlap(stretch.span, span) for span in symmetric):
        return True
    if stretch.span not in symmetric or not suits_symmetric(summand.function):
        return False
    shape = variable.shapes[variable.leaf_spans.index(stretch.span)]
    return stretch.space.as_real == Space.array(*shape)


def _leading(direct: Sequence[Summand]) -> list[Summand]:
    chosen: list[Summand] = []
    for summand in sorted(direct, key=lambda s: _rank(s.function)):
        if not any(_overlap(summand.map.span, other.map.span) for other in chosen):
            chosen.append(summand)
    return sorted(chosen, key=lambda summand: summand.map.span.start)


def _overlap(first: range, second: range) -> bool:
    return max(first.start, second.start) < min(first.stop, second.stop)


def _rank(entry: Prox) -> int:
    """First the sets that keep x positive, as a logarithm in phi needs; last the penalties."""
    domain = entry.domain
    if isinstance(domain, Semidefinite | Simplex) or isinstance(entry, BoxSection):
        return 0
    if isinstance(domain, Box):
        return 1
    if not isinstance(domain, Zero):
        return 2
    return 4 if isinstance(entry, Zero) else 3


def _best_form(
    phi: Term | None,
    leading: Sequence[Summand],
    others: Sequence[Summand],
    variable: Space,
    dtype: DTypeLike,
) -> Form:
    if not leading:
        return Form.EXACT
    if all(summand.is_equality for summand in others):
        return Form.ALTERNATING if _can_alternate(phi, leading) else Form.PROXIMAL
    restricted = any(not isinstance(summand.function.domain, Zero) for summand in leading)
    if restricted and phi is not None and "sampled" in phi.bind((variable,), dtype).origins:
        return Form.PROXIMAL  # phi may be defined only there
    return Form.EXACT


def _can_alternate(phi: Term | None, leading: Sequence[Summand]) -> bool:
    def names_blocks(node: object) -> bool:
        return isinstance(node, OnBlock | WithBounds)

    if any(map(names_blocks, jax.tree.leaves(phi, is_leaf=names_blocks))):
        return False
    return sum(not isinstance(summand.function, Zero) for summand in leading) > 1
