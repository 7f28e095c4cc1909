"""What each operation does to vectors that are held as pieces.

A rule returns None if it does not apply. The vectors are then joined, which is always right.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend import core

from .jax_internals import type_of
from .mesh import LONG
from .pieces import Filled, InPieces, Shape, Vector, as_vector, finest, laid_out, layout_of, whole
from .space import FEW_PLANES
from .vectors import FLAT, spans

Known: TypeAlias = Callable[[Vector], InPieces]
Results: TypeAlias = Sequence[Vector] | None

_ENTRYWISE = """abs acos add add_any and asin atan atan2 cbrt ceil clamp complex conj cos cosh copy
    convert_element_type div eq erf erfc exp exp2 expm1 floor ge gt imag integer_pow is_finite le
    lgamma log log1p logistic lt max min mul ne neg nextafter not or pow real reduce_precision rem
    round rsqrt select_n shift_left shift_right_logical sign sin sinh sqrt square stop_gradient sub
    tan tanh xla_metadata_value xor""".split()  # noqa: SIM905
_REDUCTIONS = ["reduce", *(f"reduce_{name}" for name in ("and", "max", "min", "or", "prod", "sum"))]
_MOST_PADDED = 3  # an array and its two edges


def is_long(shape: Shape) -> bool:
    return bool(shape) and shape[-1] >= LONG


def is_apart(value: Vector) -> bool:
    return isinstance(value, InPieces | Filled)


def _bind(eqn: core.JaxprEqn, *operands: Array, **changes: object) -> Any:
    return eqn.primitive.bind(*operands, **eqn.params | changes)


def _shape(eqn: core.JaxprEqn) -> Shape:
    return type_of(eqn.outvars[0]).shape


def _each(function: Callable[..., Array], *vectors: Vector) -> InPieces:
    """`function` of each piece's shape, and of that piece in each vector."""
    layout = finest(list(map(layout_of, vectors)))
    pieces = zip(layout, *(laid_out(vector, layout).arrays for vector in vectors), strict=True)
    return InPieces(tuple(function(*piece) for piece in pieces), layout)


def _along(function: Callable[..., Array], *vectors: Vector) -> Vector:
    """As `_each`, for a function that treats all places in a vector alike."""
    filled = [vector for vector in vectors if isinstance(vector, Filled)]
    if len(filled) < len(vectors):
        return _each(function, *vectors)
    return Filled(function((), *(vector.value for vector in filled)), filled[0].length)


def _axes_for(axes: Sequence[int], last: int, shape: Shape) -> tuple[int, ...]:
    """With those of a piece in place of the last."""
    return tuple(
        a for axis in axes for a in (range(last, last + len(shape)) if axis == last else [axis])
    )


def _entrywise(eqn: core.JaxprEqn, *operands: Vector) -> Results:
    length = _shape(eqn)[-1]
    vectors = [x for x in operands if jnp.shape(x)[-1:] == (length,)]

    def apply(shape: Shape, *pieces: Array) -> Array:
        def operand(x: Any) -> Array:
            if jnp.shape(x)[-1:] == (length,):
                return next(rest)
            return x.reshape(*x.shape[:-1], *(1 for _ in shape)) if jnp.ndim(x) else x

        rest = iter(pieces)
        return _bind(eqn, *map(operand, operands))

    return [_along(apply, *vectors)]


def _reduce(eqn: core.JaxprEqn, *operands: Any) -> Results:
    key, count = "dimensions" if eqn.primitive.name == "reduce" else "axes", len(eqn.outvars)
    vectors, first, axes = operands[:count], operands[count:], eqn.params[key]
    last, layout = len(vectors[0].shape) - 1, finest(list(map(layout_of, vectors)))

    def reduced(arrays: Sequence[Array], axes: tuple[int, ...]) -> Sequence[Array]:
        results = _bind(eqn, *arrays, *first, **{key: axes})
        return results if eqn.primitive.multiple_results else [results]

    pieces = zip(layout, *(laid_out(vector, layout).arrays for vector in vectors), strict=True)
    parts = list(zip(*(reduced(xs, _axes_for(axes, last, s)) for s, *xs in pieces), strict=True))
    if last not in axes:
        return [InPieces(arrays, layout) for arrays in parts]
    return reduced([jnp.stack(arrays) for arrays in parts], (0,))


