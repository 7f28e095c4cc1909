"""Equilibration.

The data are never rescaled. Scaling a row is the same as weighting its penalty, and scaling a
column the same as choosing a diagonal metric, so the factors enter only there and in the residuals.
"""

import jax
import jax.numpy as jnp
from jax import Array

from .._model.model import Model
from .._tools.arrays import positive_or, ratio
from .._tools.batch import in_every_member
from .._tools.reductions import mean
from .._tools.tree import Tree
from .._tools.vectors import join
from ..operators._base import Zero

_PASSES = 4
_EQUALITY_WEIGHT = 1e3


class Scaling(Tree):
    """The equilibrated problem has the constraint `rows * r` and the variable `w / columns`."""

    rows: Array
    """A vector, or a scalar where the rows must keep their proportions."""
    columns: Array
    curvature: Array
    """The mean of the equilibrated Hessian's diagonal."""


def equilibrate(model: Model, hessian_diagonal: Array) -> Scaling:
    """Give the constraint's rows unit length, and the columns of the KKT matrix equal length."""
    kept, dtype = model.kept, model.dtype
    squares, diagonal = kept.operator.squared(dtype), hessian_diagonal[: kept.size]
    uniform = _rows_are_uniform(model)

    def row_factors(columns: Array) -> Array:
        lengths = squares.mv(columns)
        return ratio(1, mean(lengths) if uniform else _tie_rows(model, lengths), 1)

    def improve(_: Array, columns: Array) -> Array:
        """Factors are squared here. Each pass removes half of a column's imbalance."""
        constraint = columns * squares.rmv(jnp.broadcast_to(row_factors(columns), model.rows))
        objective = columns * diagonal
        lengths = kept.tie(
            ratio(constraint, mean(constraint)) + ratio(objective, mean(objective)), mean
        )
        logs = jnp.log(columns) - jnp.log(positive_or(lengths, 1)) / 2
        return jnp.exp(logs - mean(logs))

    columns = jax.lax.fori_loop(0, _PASSES, improve, jnp.ones(kept.size, dtype))
    rows = jnp.sqrt(row_factors(columns))
    curvature, columns = mean(columns * diagonal), jnp.sqrt(columns)
    if model.slack is not None:
        slack = jnp.broadcast_to(1 / (rows * jnp.abs(model.slack)), model.rows)
        columns = join(columns, slack)
    return Scaling(rows, columns, curvature)


def _rows_are_uniform(model: Model) -> bool:
    """Matrix-free operators get one factor for all rows, which keeps a metric circulant."""
    operators = [part.operator for part in model.w.parts if not part.operator.is_diagonal]
    return bool(operators) and all(operator.stored is None for operator in operators)


def _tie_rows(model: Model, values: Array) -> Array:
    """Rows that are a part's own entries are tied as its prox needs, so its metric is exact."""
    for part in model.w.parts:
        if part.operator.is_diagonal and not isinstance(part.operator, Zero):
            values = part.tie(values, mean)
    return values


def penalty_weights(model: Model, scaling: Scaling) -> Array:
    """What multiplies σ in each row. An equality, whose slack cannot move, weighs more."""
    weights = scaling.rows**2
    pinned = model.v.parts[0].function.pinned() if model.slack is not None else False
    if pinned is False or not jnp.ndim(pinned) or not jnp.ndim(scaling.rows):
        return weights
    shaped = jnp.broadcast_to(pinned, model.v.parts[0].space.shapes[0])
    return jnp.where(in_every_member(shaped.ravel()), _EQUALITY_WEIGHT * weights, weights)
