"""Diagonal steps for a large sparse constraint that is not factored.

Ruiz's passes in the maximum norm, and then the scaling of T. Pock and A. Chambolle, Diagonal
preconditioning for first order primal-dual algorithms in convex optimization, 2011. On linear
programs that takes several times fewer steps than the weights of `equilibrate`.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._model.model import Model
from .._tools.arrays import positive_or, ratio
from .._tools.reductions import mean
from .._tools.vectors import head
from . import tuning
from .scaling import Scaling, tie_rows, typical_size


class Preconditioner(NamedTuple):
    weights: Array
    """Of the rows' penalties."""
    diagonal: Array
    """Above the weighted AᵀA, unless ties have changed the weights."""


def suits(model: Model) -> bool:
    A = model.u.operator
    is_sparse = A.has_entries and not A.is_full and not A.is_diagonal
    alone = len(model.u.parts) == 1 and model.kept.size == model.u.size
    return is_sparse and alone and model.u.size >= tuning.preconditioned_from


def precondition(model: Model, scaling: Scaling, curvature: Array) -> Preconditioner:
    """`curvature` is the diagonal of phi's bound."""
    (i, j, values), size = model.u.operator.entries(), model.u.size
    sizes, zeros = jnp.abs(values).astype(model.dtype), jnp.zeros(size, model.dtype)
    row_zeros = jnp.zeros(model.rows, model.dtype)

    def improve(_: Array, factors: tuple[Array, Array]) -> tuple[Array, Array]:
        rows, columns = factors
        scaled = rows[i] * sizes * columns[j]
        largest = row_zeros.at[i].max(scaled), zeros.at[j].max(scaled)
        of_rows, of_columns = (jax.lax.rsqrt(positive_or(x, 1)) for x in largest)
        return rows * of_rows, columns * of_columns

    # Curvature gives the variables their scales, but where few have any, it only distorts.
    is_curved = mean((head(curvature, size) > 0).astype(model.dtype)) >= tuning.curved_share
    first = jnp.broadcast_to(scaling.rows, model.rows), head(scaling.columns, size)
    first = jnp.where(is_curved, first[0], 1), jnp.where(is_curved, first[1], 1)
    rows, columns = jax.lax.fori_loop(0, tuning.ruiz_passes, improve, first)
    scaled = rows[i] * sizes * columns[j]
    weights = tie_rows(model, rows**2 / positive_or(row_zeros.at[i].add(scaled), 1))
    factor = ratio(typical_size(scaling.rows**2), typical_size(weights), 1)  # σ keeps its units
    return Preconditioner(factor * weights, factor * zeros.at[j].add(scaled) / columns**2)
