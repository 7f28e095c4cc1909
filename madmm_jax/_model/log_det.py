"""Take `-log det X` out of phi. As a term it has a prox, and needs some five times fewer steps."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from chex import ArrayTree
from jax import Array

from .._tools.aliases import Data
from .._tools.kept import kept_jit
from .._tools.mesh import plain_types
from .._tools.space import Space
from .._tools.tree import is_traced
from .._tracing.closure import Closure
from .._tracing.log_det import log_det_in, without_log_det
from ..prox._entrywise import LogBarrier
from ..prox._spectral import NegativeLogDet
from ..prox._symmetric import can_be_symmetric
from ..smooth._base import Bare, Multiple, Term, Total, Traced
from ..smooth._log_det import LogDetLoss
from . import symmetry
from .terms import Selection, Summand, weighted_summands


def take_out_log_det(
    phi: Term | None, others: Sequence[Summand], x0: ArrayTree, dtype: np.dtype
) -> tuple[Term | None, list[Summand]]:
    """What is left of phi, and the log determinants of x's matrices as terms."""
    variable = Space.of(x0)
    if variable.is_complex or not can_be_symmetric(variable):
        return phi, []
    rest: list[Term] = []
    taken: list[Summand] = []
    for summand, factor in weighted_summands(phi):
        found = (
            _found_in(summand, x0, dtype) if factor is None or is_traced(factor) or factor else None
        )
        left: Term | None = summand
        if found is not None:
            left, leaf, weight = found
            span, matrix = variable.leaf_spans[leaf], Space.array(*variable.shapes[leaf])
            entry = NegativeLogDet(LogBarrier(weight if factor is None else factor * weight))
            taken.append(Summand(entry, Selection(span, matrix), len(others) + len(taken), True))
            rest.append(symmetry.ReadsSymmetric(frozenset([span])))
        if left is not None:
            rest.append(left if factor is None else Multiple(left, factor))
    return (Total(tuple(rest)), taken) if taken else (phi, [])


def _found_in(term: Term, x0: ArrayTree, dtype: np.dtype) -> tuple[Term | None, int, Data] | None:
    """The rest of the term, which array of x is the matrix, and the weight."""
    variable = Space.of(x0)

    def is_symmetric(leaf: int) -> bool:
        spans = frozenset([variable.leaf_spans[leaf]])
        return bool(symmetry.with_symmetric_start(spans, variable, x0))

    if isinstance(term, LogDetLoss):
        is_plain = isinstance(term.offset, float) and term.offset == 0 and variable.is_array
        return (
            (None, 0, 1.0)
            if is_plain and len(variable.shapes[0]) == 2 and is_symmetric(0)
            else None
        )
    if not isinstance(term, Bare):
        return None
    try:
        bound = term.bind((variable,), dtype)
    except TypeError:  # the solve reports it
        return None
    assert isinstance(bound, Traced)
    found = None if bound.quadratic else log_det_in(bound.function, variable, np.dtype(dtype))
    if found is None or not is_symmetric(found.argument) or not found.trial(bound.function):
        return None
    weight = _evaluated(found.weight(bound.function))
    if not (found.rest_is_quadratic if is_traced(weight) else weight > 0):
        return None
    return Bare(jax.tree_util.Partial(without_log_det, term.function)), found.argument, weight


def _evaluated(function: Closure) -> Any:
    """On the host if its data are there, so that it is known under a trace too."""
    if is_traced(function):
        return _call(function)
    with jax.core.eval_context(), plain_types():
        return np.asarray(_call(function))


@kept_jit
def _call(function: Closure) -> Array:
    return function()
