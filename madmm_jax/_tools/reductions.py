"""Reductions for the solver's own bookkeeping. They carry no derivative, and accept empty vectors.

On a CPU, XLA splits a plain reduction into up to three kernels, each of which takes time to compile
and to launch. A reduction of several operands stays one kernel, fused with whatever feeds it.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

_FUSED_LIMIT = 4_096  # entries; on longer vectors the plain reduction is faster and rounds less


def _reduce(combine: Callable[[Array, Array], Array], vectors: list[Array]) -> tuple[Array, ...]:
    operands = tuple(jax.lax.stop_gradient(vector).ravel() for vector in vectors)
    zero = np.zeros((), operands[0].dtype)
    if operands[0].size > _FUSED_LIMIT:
        return tuple(jax.lax.reduce(operand, zero, combine, (0,)) for operand in operands)
    operands = operands * 2 if len(operands) == 1 else operands
    results = jax.lax.reduce(
        operands, (zero,) * len(operands), lambda a, b: tuple(map(combine, a, b)), (0,)
    )
    return results[: len(vectors)]


def peaks(*vectors: Array) -> tuple[Array, ...]:
    """The largest absolute entry of each of some vectors of one length."""
    return _reduce(jax.lax.max, [jnp.abs(vector) for vector in vectors])


def peak(*vectors: Array) -> Array:
    """The largest absolute entry in any of some vectors of one length."""
    return functools.reduce(jnp.maximum, peaks(*vectors))


def totals(*vectors: Array) -> tuple[Array, ...]:
    return _reduce(jax.lax.add, list(vectors))


def total(vector: Array) -> Array:
    return totals(vector)[0]


def dot(first: Array, second: Array) -> Array:
    return total(first * second) if first.size <= _FUSED_LIMIT else jnp.vdot(first, second)


def mean(vector: Array) -> Array:
    return total(vector) / max(vector.size, 1)


def every(flags: Array) -> Array:
    return ~_reduce(jax.lax.bitwise_or, [~jnp.asarray(flags)])[0]
