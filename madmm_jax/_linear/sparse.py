"""Hand a sparse system to the host's factorization, where there is one.

`W + Gᵀ diag(d) G` is never formed, since one dense row of G would fill it. It is solved as the
quasi-definite system `[[W, Gᵀ√d], [√d G, -I]]`, whose pattern does not depend on d, and which has
an LDLᵀ factorization in any order. R. J. Vanderbei, Symmetric quasidefinite matrices, 1995.
"""

import importlib.util
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.experimental.buffer_callback import buffer_callback

from .._tools.aliases import FunctionLike
from .._tools.batch import only_if
from .._tools.reductions import every
from .._tools.tree import static
from .._tools.vectors import cut, head, pad
from ..operators._algebra import add
from ..operators._base import Entries, Operator, ZeroMap
from ..operators._products import Sandwich, gram_terms
from . import host
from .iterative import ConjugateGradients
from .system import Answer, LinearSolver, Solve, System


def has_factorization() -> bool:
    return jax.default_backend() == "cpu" and importlib.util.find_spec("qdldl") is not None


def has_pattern(matrix: Operator) -> bool:
    """Whether it is a sum of matrices and weighted Gram matrices with known entries."""

    def fits(term: Operator) -> bool:
        if isinstance(term, Sandwich):
            return term.is_gram and term.left.has_entries
        return term.has_entries or term.is_diagonal

    return all(map(fits, gram_terms(matrix)))


class _Augmented(NamedTuple):
    entries: Entries
    """Those on or above the diagonal count."""
    order: int
    roots: Array
    """√d of the system's own rows, which come last."""


def _augmented(system: System) -> _Augmented:
    """Diagonals are merged, so that a metric and a Newton step have one pattern to analyse."""
    dtype, order = system.dtype, system.size
    terms = gram_terms(system.matrix)
    diagonal = add(ZeroMap(system.matrix.shape), *(term for term in terms if term.is_diagonal))
    index = jnp.arange(order, dtype=jnp.int32)
    entries = [(index, index, diagonal.diagonal(dtype))]
    grams = [term for term in terms if isinstance(term, Sandwich)]
    entries += [t.entries() for t in terms if not t.is_diagonal and not isinstance(t, Sandwich)]
    roots = jnp.zeros(0, dtype)
    has_rows = system.rows.shape[0] > 0
    for term in grams + [Sandwich(system.rows, system.weights)] * has_rows:
        roots = jnp.sqrt(jnp.maximum(term.middle.diagonal(dtype), 0))
        if not isinstance(term.left, ZeroMap):
            rows, columns, values = term.left.entries()
            entries.append((columns, rows + order, values * roots[rows]))
        index = jnp.arange(order, order + len(roots), dtype=jnp.int32)
        entries.append((index, index, -jnp.ones_like(roots)))
        order += len(roots)
    rows, columns, values = (jnp.concatenate(group) for group in zip(*entries, strict=True))
    pattern = rows.astype(jnp.int32), columns.astype(jnp.int32)
    return _Augmented((*pattern, values), order, roots if has_rows else head(roots, 0))


def _on_host(callback: FunctionLike, elsewhere: Array, *arrays: Array) -> Array:
    """What the callback writes, on a CPU."""
    result = jax.ShapeDtypeStruct(elsewhere.shape, elsewhere.dtype)
    call = buffer_callback(callback, result, vmap_method="sequential")
    return jax.lax.platform_dependent(*arrays, cpu=call, default=lambda *_: elsewhere)


class SparseSolver(LinearSolver):
    fallback: LinearSolver | None = static(default=ConjugateGradients())
    """For other devices, and where the factor would fill in or breaks down."""

    name = "a sparse factorization, if its fill allows"
    may_iterate = True

    def with_fallback(self, fallback: LinearSolver | None) -> LinearSolver:
        return SparseSolver(fallback)

    def suits(self, system: System) -> bool:
        known = system.weights.is_diagonal and has_pattern(system.reduced)
        return has_factorization() and known and not system.reduced.is_full

    def is_direct(self, system: System) -> Array:
        return jnp.isfinite(self.nanoseconds(system, closely=False))

    def nanoseconds(self, system: System, closely: bool = True) -> Array:
        """Of one factorization; infinite if there is none. Only the host can tell."""
        (rows, columns, _), order, _ = _augmented(system)
        return _on_host(host.Question(order, closely), jnp.float32(np.inf), rows, columns)

    def factor(self, system: System) -> Solve:
        entries, order, roots = _augmented(system)
        own_rows = range(order - len(roots), order)

        def solve(a: Array, b: Array | None) -> Answer:
            rhs = pad(a, range(len(a)), order)
            if b is not None and own_rows:
                rhs = rhs + pad(roots * b, own_rows, order)
            both = _on_host(host.solve, rhs + jnp.nan, *entries, rhs)
            answer = Answer(head(both, len(a)), roots * cut(both, own_rows), jnp.int32(0))
            if self.fallback is None:
                return answer
            iterate = self.fallback.factor(system)
            return only_if(~every(jnp.isfinite(both)), lambda _: iterate(a, b), answer)

        return solve
