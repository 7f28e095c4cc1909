"""Woodbury's identity, for a diagonal plus a few rows.

Write the reduced matrix as `D + Uᵀ W U`, with D and W diagonal, where U stacks the factors of the
Gram matrices in `matrix` on `rows`. With V = √W U,

    (I + V D⁻¹ Vᵀ) z = V D⁻¹ a - √W b        x = D⁻¹ (a - Vᵀ z)

and √W z is the multiplier. For k rows of length n that costs n k², and stores no n-by-n array. If
each column has only a few entries, as in a transport problem, it costs n.
W. W. Hager, Updating the inverse of a matrix, 1989.
"""

import jax.numpy as jnp
from jax import Array

from .._tools.arrays import diagonal_of, epsilon
from .._tools.vectors import cut, join, spans
from ..operators._algebra import add, place
from ..operators._base import Operator, ZeroMap
from ..operators._layers import Layer, layers_of, outer_gram
from ..operators._products import Sandwich, gram_terms
from . import tuning
from .dense import inverse_of
from .system import Answer, LinearSolver, Solve, System


def _factors(system: System) -> tuple[Operator, list[Sandwich]] | None:
    """D, and each block of U with its block of W; the system's own rows come last."""
    terms = gram_terms(system.matrix)
    grams = [term for term in terms if isinstance(term, Sandwich) and term.is_gram]
    diagonals = [term for term in terms if term.is_diagonal]
    if len(grams) + len(diagonals) < len(terms) or not system.weights.is_diagonal:
        return None
    own = [Sandwich(system.rows, system.weights)] if system.rows.shape[0] else []
    return add(ZeroMap(system.matrix.shape), *diagonals), grams + own


def _layers(terms: list[Sandwich], size: int) -> list[Layer] | None:
    """Of U, if its columns are short, and yet so many that they fill the small matrix."""
    places = spans(term.left.shape[0] for term in terms)
    rank = places[-1].stop if places else 0
    if not tuning.few_rows < rank <= min(tuning.most_written_out, size / tuning.columns_for_a_row):
        return None
    pairs = zip(terms, places, strict=True)
    layers = layers_of(add(*(place(t.left, at, range(size), (rank, size)) for t, at in pairs)))
    fits = layers and len(layers) <= tuning.most_layers and size * len(layers) ** 2 >= rank**2 / 4
    return layers if fits else None


class LowRankSolver(LinearSolver):
    name = "Woodbury's identity"

    def suits(self, system: System) -> bool:
        found = _factors(system)
        if found is None:
            return False
        rank = sum(term.left.shape[0] for term in found[1])
        if _layers(found[1], system.size):
            return True
        stored = sum(term.left.stored or 0 for term in found[1])
        worthwhile = rank <= tuning.few_rows or stored >= rank * system.size / 4
        fits = rank <= min(system.size / 2, tuning.most_dense, tuning.most_entries / system.size)
        return worthwhile and (fits or rank <= tuning.few_rows)

    def multiplications(self, system: System) -> float:
        found = _factors(system)
        assert found is not None
        rank = sum(term.left.shape[0] for term in found[1])
        layers = _layers(found[1], system.size)
        return (
            system.size * (tuning.scattered * len(layers) ** 2 if layers else rank**2) + rank**3 / 3
        )

    def factor(self, system: System) -> Solve:
        found, dtype = _factors(system), system.dtype
        assert found is not None
        own, terms = found
        diagonal = own.diagonal(dtype)
        if not terms:
            return lambda a, b: Answer(a / diagonal, jnp.zeros(0, dtype))
        least = tuning.least_diagonal(dtype) * epsilon(dtype) * system.matrix.diagonal(dtype)
        inverse_diagonal = 1 / jnp.maximum(diagonal, least)
        roots = join(*(jnp.sqrt(jnp.maximum(term.middle.diagonal(dtype), 0)) for term in terms))
        places = spans(term.left.shape[0] for term in terms)
        if layers := _layers(terms, system.size):
            core = outer_gram(layers, inverse_diagonal, len(roots))
        else:
            columns = jnp.concatenate([term.left.dense(dtype) for term in terms])
            columns = columns * jnp.sqrt(inverse_diagonal)[None]
            core = jnp.inner(columns, columns)
        core = jnp.outer(roots, roots) * core + jnp.eye(len(roots), dtype=dtype)
        inverse = inverse_of(lambda: core, tuning.shift_growth * epsilon(dtype) * diagonal_of(core))
        own_rows = range(len(roots) - system.rows.shape[0], len(roots))

        def solve(a: Array, b: Array | None) -> Answer:
            image = join(*(term.left.mv(inverse_diagonal * a) for term in terms))
            if b is not None:
                image = image - join(jnp.zeros(own_rows.start, dtype), b)
            multiplier = roots * inverse(roots * image)
            pairs = zip(terms, places, strict=True)
            product = sum(term.left.rmv(cut(multiplier, at)) for term, at in pairs)
            return Answer(inverse_diagonal * (a - product), cut(multiplier, own_rows))

        return solve
