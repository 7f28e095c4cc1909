"""A sparse matrix with short columns as a sum of layers, each with one entry in every column."""

import jax.numpy as jnp
from jax import Array

from .._tools.vectors import pad
from ._algebra import Placed, Sum
from ._base import Operator
from ._functions import WithEntries
from ._sparse import Chunks, Sparse

Layer = tuple[Array, Array]
"""For each column, a row and a value, which may be zero."""


def layers_of(operator: Operator) -> list[Layer] | None:
    if isinstance(operator, Sparse):
        return _of_sparse(operator)
    if isinstance(operator, Sum):
        each = [layers_of(term) for term in operator.terms]
        return None if None in each else [layer for own in each for layer in own or []]
    if isinstance(operator, WithEntries):
        return layers_of(operator.inner)
    if not isinstance(operator, Placed) or (inner := layers_of(operator.inner)) is None:
        return None
    first, place = operator.rows.start, (operator.columns, operator.shape[1])
    return [(pad(rows + first, *place), pad(values, *place)) for rows, values in inner]


def _of_sparse(matrix: Sparse) -> list[Layer] | None:
    table, packed = matrix.by_column, matrix.ready().packed[1]
    if isinstance(table, Chunks):
        is_whole, values = table.owners is None, packed
    else:
        is_whole, values = not len(table.spill), packed[0]
    pairs = zip(table.columns, values, strict=True)
    return [(jnp.asarray(rows).astype(jnp.int32), own) for rows, own in pairs] if is_whole else None


def outer_gram(layers: list[Layer], weights: Array, height: int) -> Array:
    """`A diag(weights) Aᵀ`, as a dense matrix."""
    pairs = [(a, b, i == j) for i, a in enumerate(layers) for j, b in enumerate(layers[: i + 1])]
    places = jnp.concatenate([a[0] * height + b[0] for a, b, _ in pairs])
    values = jnp.concatenate([a[1] * b[1] * weights / (1 + same) for a, b, same in pairs])
    half = jnp.zeros(height**2, values.dtype).at[places].add(values).reshape(height, height)
    return half + half.T
