"""Read the matrices of a linear function from its operations: `X @ w + b` is [X 1].

Writing the function out would cost a product of matrices, and a large one could not be afforded.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from .._tools.jax_internals import type_of
from .._tools.mesh import abstractly
from .._tools.space import Space, ravel
from .._tools.vectors import cut, spans
from .._tracing import affine
from .._tracing.closure import Closure
from .._tracing.derived import Trial, agree, can_be_tried, generic_point, once_for_each_program
from .._tracing.listing import Listing, Operation
from ._algebra import add, place
from ._base import Operator, ZeroMap
from ._matrices import Dense, Diagonal, Function
from ._products import EachColumn
from ._sparse import Sparse

Factor = Any
"""An array with one for each row, or a scalar for all."""

_COPIES = frozenset(["convert_element_type", "copy", "copy_p", "squeeze"])


class _Block(NamedTuple):
    """One block of the matrix from the flat argument to a flat value."""

    rows: range
    columns: range
    factor: Factor
    matrix: Array | None = None
    """None for the identity."""
    width: int = 1
    """The columns of a matrix argument, on each of which it acts."""

    def operator(self) -> Operator:
        if self.matrix is None:
            return Diagonal.of(self.factor, len(self.rows))
        factor = self.factor[:, None] if np.ndim(self.factor) else self.factor
        dense = Dense(self.matrix if _is_one(factor) else factor * self.matrix)
        return dense if self.width == 1 else EachColumn(dense, self.width)


class _Unfamiliar(Exception):
    pass


def _is_one(factor: Factor) -> bool:
    return isinstance(factor, float) and factor == 1


def shows_matrices(function: Closure, source: Space, dtype: DTypeLike) -> bool:
    """Whether `matrices_of` can read this affine function, and was seen to read it rightly."""
    trial = _trial(function, source, np.dtype(dtype))
    return trial is not None and bool(trial(function))


@once_for_each_program
def _trial(function: Closure, source: Space, dtype: np.dtype) -> Trial | None:
    has_product = any(eqn.primitive.name == "dot_general" for eqn in function.program.equations())
    if not has_product or source.is_complex or not can_be_tried(function):
        return None

    def test(function: Closure) -> Array:
        x = generic_point(source.size, dtype)
        image = ravel(affine.linear_part(function, source.unravel(x))).astype(dtype)
        return agree(matrices_of(function, source, dtype).mv(x), image)

    try:
        abstractly(lambda function: matrices_of(function, source, dtype), function)
    except _Unfamiliar:
        return None
    return Trial(function, test)


def sparse_matrix_in(operator: Function) -> Sparse | None:
    """The captured `BCOO`, if the function is no more than its product with a vector."""
    jaxpr, captured = operator.function.program.jaxpr, operator.function.captured
    is_flat = (operator.target, operator.source) == tuple(map(Space.array, operator.shape))
    if not is_flat or not jaxpr.eqns or jaxpr.eqns[-1].primitive.name != "bcoo_dot_general":
        return None
    *casts, last = jaxpr.eqns
    positions: dict[object, int] = {atom: i for i, atom in enumerate(jaxpr.invars)}
    for eqn in casts:
        widens = eqn.primitive.name == "convert_element_type" and eqn.invars[0] in jaxpr.invars
        if not widens or not np.can_cast(type_of(eqn.invars[0]).dtype, eqn.params["new_dtype"]):
            return None
        positions[eqn.outvars[0]] = positions[eqn.invars[0]]
    values, indices, vector = (positions[atom] for atom in last.invars)
    is_plain = vector == len(captured) > max(values, indices) and jaxpr.outvars == last.outvars
    if not is_plain or np.ndim(captured[values]) != 1 or np.shape(captured[indices])[1:] != (2,):
        return None
    (axes, _), _ = last.params["dimension_numbers"]
    return Sparse.of_padded(
        captured[values], captured[indices], operator.shape, tuple(axes) == (0,)
    )


def matrices_of(function: Closure, source: Space, dtype: DTypeLike) -> Operator:
    """The linear part of an affine function of one argument."""
    listing = Listing(function)
    own = zip(listing.arguments, source.leaf_spans, strict=True)
    blocks = {number: [_Block(range(len(at)), at, 1.0)] for number, at in own}
    constants = dict(listing.constants)
    for operation in listing.leading_to(listing.results):
        if not blocks.keys() & operation.inputs:
            results = listing.apply(operation, *(constants[i] for i in operation.inputs))
            constants.update(zip(operation.outputs, results, strict=True))
        elif len(operation.outputs) > 1 or listing.types[operation.outputs[0]].dtype != dtype:
            raise _Unfamiliar
        else:
            blocks[operation.outputs[0]] = _after(operation, listing, blocks, constants)
    if not blocks.keys() >= set(listing.results):
        raise _Unfamiliar
    places = spans(listing.types[number].size for number in listing.results)
    found = _stacked([blocks[number] for number in listing.results], places)
    if all(block.matrix is None for block in found):
        raise _Unfamiliar
    return _assembled(found, (places[-1].stop, source.size), dtype)


def _assembled(blocks: Sequence[_Block], shape: tuple[int, int], dtype: DTypeLike) -> Operator:
    """Dense blocks in one place are added up, as Q and its transpose are in a gradient."""
    dense: dict[tuple[range, range], Array] = {}
    others = []
    for block in blocks:
        operator, at = block.operator(), (block.rows, block.columns)
        if isinstance(operator, Dense):
            dense[at] = dense[at] + operator.matrix if at in dense else operator.matrix
        else:
            others.append(place(operator, *at, shape))
    placed = (place(Dense(matrix), *at, shape) for at, matrix in dense.items())
    return add(ZeroMap(shape), *placed, *others)


def _stacked(values: Sequence[Sequence[_Block]], places: Sequence[range]) -> list[_Block]:
    return [
        block._replace(rows=at[block.rows.start : block.rows.stop])
        for blocks, at in zip(values, places, strict=True)
        for block in blocks
    ]


def _after(
    operation: Operation,
    listing: Listing,
    blocks: Mapping[int, list[_Block]],
    constants: Mapping[int, Array],
) -> list[_Block]:
    name, params, result = operation.name, operation.eqn.params, listing.types[operation.outputs[0]]
    shapes = [type_of(atom).shape for atom in operation.eqn.invars]
    own = [blocks.get(number, []) for number in operation.inputs]
    fixed = [
        jnp.asarray(constants[i]).astype(result.dtype) for i in operation.inputs if i in constants
    ]
    if name in _COPIES or (name == "reshape" and params["dimensions"] is None):
        return own[0]
    if name == "neg":
        return _scaled(own[0], -1.0)
    if name == "broadcast_in_dim":
        kept = dict(zip(params["broadcast_dimensions"], shapes[0], strict=True))
        return _broadcast(own[0], [kept.get(i, 1) for i in range(result.ndim)], result)
    if name == "slice" and (span := affine.span_after(operation.eqn, range(math.prod(shapes[0])))):
        return _window(own[0], span)
    if name == "concatenate" and params["dimension"] == 0:
        return _stacked(own, spans(map(math.prod, shapes)))
    if name == "pad" and result.ndim == 1 and not own[1]:
        ((before, behind, between),) = params["padding_config"]
        if min(before, behind) >= 0 and not between:
            return _stacked(own[:1], [range(before, result.size)])
    if name == "dot_general" and fixed:
        side = 0 if own[0] else 1
        return _product(fixed[0], own[side], shapes[side], side, params["dimension_numbers"])
    if name in ("add", "add_any", "sub", "mul", "div"):
        first, second = (_broadcast(*pair, result) for pair in zip(own, shapes, strict=True))
        if name in ("add", "add_any", "sub"):
            return first + (_scaled(second, -1.0) if name == "sub" else second)
        if fixed and (name == "mul" or first):
            factor = (
                jnp.broadcast_to(fixed[0], result.shape).ravel()
                if fixed[0].size > 1
                else fixed[0].reshape(())
            )
            return _scaled(first + second, factor if name == "mul" else 1 / factor)
    raise _Unfamiliar


def _scaled(blocks: Sequence[_Block], factor: Factor) -> list[_Block]:
    if np.ndim(factor) and any(block.width > 1 for block in blocks):
        raise _Unfamiliar
    return [block._replace(factor=block.factor * cut(factor, block.rows)) for block in blocks]


def _window(blocks: Sequence[_Block], span: range) -> list[_Block]:
    found = []
    for block in blocks:
        start, stop = max(block.rows.start, span.start), min(block.rows.stop, span.stop)
        own = range(start - block.rows.start, stop - block.rows.start)
        if block.matrix is not None:
            raise _Unfamiliar
        if own:
            rows, columns = (
                range(start - span.start, stop - span.start),
                block.columns[own.start : own.stop],
            )
            found.append(_Block(rows, columns, cut(block.factor, own)))
    return found


def _broadcast(
    blocks: list[_Block], shape: Sequence[int], result: jax.core.ShapedArray
) -> list[_Block]:
    """Along leading axes, that is a product with a column of ones."""
    size = math.prod(shape)
    if not blocks or size == result.size:
        return blocks
    trailing = tuple(np.trim_zeros(np.subtract(shape, 1), "f") + 1)
    if trailing != result.shape[result.ndim - len(trailing) :]:
        raise _Unfamiliar
    return _on_columns(jnp.ones((result.size // size, 1), result.dtype), blocks, size)


def _product(
    matrix: Array, blocks: list[_Block], shape: tuple[int, ...], side: int, dimensions: tuple
) -> list[_Block]:
    """`side` is the position of the operand that varies."""
    contracted, batch = dimensions
    if (
        batch[0]
        or matrix.ndim != 2
        or tuple(contracted[side]) != (0,)
        or (len(shape) > 1 and not side)
    ):
        raise _Unfamiliar
    matrix = matrix if tuple(contracted[1 - side]) == (1,) else matrix.T
    return _on_columns(matrix, blocks, math.prod(shape[1:]))


def _on_columns(matrix: Array, blocks: Sequence[_Block], width: int) -> list[_Block]:
    """The matrix times a value that has so many columns."""
    found = []
    for block in blocks:
        is_whole = len(block.rows) == matrix.shape[1] * width
        if block.matrix is not None or (width > 1 and (np.ndim(block.factor) or not is_whole)):
            raise _Unfamiliar
        own, factor = (
            matrix if is_whole else matrix[:, block.rows.start : block.rows.stop],
            block.factor,
        )
        if np.ndim(factor):
            own, factor = own * factor[None], 1.0
        found.append(_Block(range(len(matrix) * width), block.columns, factor, own, width))
    return found
