"""Run a linear function that was traced in float64 as the cheap steps in float32 need it."""

from collections.abc import Sequence

import jax
import numpy as np
from chex import ArrayTree
from jax import Array

from .._tools.arrays import cast
from .._tools.jax_internals import type_of
from .._tools.tree import is_float
from .closure import Closure
from .listing import Listing, Operation
from .walk import MOVES

_IN_ANY_PRECISION = MOVES | {"add", "add_any", "div", "mul", "neg", "reduce_sum", "sub"}
_AXIS = {"stack": "axis", "concatenate": "dimension"}


def is_real_double(function: Closure) -> bool:
    """Whether it takes and gives float64 alone."""
    jaxpr = function.program.jaxpr
    ends = [*jaxpr.invars[len(function.captured) :], *jaxpr.outvars]
    return all(type_of(atom).dtype == np.float64 for atom in ends)


def planes_in_float32(function: Closure, x: ArrayTree) -> list[Array]:
    """Arrays that ravel as its result does. Its sums and slices never leave float32.

    XLA cancels the joining of flat planes against their cutting, but not a stack of them.
    """
    listing = Listing(function)
    wanted = []
    for number in listing.results:
        maker = listing.makers.get(number)
        is_stack = maker and maker.name in _AXIS and maker.eqn.params[_AXIS[maker.name]] == 0
        wanted += list(maker.inputs) if maker and is_stack else [number]
    values = listing.constants | dict(zip(listing.arguments, jax.tree.leaves(x), strict=True))
    varying = set(listing.arguments)  # constants keep their digits: they may become indices
    for operation in listing.leading_to(wanted):
        operands = [values[i] for i in operation.inputs]
        if varying.intersection(operation.inputs):
            varying.update(operation.outputs)
        narrows = all(
            i in varying and listing.types[i].dtype == np.float64 for i in operation.outputs
        )
        if narrows and operation.eqn.primitive.name in _IN_ANY_PRECISION:
            results = _narrowed(operation, operands)
        else:
            results = listing.apply(operation, *operands)
        values.update(zip(operation.outputs, results, strict=True))
    return [cast(values[number], np.float32) for number in wanted]


def _narrowed(operation: Operation, operands: list[Array]) -> Sequence[Array]:
    primitive = operation.eqn.primitive
    operands = [cast(x, np.float32) if is_float(x) else x for x in operands]
    results = primitive.bind(*operands, **operation.eqn.params)
    return results if primitive.multiple_results else [results]
