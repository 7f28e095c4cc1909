"""CVXPY's tensors, which take parameters to a cone program's data, as JAX functions."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array

from .._api.cones import Arrangement, Pattern, cone_problem
from .._api.qp import INFINITE
from .._model.problem import Problem
from .._tools.tree import Tree
from ..operators._base import Operator
from ..operators._sparse import Sparse
from ..prox._cone_product import ConeProduct


class Affine(Tree):
    """An affine function of some vectors, which reads only those that it depends on.

    So under `vmap` a matrix that no batched parameter enters stays one matrix, factored once.
    """

    constant: Any
    terms: tuple[Operator | None, ...]

    @staticmethod
    def of(tensor: Any, inputs: Sequence[Any]) -> "Affine":
        """`tensor @ (Σ inputs[i] @ vectors[i])`, with the tensor's last column as the constant."""
        terms = []
        for selection in inputs:
            term = scipy.sparse.coo_array(tensor @ selection)
            terms.append(Sparse.of(term.data, term.row, term.col, term.shape) if term.nnz else None)
        return Affine(tensor[:, [-1]].toarray().ravel(), tuple(terms))

    def __call__(self, vectors: Sequence[Array]) -> Array:
        pairs = zip(self.terms, vectors, strict=True)
        products = (term.mv(vector) for term, vector in pairs if term is not None)
        return sum(products, jnp.asarray(self.constant))


class AffineMatrix(Tree):
    pattern: Pattern
    values: Affine

    def __call__(self, vectors: Sequence[Array]) -> Operator:
        return self.pattern.filled(self.values(vectors))


class ProgramMap(Tree):
    """From the parameters, as vectors, to the problem."""

    P: AffineMatrix | None
    q: Affine
    offset: Affine
    A: AffineMatrix
    b: Affine
    cone: ConeProduct

    @staticmethod
    def of(program: Any, arrangement: Arrangement, inputs: Sequence[Any]) -> "ProgramMap":
        """`program` is CVXPY's, whose constraint is `[-A, b] @ (x, 1)` in the cone."""
        size, height = program.x.size, arrangement.cone.shape[0]
        objective = scipy.sparse.csr_array(program.q)
        width = objective.shape[1]
        rows, columns, slots, values = _entries(program.A, height)
        rows, columns, slots, values = _without_absent_rows(
            program.cone_dims, size, width, rows, columns, slots, values
        )
        # CVXPY has no dual cones, so the arrangement only reorders rows.
        rows = arrangement.inverse.tocsr().indices[rows]
        in_A, in_b = columns < size, columns == size
        A = (rows[in_A], columns[in_A], slots[in_A], -values[in_A])
        b = scipy.sparse.csr_array((values[in_b], (rows[in_b], slots[in_b])), (height, width))
        P = None if program.P is None else _entries(program.P, size)
        return ProgramMap(
            None if P is None else _matrix(*P, (size, size), width, inputs, None),
            Affine.of(objective[:size], inputs),
            Affine.of(objective[size:], inputs),
            _matrix(*A, (height, size), width, inputs, arrangement.cone),
            Affine.of(b, inputs),
            arrangement.cone,
        )

    def problem(self, vectors: Sequence[Array], valid: Array) -> Problem:
        """Unless `valid`, the problem has a NaN, which the solve reports as invalid input."""
        q = self.q(vectors)
        P = None if self.P is None else self.P(vectors)
        q = q + jnp.where(valid, 0, jnp.nan).astype(q.dtype)
        return cone_problem(P, q, self.A(vectors), self.b(vectors), self.cone)


def _entries(tensor: Any, height: int) -> tuple[np.ndarray, ...]:
    """For each coefficient: its matrix entry's row and column, its parameter, and its value."""
    entries = scipy.sparse.coo_array((0, 1) if tensor is None else tensor)
    real = entries.data != 0
    columns, rows = np.divmod(entries.row[real].astype(np.int64), max(height, 1))
    return rows, columns, entries.col[real], entries.data[real]


def _without_absent_rows(
    dims: Any, size: int, width: int, *entries: np.ndarray
) -> list[np.ndarray]:
    """An inequality whose limit is a constant infinity becomes 0 <= 1."""
    rows, columns, slots, values = entries
    inequality = (rows >= dims.zero) & (rows < dims.zero + dims.nonneg)
    infinite = inequality & (columns == size) & (slots == width - 1) & (values > INFINITE)
    kept = infinite | ~np.isin(rows, rows[infinite])
    return [vector[kept] for vector in (rows, columns, slots, np.where(infinite, 1, values))]


def _matrix(
    rows: np.ndarray,
    columns: np.ndarray,
    slots: np.ndarray,
    values: np.ndarray,
    shape: tuple[int, int],
    width: int,
    inputs: Sequence[Any],
    cone: ConeProduct | None,
) -> AffineMatrix:
    places, entry = np.unique(rows.astype(np.int64) * shape[1] + columns, return_inverse=True)
    tensor = scipy.sparse.csr_array((values, (entry, slots)), (len(places), width))
    return AffineMatrix(
        Pattern.of(*np.divmod(places, shape[1]), shape, cone), Affine.of(tensor, inputs)
    )
