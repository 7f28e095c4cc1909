"""Choose the form in which `minimize` hands a problem to the solver. See `split`."""

from collections.abc import Sequence

import jax
from jax.typing import DTypeLike

from .._tools.space import Space
from ..prox._base import Prox, Zero
from ..prox._polyhedra import Box, BoxSection, Simplex
from ..prox._spectral import Semidefinite
from ..smooth._base import Term
from ..smooth._calculus import OnBlock, WithBounds
from .split import Form, Split
from .terms import Stretch, Summand


def choose_split(
    phi: Term | None,
    summands: Sequence[Summand],
    variable: Space,
    dtype: DTypeLike,
    form: Form | None = None,
) -> Split:
    """`form` overrules the choice, for comparisons."""
    leading = _leading(summands)
    others = [s for s in summands if s not in leading]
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


def _leading(summands: Sequence[Summand]) -> list[Summand]:
    chosen: list[Summand] = []
    direct = [s for s in summands if isinstance(s.map, Stretch) and not s.is_equality]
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
