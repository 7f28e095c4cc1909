"""Recover the entries of a linear function that is sparse, from a few of its products.

Columns that share no row get one colour, and a product with the sum of their unit vectors gives
them all. A. R. Curtis, M. J. D. Powell and J. K. Reid, On the estimation of sparse Jacobian
matrices, 1974. The few rows that are long come from products with the adjoint instead.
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
_MOST_LONG_ROWS = 50  # with the next, the products that every solve may spend on the entries
_MOST_COLOURS = 200
_KEPT = 8  # functions whose pattern is remembered


class Probes(Tree):
    """The products to take, and where each entry then is."""

    colours: np.ndarray
    long_rows: np.ndarray
    sources: np.ndarray
    """For each entry, its place among all the products, joined."""
    template: Sparse | None
    """None for a diagonal matrix."""
    count: int = static()
    """Of the colours."""

    def matrix(self, operator: Operator, dtype: DTypeLike) -> Operator:
        height, width = operator.shape
        if self.template is None:
            return Diagonal.of(operator.mv(jnp.ones(width, dtype)), width)
        colours = jnp.arange(self.count, dtype=jnp.int32)
        products = jax.lax.map(lambda k: operator.mv((self.colours == k).astype(dtype)), colours)
        if len(self.long_rows):
            units = jax.nn.one_hot(self.long_rows, height, dtype=dtype)
            products = jnp.append(products, jax.lax.map(operator.rmv, units))
        return self.template._replace(values=products.ravel()[self.sources]).ready()


_NONE = np.zeros(0, np.int32)
_DIAGONAL = Probes(_NONE, _NONE, _NONE, None, 1)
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
            _found[key] = _DIAGONAL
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
        return _DIAGONAL
    is_long = np.diff(found.indptr) > _LONG_ROW
    if is_long.sum() > _MOST_LONG_ROWS:
        return None
    colours = _colours(found[~is_long])
    if colours is None:
        return None
    count = int(colours.max()) + 1
    in_long_row = count * height + (np.cumsum(is_long)[rows] - 1) * width + columns
    sources = np.where(is_long[rows], in_long_row, colours[columns] * height + rows)
    template = Sparse.of(np.zeros(len(rows), np.float32), rows, columns, found.shape)
    long_rows = np.flatnonzero(is_long).astype(np.int32)
    return Probes(colours, long_rows, sources.astype(np.int32), template, count)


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
        if colours.min() >= 0:
            return colours
    return None
