"""Hand a sparse system to the host's factorization, where there is one.

`W + Gᵀ diag(d) G` is never formed, since one dense row of G would fill it. It is solved as the
quasi-definite system `[[W, Gᵀ√d], [√d G, -I]]`, whose pattern does not depend on d.
"""

import importlib.util
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._tools.batch import on_cpu, only_if
from .._tools.reductions import every
from .._tools.vectors import join
from ..operators._algebra import Placed, summands
from ..operators._base import Entries, Operator
from ..operators._products import Sandwich
from . import host


def has_pattern(matrix: Operator) -> bool:
    """Whether the system is a sum of matrices and weighted Gram matrices with known entries."""

    def fits(term: Operator) -> bool:
        if isinstance(term, Placed):
            return has_pattern(term.inner)
        if isinstance(term, Sandwich):
            return term.is_gram and term.left.has_entries
        return term.has_entries

    return all(map(fits, summands(matrix)))


def can_factor(matrix: Operator) -> bool:
    return on_cpu() and has_pattern(matrix) and importlib.util.find_spec("qdldl") is not None


def _augmented(matrix: Operator, dtype: Any) -> tuple[Entries, int]:
    """The entries, of which those on or above the diagonal count, and the order."""
    entries: list[Entries] = []
    order = matrix.shape[0]

    def collect(total: Operator, offset: int) -> None:
        nonlocal order
        for term in summands(total):
            if isinstance(term, Placed) and not term.has_entries:
                collect(term.inner, offset + term.rows.start)
            elif isinstance(term, Sandwich):
                rows, columns, values = term.left.entries()
                roots = jnp.sqrt(jnp.maximum(term.middle.diagonal(dtype), 0))
                extra = jnp.arange(order, order + len(roots), dtype=jnp.int32)
                entries.append((columns + offset, rows + order, values * roots[rows]))
                entries.append((extra, extra, -jnp.ones_like(roots)))
                order += len(roots)
            else:
                rows, columns, values = term.entries()
                entries.append((rows + offset, columns + offset, values))

    collect(matrix, 0)
    rows, columns, values = (jnp.concatenate(group) for group in zip(*entries, strict=True))
    return (rows, columns, values), order


def will_factor(matrix: Operator, dtype: Any) -> Array:
    """Whether `solver` will use the factorization. Only the host can tell, from the pattern."""
    (rows, columns, _), order = _augmented(matrix, dtype)

    def ask() -> Array:
        answer = jax.ShapeDtypeStruct((), bool)
        arguments = rows, columns, np.int32(order)
        return jax.pure_callback(host.is_affordable, answer, *arguments, vmap_method="sequential")

    return jax.lax.platform_dependent(cpu=ask, default=lambda: jnp.array(False))


def _words(values: Array) -> Array:
    """Floats cross as integers: a callback's thread does not see a local x64 setting."""
    return jax.lax.bitcast_convert_type(values, jnp.uint32).ravel()


def solver(
    matrix: Operator, fallback: Callable[[Array], Array], dtype: Any
) -> Callable[[Array], Array]:
    """`fallback` serves on other devices, and where the factor would fill in or breaks down."""
    (rows, columns, values), order = _augmented(matrix, dtype)
    entries = [_words(rows.astype(jnp.int32)), _words(columns.astype(jnp.int32)), _words(values)]
    call = host.Call(order, len(values), np.dtype(dtype))

    def on_host(rhs: Array) -> Array:
        words = _words(rhs)
        shape = jax.ShapeDtypeStruct(words.shape, words.dtype)
        words = jax.pure_callback(call, shape, join(*entries, words), vmap_method="sequential")
        pairs = words.reshape(-1, 2) if call.dtype.itemsize == 8 else words
        return jax.lax.bitcast_convert_type(pairs, dtype)

    def solve(rhs: Array) -> Array:
        x = jax.lax.platform_dependent(rhs, cpu=on_host, default=lambda rhs: rhs + jnp.nan)
        return only_if(~every(jnp.isfinite(x)), lambda _: fallback(rhs), x)

    return solve
