"""Read a row of rounding errors as 0 = 0, or 0 ≤ 0.

The imaginary part of a real trace, or the sum of centred data, comes out as a row of about 1e-16.
Equilibration would scale it up into a constraint with an arbitrary direction. Only its size tells
such a row from one in small units, so the limits are as low as they can be and still catch it.
They follow float64 in any precision: float32's rounding is as large as rows that people do write.
"""

import jax
import jax.numpy as jnp
import numpy as np
from chex import ArrayTree
from jax import Array

from .._tools.batch import least_of_members, unless_needed
from .._tools.reductions import column_totals
from .._tools.space import ravel
from .._tools.vectors import cut, join, pad, spans
from ..operators._algebra import Placed, Sum
from ..operators._base import Operator, ZeroMap
from ..operators._matrices import Dense
from ..operators._sparse import Sparse
from ..prox._base import Prox
from ..prox._cone_product import ConeProduct, Orthant, PsdCones, SecondOrderCones, ZeroCone
from ..prox._polyhedra import Box
from ..prox._rules import SeparableSum
from .model import Model

_SHARE = 100 * float(np.finfo(np.float64).eps)  # of a column's sum: what adding it up may lose
LARGEST_ROUNDING = 1e-8  # beyond this a number is meant, however large its column's others are


def without_rounding_rows(model: Model) -> Model:
    """A ready model with such rows made zero. Their data keep their derivatives."""
    blocks = _blocks(model.kept.operator)
    if not model.rows or not any(isinstance(block, Dense | Sparse) for block, _, _ in blocks):
        return model
    fixed = jax.lax.stop_gradient(model)
    tiny, constants = _has_tiny_coefficients(fixed), _constants(fixed)
    small = jnp.abs(constants) <= LARGEST_ROUNDING
    # A matrix that a batch shares must stay shared, so it loses a row that any member's would.
    dropped = tiny & ~unless_needed(tiny, small)

    c = model.c - jnp.where(tiny & small, constants, 0)
    return model._replace(c=c).map_parts(
        lambda p: p._replace(operator=_cleared(p.operator, dropped))
    )


def _outside_sizes(model: Model) -> Array:
    """What the objective adds to each column's sum: 1, or a quadratic's diagonal, which is the
    sum of squares of the data behind it."""
    kept, dtype = model.kept, model.dtype
    if not model.phi.is_quadratic:
        return jnp.ones(kept.size, dtype)
    diagonal = model.phi.hessian(jnp.zeros(model.w.size, dtype)).diagonal(dtype)
    squares = least_of_members(jnp.abs(cut(diagonal, range(kept.size))))
    return jnp.maximum(squares, jnp.sqrt(squares)) + (0 if kept.is_smooth else 1)


def _has_tiny_coefficients(model: Model) -> Array:
    """For each row. One with a share in a map that is no matrix never has."""
    blocks, sums = _blocks(model.kept.operator), _outside_sizes(model)
    for block, _, columns in blocks:
        own = jnp.ones(len(columns), model.dtype)
        if isinstance(block, Dense):
            own = column_totals(jnp.abs(block.matrix))
        elif isinstance(block, Sparse):
            own = jnp.zeros_like(own).at[block.columns].add(jnp.abs(block.values))
        sums += pad(own, columns, len(sums))

    tiny = jnp.ones(model.rows, bool)
    for block, rows, columns in blocks:
        limits = jnp.minimum(_SHARE * cut(sums, columns), LARGEST_ROUNDING)
        large = jnp.ones(len(rows), bool)
        if isinstance(block, Dense):
            large = ~jnp.all(jnp.abs(block.matrix) <= limits[None], axis=1)
        elif isinstance(block, Sparse):
            beyond = ~(jnp.abs(block.values) <= limits[block.columns])
            large = jnp.zeros_like(large).at[block.rows].max(beyond)
        tiny &= ~pad(large, rows, model.rows)
    return tiny


def _constants(model: Model) -> Array:
    """What c is beyond the nearest bound of each row; infinite if the row has none."""
    if model.slack is None:
        return model.c
    (slack,) = model.v.parts
    nearest = _nearest_bound(slack.function, slack.space.unravel(model.c / model.slack))
    return model.c - model.slack * ravel(nearest)


def _nearest_bound(function: Prox, z: ArrayTree) -> ArrayTree:
    """An exponential or power cone has none: there a tiny number is as good as any other."""
    if isinstance(function, SeparableSum):
        return function._map(_nearest_bound, z)
    flat = ravel(z)
    if isinstance(function, Box):
        shape = np.shape(z) if isinstance(z, Array) else flat.shape
        lower, upper = (
            jnp.broadcast_to(x, shape).ravel() for x in (function.lower, function.upper)
        )
        return jnp.where(jnp.abs(flat - lower) <= jnp.abs(flat - upper), lower, upper)
    if isinstance(function, ConeProduct):
        pieces = zip(function.groups, spans(function.sizes), strict=True)
        return join(*(_nearest_bound(group, cut(flat, at)) for group, at in pieces))
    linear = isinstance(function, ZeroCone | Orthant | SecondOrderCones | PsdCones)
    return jnp.full_like(flat, 0 if linear else jnp.inf)


def _blocks(
    operator: Operator, row: int = 0, column: int = 0
) -> list[tuple[Operator, range, range]]:
    """The summands of a block matrix, each with its rows and columns."""
    if isinstance(operator, Sum):
        return [block for term in operator.terms for block in _blocks(term, row, column)]
    if isinstance(operator, Placed):
        return _blocks(operator.inner, row + operator.rows.start, column + operator.columns.start)
    height, width = operator.shape
    own = operator, range(row, row + height), range(column, column + width)
    return [] if isinstance(operator, ZeroMap) else [own]


def _cleared(operator: Operator, dropped: Array) -> Operator:
    def without(values: Array, mask: Array) -> Array:
        return values - jax.lax.stop_gradient(jnp.where(mask, values, 0))

    if isinstance(operator, Sum):
        return operator._replace(terms=tuple(_cleared(term, dropped) for term in operator.terms))
    if isinstance(operator, Placed):
        return operator._replace(inner=_cleared(operator.inner, cut(dropped, operator.rows)))
    if isinstance(operator, Dense):
        return Dense(without(operator.matrix, dropped[:, None]))
    if isinstance(operator, Sparse):
        values = without(jnp.asarray(operator.values), dropped[operator.rows])
        return operator._replace(values=values, packed=None).ready()
    return operator
