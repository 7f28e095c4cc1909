"""Recover the entries of a linear function that is sparse, from a few of its products.

Columns that share no row get one colour, and a product with the sum of their unit vectors gives
them all. A. R. Curtis, M. J. D. Powell and J. K. Reid, On the estimation of sparse Jacobian
matrices, 1974. Long rows, such as those of `P.sum(0)`, get colours for the adjoint instead.
"""

import collections
from collections.abc import Callable, Hashable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from .._tools.tree import Tree, static
from .._tracing import pattern
from .._tracing.closure import Closure
from ._base import Operator
from ._matrices import Diagonal
from ._sparse import Sparse

LARGEST = 300_000  # columns; beyond, a factorization would not pay for the search
_LONG_ROW = 50  # entries; a row needs a colour for each, but only one product with the adjoint
_MOST_COLOURS = 200  # the products that every solve may spend on the entries, of each kind
_KEPT = 8  # functions whose pattern is remembered


class Probes(Tree):
    """The products to take, and where each entry then is."""

    colours: np.ndarray
    row_colours: np.ndarray
    """-1 for a row that is not long."""
    sources: np.ndarray
    """For each entry, its place among all the products, joined."""
    template: Sparse | None
    """None for a diagonal matrix."""
    counts: tuple[int, int] = static()
    """Of the colours of columns, and of rows."""

    def matrix(self, operator: Operator, dtype: DTypeLike) -> Operator:
        width = operator.shape[1]
        if self.template is None:
            return Diagonal.of(operator.mv(jnp.ones(width, dtype)), width)

        def products(product: Callable[[Array], Array], colours: np.ndarray, count: int) -> Array:
            each = jnp.arange(count, dtype=jnp.int32)
            return jax.lax.map(lambda k: product((colours == k).astype(dtype)), each).ravel()

        both = (operator.mv, self.colours), (operator.rmv, self.row_colours)
        found = [products(*own, n) for own, n in zip(both, self.counts, strict=True) if n]
        return self.template._replace(values=jnp.concatenate(found)[self.sources]).ready()


_NONE = np.zeros(0, np.int32)
DIAGONAL = Probes(_NONE, _NONE, _NONE, None, (1, 0))
_found: collections.OrderedDict[Hashable, Probes | None] = collections.OrderedDict()


def probes_for(
    function: Closure, of: Callable[[Closure, Array], Array], size: int, dtype: DTypeLike
) -> Probes | None:
    """For the Jacobian of `x -> of(function, x)`; None if it is not known to be sparse."""
    constants = [pattern.known(value) for value in function.captured]
    indices = tuple(None if value is None else value.tobytes() for value in constants)
    key = function.program, of.__code__, indices
    if key not in _found:
        abstract = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), function)
        traced = jax.make_jaxpr(of)(abstract, jax.ShapeDtypeStruct((size,), dtype))
        if pattern.is_entrywise(traced):
            _found[key] = DIAGONAL
        else:
            found = None if size > LARGEST else pattern.dependence(traced, constants)
            _found[key] = None if found is None else _probes(found)
        if len(_found) > _KEPT:
            _found.popitem(last=False)
    return _found[key]


def _probes(found: pattern.Pattern) -> Probes | None:
    height, width = found.shape
    rows, columns = found.nonzero()
    if height == width and np.array_equal(rows, columns):
        return DIAGONAL
    is_long = np.diff(found.indptr) > _LONG_ROW
    colours, of_long_rows = _colours(found[~is_long]), _colours(found[is_long].T)
    if colours is None or of_long_rows is None:
        return None
    row_colours = np.full(height, -1, np.int32)
    row_colours[is_long] = of_long_rows
    counts = 0 if is_long.all() else int(colours.max()) + 1, int(row_colours.max()) + 1
    in_long_row = counts[0] * height + row_colours[rows].astype(int) * width + columns
    sources = np.where(is_long[rows], in_long_row, colours[columns] * height + rows)
    template = Sparse.of(np.zeros(len(rows), np.float32), rows, columns, found.shape)
    return Probes(colours, row_colours, sources.astype(np.int32), template, counts)


def _colours(found: pattern.Pattern) -> np.ndarray | None:
    """Each colour takes, in two rounds, the columns that come first in all their rows."""
    height, width = found.shape
    rows, columns = found.nonzero()
    rank = np.random.default_rng(0).permutation(width)
    colours = np.full(width, -1, np.int32)
    for colour in range(_MOST_COLOURS):
        free = colours < 0
        for _ in range(2):
            first = np.full(height, width)
            np.minimum.at(first, rows, np.where(free[columns], rank[columns], width))
            chosen = free.copy()
            chosen[columns[first[rows] < rank[columns]]] = False
            colours[chosen] = colour
            taken = np.zeros(height, bool)
            taken[rows[chosen[columns]]] = True
            free &= ~chosen
            free[columns[taken[rows]]] = False
        if colours.min(initial=0) >= 0:
            return colours
    return None
