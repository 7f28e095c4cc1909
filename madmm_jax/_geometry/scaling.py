"""Equilibration.

The data are never rescaled. Scaling a row is the same as weighting its penalty, and scaling a
column the same as choosing a diagonal metric, so the factors enter only there and in the residuals.
"""

import jax
import jax.numpy as jnp
from jax import Array

from .._model.model import Block, Model
from .._tools.arrays import positive_or, ratio
from .._tools.batch import in_every_member
from .._tools.reductions import mean, totals
from .._tools.space import ravel
from .._tools.tree import Tree
from .._tools.vectors import cut, join, split
from ..operators._base import ZeroMap
from . import tuning
from .curvature import is_curved


class Scaling(Tree):
    """The equilibrated problem has the constraint `rows * r` and the variable `w / columns`."""

    rows: Array
    """A vector, or a scalar where the rows must keep their proportions."""
    columns: Array
    curvature: Array
    """The mean of the equilibrated Hessian's diagonal."""


def typical_size(values: Array) -> Array:
    """The geometric mean of the positive entries, which no single one can dominate; or zero."""
    logs, count = totals(jnp.log(positive_or(values, 1)), (values > 0).astype(values.dtype))
    return jnp.where(count > 0, jnp.exp(ratio(logs, count)), 0)


def equilibrate(model: Model, hessian_diagonal: Array, local: bool = False) -> Scaling:
    """Give the constraint's rows unit length, and the columns of the KKT matrix equal length.

    A few passes, as in D. Ruiz, A scaling algorithm to equilibrate both rows and columns norms in
    matrices, 2001. A `local` diagonal may span more orders than they would cover, so they then
    start from its inverse. All factors are squared until the end.
    """
    kept, dtype = model.kept, model.dtype
    squares, uniform = kept.operator.squared(dtype), _rows_are_uniform(model)
    diagonal, of_slack = split(hessian_diagonal, kept.size)
    slack_is_curved = local and model.slack is not None and is_curved(model.v)
    if slack_is_curved:
        assert model.slack is not None
        of_slack = of_slack / model.slack**2
        diagonal = diagonal + squares.rmv(of_slack)

    def row_factors(columns: Array) -> Array:
        lengths = squares.mv(columns)
        return ratio(1, mean(lengths) if uniform else tie_rows(model, lengths), 1)

    def improve(_: Array, columns: Array) -> Array:
        """Each pass removes half of a column's imbalance."""
        constraint = columns * squares.rmv(jnp.broadcast_to(row_factors(columns), model.rows))
        objective = columns * diagonal
        sums = totals(constraint, objective)
        lengths = _tied_lengths(kept, ratio(constraint, sums[0]) + ratio(objective, sums[1]))
        return columns * jax.lax.rsqrt(positive_or(kept.size * lengths, 1))

    columns = jnp.ones(kept.size, dtype)
    if local:
        reach, typical = tuning.local_range(dtype), positive_or(typical_size(diagonal), 1)
        relative = jnp.clip(positive_or(diagonal, typical) / typical, 1 / reach, reach)
        columns = 1 / kept.tie(relative, mean)
    columns = jax.lax.fori_loop(0, tuning.passes, improve, columns)
    columns = columns / jnp.exp(mean(jnp.log(columns)))
    curvature = (typical_size if local else mean)(columns * diagonal)
    rows = row_factors(columns)
    if slack_is_curved and not uniform:
        rows = tie_rows(model, jnp.where(of_slack > 0, ratio(of_slack, curvature, rows), rows))
    rows, columns = jnp.sqrt(rows), jnp.sqrt(columns)
    if model.slack is not None:
        columns = join(columns, jnp.broadcast_to(1 / (rows * jnp.abs(model.slack)), model.rows))
    return Scaling(rows, columns, curvature)


def _tied_lengths(block: Block, lengths: Array) -> Array:
    """A prox that ties its entries scales them apart only if they differ widely.

    Otherwise a few constrained entries would distort the steps of all those tied to them.
    """
    pieces = []
    for part, at in block.pieces:
        tied = part.tie(cut(lengths, at), mean)
        if not part.function.separable:
            tied = jnp.where(jnp.max(tied) > tuning.wide * jnp.min(tied), tied, mean(tied))
        pieces.append(tied)
    return join(*pieces)


def _rows_are_uniform(model: Model) -> bool:
    """Matrix-free operators get one factor for all rows, which keeps a metric circulant."""
    operators = [part.operator for part in model.w.parts if not part.operator.is_diagonal]
    return bool(operators) and all(operator.stored is None for operator in operators)


def tie_rows(model: Model, values: Array) -> Array:
    """Where a part's operator is diagonal, tie the rows as its prox ties its steps."""
    for part in model.w.parts:
        if part.operator.is_diagonal and not isinstance(part.operator, ZeroMap):
            values = part.tie(values, mean)
    return values


def with_heavy_equalities(model: Model, weights: Array) -> Array:
    """For an exact u-step only: a diagonal metric would have to dominate the heaviest row."""
    if model.slack is None or not jnp.ndim(weights):
        return weights
    (slack,) = model.v.parts
    pinned = ravel(slack.function.pinned_in(slack.space.unravel(weights)))
    return jnp.where(in_every_member(pinned), tuning.equality_weight * weights, weights)
