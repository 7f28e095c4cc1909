"""Reductions for the solver's own bookkeeping. They carry no derivative, and accept empty vectors.

On a CPU, XLA splits a plain reduction into up to three kernels, each of which takes time to compile
and to launch. A reduction of several operands stays one kernel, fused with whatever feeds it.
"""

import functools
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

Combine = Callable[[Array, Array], Array]

_FUSED_LIMIT = 4_096  # entries; beyond, the plain reduction rounds less, and is faster (CPU)


def _reduce(combines: Sequence[Combine], vectors: list[Array]) -> list[Array]:
    """Reduce each of some vectors of one length by its own operation, starting from zero."""
    operands = [jax.lax.stop_gradient(vector).ravel() for vector in vectors]
    zero = np.zeros((), operands[0].dtype)
    if operands[0].size > _FUSED_LIMIT:
        pairs = zip(operands, combines, strict=True)
        return [jax.lax.reduce(operand, zero, combine, (0,)) for operand, combine in pairs]
    if len(operands) == 1:  # add a second one, whose result must be used or XLA drops it
        pair = _reduce(2 * list(combines), [*operands, jnp.zeros_like(operands[0])])
        return [combines[0](*pair)]

    def combine_all(first: list[Array], second: list[Array]) -> list[Array]:
        return [combine(a, b) for combine, a, b in zip(combines, first, second, strict=True)]

    return jax.lax.reduce(operands, [zero] * len(operands), combine_all, (0,))


def summarize(maxima: Sequence[Array], sums: Sequence[Array] = ()) -> list[Array]:
    """In one pass: the largest entries of some nonnegative vectors, then the sums of others."""
    return _reduce([jax.lax.max] * len(maxima) + [jax.lax.add] * len(sums), [*maxima, *sums])


def inf_norms(*vectors: Array) -> list[Array]:
    """The largest absolute entry of each of some vectors of one length."""
    return summarize([jnp.abs(vector) for vector in vectors])


def inf_norm(*vectors: Array) -> Array:
    """The largest absolute entry in any of some vectors of one length."""
    return functools.reduce(jnp.maximum, inf_norms(*vectors))


def totals(*vectors: Array) -> list[Array]:
    return summarize((), vectors)


def total(vector: Array) -> Array:
    return totals(vector)[0]


def column_totals(matrix: Array) -> Array:
    return jax.vmap(total, 1)(matrix) if matrix.size <= _FUSED_LIMIT else jnp.sum(matrix, axis=0)


def dot(first: Array, second: Array) -> Array:
    return total(first * second) if first.size <= _FUSED_LIMIT else jnp.vdot(first, second)


def mean(vector: Array) -> Array:
    return total(vector) / max(vector.size, 1)


def every(flags: Array) -> Array:
    return ~_reduce([jax.lax.bitwise_or], [~jnp.asarray(flags)])[0]
