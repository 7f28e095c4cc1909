"""Find `-weight * log det X` among a function's summands, where X is one of its arguments.

It may be written with `slogdet`, or with the logarithms of `det`, of the eigenvalues, or of the
diagonal of Cholesky's factor.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from chex import ArrayTree
from jax import Array

from .._tools.aliases import FunctionLike
from .._tools.matrices import symmetric_part
from .._tools.space import Space
from .closure import Closure
from .degree import degree
from .derived import Derived, Trial, agree, can_be_tried, generic_point, once_for_each_program
from .lifting import close
from .summands import AsSum
from .walk import MOVES

_POWERS = {"slogdet": 1, "det": 1, "eigh": 1, "_eigh": 1, "cholesky": 2, "_cholesky": 2}
"""The determinant is the product of what each gives, to this power."""
_DIAGONALS = frozenset(["_diag", "diagonal"])


class LogDet(NamedTuple):
    argument: int
    """Its position among the arrays of the argument."""
    weight: Derived
    rest_is_quadratic: bool
    """If so, the weight of a convex function cannot be negative."""
    trial: Trial


class _Match(NamedTuple):
    read: AsSum
    leaf: int
    argument: int
    power: int


def _match(function: Closure) -> _Match | None:
    read = AsSum(function, _DIAGONALS.union(_POWERS))
    for leaf in read.leaves:
        varying = [op for op in read.listing.leading_to([leaf]) if op.outputs[0] in read.degrees]
        if not varying or varying[0].name not in _POWERS:
            continue
        first, *others = varying
        matrix = first.inputs[0]
        is_plain = all(op.name in MOVES | _DIAGONALS | {"log"} for op in others)
        if is_plain and matrix in read.listing.arguments and read.listing.types[matrix].ndim == 2:
            return _Match(read, leaf, read.listing.arguments.index(matrix), _POWERS[first.name])
    return None


def _weight(function: Closure) -> Array:
    found = _match(function)
    assert found is not None
    return -jnp.mean(found.read.weights([found.leaf])[found.leaf]) / found.power


def without_log_det(function: FunctionLike, x: ArrayTree) -> Array:
    """The other summands of a function in which `log_det_in` has found one."""
    closure, _ = close(function, jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype), x))
    if (found := _match(closure)) is None:
        raise TypeError("phi changes with the precision of its argument")
    listing, others = found.read.listing, [i for i in found.read.leaves if i != found.leaf]
    given = dict(zip(listing.arguments, jax.tree.leaves(x), strict=True))
    return found.read.total(dict(zip(others, listing.values(others, given), strict=True)))


@once_for_each_program
def log_det_in(function: Closure, space: Space, dtype: np.dtype) -> LogDet | None:
    """It is only a guess until its trial has passed."""
    found = _match(function) if can_be_tried(function) and not space.is_complex else None
    if found is None:
        return None
    rest = Derived.of(function, without_log_det, space.abstract(dtype))
    trial = Trial(function, functools.partial(_test, found.argument, space, dtype))
    return LogDet(found.argument, Derived.of(function, _weight), degree(rest(function)) <= 2, trial)


def _test(argument: int, space: Space, dtype: np.dtype, function: Closure) -> Array:
    """On a matrix whose rows differ in size, and whose determinant is neither tiny nor huge."""
    found, order = _match(function), space.shapes[argument][0]
    assert found is not None
    entries = generic_point(order**2, dtype).reshape(order, order)
    matrix = symmetric_part(entries) / order + jnp.diag(1 + (entries[0] - 0.5) / order**0.5)
    given = {found.read.listing.arguments[argument]: matrix}
    value = found.read.share({found.leaf: found.read.listing.values([found.leaf], given)[0]})
    weight = _weight(function).astype(dtype)
    wanted = -2 * weight * jnp.sum(jnp.log(jnp.diagonal(jnp.linalg.cholesky(matrix))))
    return (weight > 0) & agree(value.astype(dtype)[None], wanted[None])
