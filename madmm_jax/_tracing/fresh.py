"""Trace a user's function afresh, and leave no mark on the NumPy arrays that it captured.

JAX remembers its conversion of each array, and reuses that whether or not x64 is enabled. We trace
float32 problems with it enabled, so the user's program would get our float64, and we their float32.
"""

from collections.abc import Iterator

import jax
from chex import ArrayTree
from jax.extend import core

from .._tools.aliases import FunctionLike
from .._tools.arrays import has_x64
from .._tools.jax_internals import (
    Jaxpr,
    forget_conversions,
    is_library_call,
    opened,
    unchecked_variation,
)

_generation = 0
"""JAX's traces from an earlier one may hold a user's float32, and so are not reused."""


def trace(function: FunctionLike, *abstract_args: ArrayTree) -> tuple[core.ClosedJaxpr, ArrayTree]:
    """With the shapes of its result."""
    global _generation
    for _ in range(2):
        # The new lambda defeats JAX's cache of traces, which would miss a rebound global. An unused
        # axis is part of the key of those that it keeps for the calls inside.
        axes = [(("generation", _generation), 1)] if _generation else None
        tracing = jax.make_jaxpr(lambda *a: function(*a), axis_env=axes, return_shape=True)
        with unchecked_variation():
            traced, result = tracing(*abstract_args)
        if not (forget_conversions(_constants(traced)) and has_x64()):
            break
        _generation += 1
    return traced, result


def _constants(traced: Jaxpr) -> Iterator[object]:
    jaxpr, constants = opened(traced)
    atoms = [*jaxpr.outvars, *(atom for eqn in jaxpr.eqns for atom in eqn.invars)]
    yield from constants
    yield from (atom.val for atom in atoms if isinstance(atom, core.Literal))
    for eqn in jaxpr.eqns:
        for value in () if is_library_call(eqn) else eqn.params.values():
            for inner in value if isinstance(value, tuple) else (value,):
                if isinstance(inner, Jaxpr):
                    yield from _constants(inner)