def _dot(eqn: core.JaxprEqn, *operands: Any) -> Results:
    (summed, batch), lasts = eqn.params["dimension_numbers"], [len(x.shape) - 1 for x in operands]

    def product(shape: Shape, shared: Sequence[bool], *arrays: Array) -> Array:
        shapes = [shape if has else (0,) for has in shared]
        numbers = (tuple(map(_axes_for, pair, lasts, shapes)) for pair in (summed, batch))
        return _bind(eqn, *arrays, dimension_numbers=tuple(numbers))

    if tuple(lasts) in zip(*summed, strict=True):
        parts = _each(lambda shape, *arrays: product(shape, (True, True), *arrays), *operands)
        return [functools.reduce(jnp.add, parts.arrays)]
    left, right = operands
    if not is_apart(left) and lasts[1] not in (*summed[1], *batch[1]):
        return [_each(lambda shape, x: product(shape, (False, True), left, x), right)]
    is_matrix_free = len(summed[1]) + len(batch[1]) == len(right.shape)
    if not is_apart(right) and is_matrix_free and lasts[0] not in (*summed[0], *batch[0]):
        return [_each(lambda shape, x: product(shape, (True, False), x, right), left)]
    return None


def _broadcast(eqn: core.JaxprEqn, x: Vector) -> Results:
    (*lead, length), axes = _shape(eqn), eqn.params["broadcast_dimensions"]
    last = len(lead)
    if last in axes and x.shape[-1] == length:
        if not is_apart(x):
            return None
        broadcast = jax.lax.broadcast_in_dim
        return [_along(lambda s, x: broadcast(x, (*lead, *s), _axes_for(axes, last, s)), x)]
    x, axes = (whole(x)[..., 0], axes[:-1]) if last in axes else (whole(x), axes)
    return [Filled(jax.lax.broadcast_in_dim(x, tuple(lead), axes), length)]


def _reshape(eqn: core.JaxprEqn, x: Vector) -> Results:
    old, new = x.shape, _shape(eqn)
    if eqn.params.get("dimensions") is not None and eqn.primitive.name == "reshape":
        return None
    if old[-1:] == new[-1:]:
        return [_along(lambda shape, x: x.reshape(*new[:-1], *shape), x)] if is_apart(x) else None
    merged = [i for i in range(len(old)) if new and math.prod(old[i:]) == new[-1]]
    if merged and is_long(new):
        one = (
            x if isinstance(x, InPieces) and len(x.layout) == 1 else laid_out(whole(x), (old[-1:],))
        )
        shape = *old[merged[-1] : -1], *one.layout[0]
        return [InPieces((one.arrays[0].reshape(*new[:-1], *shape),), (shape,))]
    parted = [i for i in range(len(new)) if math.prod(new[i:]) == old[-1]]
    return (
        [as_vector(x).taken(range(old[-1]), new[parted[-1] :]).reshape(new)]
        if parted and is_apart(x)
        else None
    )


def _is_ours(eqn: core.JaxprEqn) -> bool:
    """Whether it joins the parts of a flat vector. One in a stencil would only shift the cuts."""
    return FLAT in str(eqn.source_info.name_stack)


def _in_a_row(vectors: Sequence[Vector], known: Known) -> InPieces:
    parts = [known(vector) for vector in vectors if vector.shape[-1]]
    return InPieces(sum((x.arrays for x in parts), ()), sum((x.layout for x in parts), ()))


def _concatenate(eqn: core.JaxprEqn, *operands: Vector, known: Known) -> Results:
    axis = eqn.params["axis" if eqn.primitive.name == "stack" else "dimension"]
    if axis < len(_shape(eqn)) - 1:
        return [_along(lambda _, *arrays: _bind(eqn, *arrays), *operands)]
    if eqn.primitive.name == "stack":
        return None
    return [_in_a_row(operands, known)] if _is_ours(eqn) else _by_padding(eqn, *operands)


def _by_padding(eqn: core.JaxprEqn, *operands: Vector) -> Results:
    """A stencil's shift. XLA pads with an exchange of edges, but joins by moving whole arrays."""
    axis, shape = eqn.params["dimension"], _shape(eqn)
    if shape[axis] <= FEW_PLANES or len(operands) > _MOST_PADDED:
        return None

    def padded(x: Array, where: range) -> Array:
        room = [
            (where.start, shape[axis] - where.stop) if i == axis else (0, 0) for i in range(x.ndim)
        ]
        return jnp.pad(x, room)

    places = spans(x.shape[axis] for x in operands)
    return [functools.reduce(jnp.add, map(padded, map(whole, operands), places))]


def _pad(eqn: core.JaxprEqn, x: Vector, filling: Array, known: Known) -> Results:
    *others, (before, after, between) = eqn.params["padding_config"]
    is_shift = not _is_ours(eqn) and max(abs(before), abs(after)) < LONG
    if is_shift or between or any(map(any, others)):
        return None
    kept = as_vector(x).cut(range(max(-before, 0), x.shape[-1] - max(-after, 0)))
    value = jnp.broadcast_to(filling, x.shape[:-1])
    return [_in_a_row([Filled(value, max(before, 0)), kept, Filled(value, max(after, 0))], known)]


