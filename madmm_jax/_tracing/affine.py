"""What the operations of a traced function show about it as an affine map."""

import enum
import math
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from chex import ArrayTree
from jax import Array
from jax.extend import core
from jax.typing import ArrayLike, DTypeLike

from .._tools.arrays import epsilon, noise
from .._tools.jax_internals import Atom, type_of
from .._tools.mesh import abstractly
from .._tools.reductions import inf_norm
from .._tools.space import Space, ravel
from .._tools.tree import is_inexact
from .closure import Closure
from .walk import BILINEAR, walk

_COPIES = frozenset(["broadcast_in_dim", "convert_element_type", "reshape", "squeeze", "copy"])
_PROBE_SIZES = (1.0, 1e4)  # a step shows at a small point, or else at a large one
_STRETCH = -2.7182818  # no whole number, which a staircase would pass
_ROUNDINGS = 1e3  # that an affine function may lose


class _Value(enum.Enum):
    ZERO = enum.auto()
    CONSTANT = enum.auto()
    LINEAR = enum.auto()
    AFFINE = enum.auto()


def is_homogeneous(function: Closure) -> bool:
    """Whether a function of degree one is sure to map zero to zero."""

    def of_constant(value: ArrayLike) -> _Value:
        return _Value.CONSTANT if isinstance(value, Array) or np.any(value) else _Value.ZERO

    def of_results(eqn: core.JaxprEqn, values: list[_Value]) -> list[_Value]:
        return [_result(eqn, values)] * len(eqn.outvars)

    inputs = function.for_inputs(_Value.CONSTANT, _Value.LINEAR)
    results = walk(function.program.jaxpr, inputs, of_constant, of_results)
    return set(results) <= {_Value.ZERO, _Value.LINEAR}


def _result(eqn: core.JaxprEqn, values: list[_Value]) -> _Value:
    name = eqn.primitive.name
    if _Value.AFFINE in values or (name == "scan" and _Value.LINEAR in values):
        return _Value.AFFINE
    if _Value.LINEAR not in values:
        return values[0] if name in _COPIES else _Value.CONSTANT
    numbers = [v for v, atom in zip(values, eqn.invars, strict=True) if is_inexact(atom.aval)]
    scales = name in BILINEAR or name == "div"
    return _Value.LINEAR if scales or _Value.CONSTANT not in numbers else _Value.AFFINE


def has_constant_jacobian(function: Closure, source: Space, dtype: DTypeLike) -> bool:
    """Whether autodiff gives the derivative without reading the point."""

    def pull_back(function: Closure, x: ArrayTree) -> ArrayTree:
        def at(scale: Array) -> ArrayTree:
            image, transposed = jax.vjp(function, jax.tree.map(lambda a: scale * a, x))
            return transposed(jax.tree.map(jnp.ones_like, image))

        # With no axis for the result, vmap refuses one that depends on the point.
        return jax.vmap(at, out_axes=None)(jnp.ones(2, dtype))

    try:
        abstractly(pull_back, function, source.abstract(dtype))
    except ValueError:
        return False
    return True


def looks_affine(function: Closure, source: Space, dtype: DTypeLike) -> Array:
    """Whether its values at a few points lie on lines through its value at zero.

    With a constant Jacobian, only steps such as those of `sign` and `round` can keep them off.
    """

    def at(x: Array) -> Array:
        return ravel(function(source.unravel(x)))

    def agrees(size: Array) -> Array:
        x = size * noise(source.size, dtype)
        origin, near, far = jax.lax.map(at, jnp.stack([0 * x, x, _STRETCH * x]))
        error = jnp.abs(far - origin - _STRETCH * (near - origin))
        return jnp.all(error <= _ROUNDINGS * epsilon(dtype) * inf_norm(origin, near, far))

    return jnp.all(jax.lax.map(agrees, jnp.array(_PROBE_SIZES, dtype)))


def change_from_zero(function: Callable[[ArrayTree], ArrayTree], x: ArrayTree) -> ArrayTree:
    return jax.tree.map(jnp.subtract, function(x), function(jax.tree.map(jnp.zeros_like, x)))


def linear_part(function: Callable[[ArrayTree], ArrayTree], x: ArrayTree) -> ArrayTree:
    """`change_from_zero` for an affine function, with no cancellation."""
    zero = jax.tree.map(jnp.zeros_like, x)
    return jax.jvp(function, (zero,), (x,))[1]


def selected_span(function: Closure, source: Space) -> range | None:
    """Where the result lies in the argument's flat vector, if it is only a slice of that."""
    jaxpr = function.program.jaxpr
    arguments: Sequence[Atom] = jaxpr.invars[len(function.captured) :]
    known = dict(zip(arguments, source.leaf_spans, strict=True))
    for eqn in jaxpr.eqns:
        operand = eqn.invars[0] if len(eqn.invars) == 1 else None
        if isinstance(operand, core.Var) and operand in known:
            span = span_after(eqn, known[operand])
            if span is not None:
                known[eqn.outvars[0]] = span
    if not all(isinstance(atom, core.Var) and atom in known for atom in jaxpr.outvars):
        return None
    found = [known[atom] for atom in jaxpr.outvars]
    adjacent = all(a.stop == b.start for a, b in zip(found, found[1:], strict=False))
    return range(found[0].start, found[-1].stop) if found and adjacent else None


def span_after(eqn: core.JaxprEqn, span: range) -> range | None:
    """Where its result lies, if its operand lies at `span`; None unless that is a slice."""
    name, before, after = eqn.primitive.name, type_of(eqn.invars[0]), type_of(eqn.outvars[0])
    if name == "squeeze" or (name == "reshape" and eqn.params["dimensions"] is None):
        return span
    if name != "slice" or before.dtype.kind == "c" or set(eqn.params["strides"] or ()) - {1}:
        return None
    if not before.shape or before.shape[1:] != after.shape[1:]:
        return None
    start = span.start + eqn.params["start_indices"][0] * math.prod(before.shape[1:])
    return range(start, start + after.size)