def _slice(eqn: core.JaxprEqn, x: Vector) -> Results:
    starts, stops, steps = (eqn.params[k] for k in ("start_indices", "limit_indices", "strides"))
    if set(steps or ()) - {1} or starts[-1] == stops[-1]:
        return None
    lead = tuple(map(slice, starts[:-1], stops[:-1]))
    return [_along(lambda _, x: x[lead], as_vector(x).cut(range(starts[-1], stops[-1])))]


def _split(eqn: core.JaxprEqn, x: Vector) -> Results:
    """Also for `unstack`."""
    if eqn.params["axis"] < len(x.shape) - 1:
        results = range(len(eqn.outvars))
        return [_along(lambda _, x, i=i: _bind(eqn, x)[i], x) for i in results]
    if eqn.primitive.name == "unstack" or not all(eqn.params["sizes"]):
        return None
    return [as_vector(x).cut(where) for where in spans(map(int, eqn.params["sizes"]))]


def _transpose(eqn: core.JaxprEqn, x: Vector) -> Results:
    order, last = eqn.params["permutation"], len(x.shape) - 1
    if order[-1] != last:
        return None
    return [_along(lambda shape, x: x.transpose(_axes_for(order, last, shape)), x)]


def _dynamic(eqn: core.JaxprEqn, *operands: Any) -> Results:
    """A slice, or an update, of whole vectors."""
    count = 1 + (eqn.primitive.name == "dynamic_update_slice")
    vectors, starts = operands[:count], operands[count:-1]
    if {x.shape[-1] for x in vectors} != {_shape(eqn)[-1]}:
        return None

    def apply(shape: Shape, *arrays: Array) -> Array:
        sizes = {"slice_sizes": (*_shape(eqn)[:-1], *shape)} if count == 1 else {}
        return _bind(eqn, *arrays, *starts, *(jnp.zeros_like(operands[-1]) for _ in shape), **sizes)

    return [_along(apply, *vectors)]


def _scatter(eqn: core.JaxprEqn, x: Vector, places: Array, rows: Vector) -> Results:
    """Of whole vectors."""
    numbers, last = eqn.params["dimension_numbers"], len(rows.shape) - 1
    is_indexed = len(x.shape) - 1 in numbers.scatter_dims_to_operand_dims
    if is_indexed or last not in numbers.update_window_dims or rows.shape[-1] != x.shape[-1]:
        return None

    def apply(shape: Shape, x: Array, rows: Array) -> Array:
        window = _axes_for(numbers.update_window_dims, last, shape)
        return _bind(
            eqn, x, places, rows, dimension_numbers=numbers._replace(update_window_dims=window)
        )

    return [_each(apply, x, rows)]


def _iota(eqn: core.JaxprEqn, known: Known) -> Results:
    if len(_shape(eqn)) > 1:
        return None
    dtype, (length,) = eqn.params["dtype"], _shape(eqn)
    layout, arrays = known(Filled(jnp.zeros((), dtype), length)).layout, []
    for where, shape in zip(spans(map(math.prod, layout)), layout, strict=True):
        counts = (
            jax.lax.broadcasted_iota(dtype, shape, i) * math.prod(shape[i + 1 :])
            for i in range(len(shape))
        )
        arrays.append(where.start + sum(counts))
    return [InPieces(tuple(arrays), layout)]  # type: ignore[arg-type]


_OF_PIECES: dict[str, Callable[..., Results]] = {
    **dict.fromkeys(_ENTRYWISE, _entrywise),
    **dict.fromkeys(_REDUCTIONS, _reduce),
    **dict.fromkeys(["split", "unstack"], _split),
    **dict.fromkeys(["dynamic_slice", "dynamic_update_slice"], _dynamic),
    **dict.fromkeys(["scatter", "scatter-add"], _scatter),
    **dict.fromkeys(["reshape", "squeeze"], _reshape),
    "broadcast_in_dim": _broadcast,
    "dot_general": _dot,
    "optimization_barrier": lambda eqn, *operands: jax.lax.optimization_barrier(operands),
    "slice": _slice,
    "transpose": _transpose,
}
_JOINS = {"concatenate": _concatenate, "stack": _concatenate, "pad": _pad, "iota": _iota}


def on_pieces(eqn: core.JaxprEqn, operands: Sequence[Vector], known: Known) -> Results:
    """`known` lays out a vector that has no pieces of its own, as others of its length are."""
    name = eqn.primitive.name
    makes_long = bool(eqn.outvars) and is_long(_shape(eqn))
    if name == "concatenate" and not _is_ours(eqn) and not any(map(is_apart, operands)):
        return _by_padding(eqn, *operands)
    if name in _JOINS and makes_long:
        return _JOINS[name](eqn, *operands, known=known)  # type: ignore[operator]
    may_start = makes_long and name in ("reshape", "broadcast_in_dim")
    if name in _OF_PIECES and (may_start or any(map(is_apart, operands))):
        return _OF_PIECES[name](eqn, *operands)
    return None
