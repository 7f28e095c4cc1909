"""CVXPY's tensors, which take parameters to a cone program's data, as JAX functions."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy.sparse
from cvxpy.reductions.dcp2cone.cone_matrix_stuffing import ParamConeProg
from jax import Array

from .._api.cones import Pattern, cone_problem
from .._formats.standard import INFINITE, Matrix
from .._model.problem import Problem
from .._tools.tree import Tree
from ..operators._base import Operator
from ..operators._sparse import Sparse
from ..prox._cone_product import ConeProduct
from ._domains import bounds_in


class AffineVector(Tree):
    """An affine function of some vectors, which reads only those that it depends on.

    So under `vmap` a matrix that no batched parameter enters stays one matrix, factored once.
    """

    constant: np.ndarray
    terms: tuple[Operator | None, ...]

    @staticmethod
    def of(tensor: Any, inputs: Sequence[Matrix]) -> "AffineVector":
        """`tensor @ (Σ inputs[i] @ vectors[i])`, with the tensor's last column as the constant."""
        terms = []
        for selection in inputs:
            term = scipy.sparse.coo_array(tensor @ selection)
            terms.append(Sparse.of(term.data, term.row, term.col, term.shape) if term.nnz else None)
        return AffineVector(tensor[:, [-1]].toarray().ravel(), tuple(terms))

    def __call__(self, vectors: Sequence[Array]) -> Array:
        pairs = zip(self.terms, vectors, strict=True)
        products = (term.mv(vector) for term, vector in pairs if term is not None)
        return sum(products, jnp.asarray(self.constant))


class _Coefficients(NamedTuple):
    """Each adds `value` times entry `slot` of CVXPY's vector of parameters to a matrix's entry.

    That vector's last entry is the constant 1.
    """

    rows: np.ndarray
    columns: np.ndarray
    slots: np.ndarray
    values: np.ndarray

    @staticmethod
    def of(tensor: Any, height: int) -> "_Coefficients":
        """The tensor has a row for each entry of the matrix, counted down its columns."""
        entries = scipy.sparse.coo_array((0, 1) if tensor is None else tensor)
        columns, rows = np.divmod(entries.row.astype(np.int64), max(height, 1))
        return _Coefficients(rows, columns, entries.col, entries.data).where(entries.data != 0)

    def where(self, kept: np.ndarray) -> "_Coefficients":
        return _Coefficients(*(vector[kept] for vector in self))


class AffineMatrix(Tree):
    pattern: Pattern
    values: AffineVector

    @staticmethod
    def of(
        coefficients: _Coefficients,
        shape: tuple[int, int],
        slot_count: int,
        inputs: Sequence[Matrix],
        cone: ConeProduct | None = None,
    ) -> "AffineMatrix":
        rows, columns, slots, values = coefficients
        places, entry = np.unique(rows.astype(np.int64) * shape[1] + columns, return_inverse=True)
        tensor = scipy.sparse.csr_array((values, (entry, slots)), (len(places), slot_count))
        pattern = Pattern.of(places // shape[1], places % shape[1], shape, cone)
        return AffineMatrix(pattern, AffineVector.of(tensor, inputs))

    def __call__(self, vectors: Sequence[Array]) -> Operator:
        return self.pattern.filled(self.values(vectors))


class ProgramMap(Tree):
    """From the parameters, as vectors, to the problem."""

    P: AffineMatrix | None
    q: AffineVector
    offset: AffineVector
    A: AffineMatrix
    b: AffineVector
    cone: ConeProduct

    @staticmethod
    def of(
        program: ParamConeProg, cone: ConeProduct, order: np.ndarray, inputs: Sequence[Matrix]
    ) -> "ProgramMap":
        """`program` is CVXPY's, in which `[-A, b] @ (x, 1)` lies in the cone.

        `order` gives the place of each of its rows in `cone`.
        """
        size, height = program.x.size, len(order)
        objective = scipy.sparse.csr_array(program.q)
        slot_count = objective.shape[1]
        both = _without_absent_rows(_Coefficients.of(program.A, height), program)
        both = both._replace(rows=order[both.rows])
        A = both._replace(values=-both.values).where(both.columns < size)
        b = both.where(both.columns == size)
        b_tensor = scipy.sparse.csr_array((b.values, (b.rows, b.slots)), (height, slot_count))
        P = None
        if program.P is not None:
            P = AffineMatrix.of(_Coefficients.of(program.P, size), (size, size), slot_count, inputs)
        return ProgramMap(
            P=P,
            q=AffineVector.of(objective[:size], inputs),
            offset=AffineVector.of(objective[size:], inputs),
            A=AffineMatrix.of(A, (height, size), slot_count, inputs, cone),
            b=AffineVector.of(b_tensor, inputs),
            cone=cone,
        )

    def problem(self, vectors: Sequence[Array], valid: Array) -> Problem:
        """Unless `valid`, the problem has a NaN, which the solve reports as invalid input."""
        q = self.q(vectors)
        P = None if self.P is None else self.P(vectors)
        q = q + jnp.where(valid, 0, jnp.nan).astype(q.dtype)
        return cone_problem(P, q, self.A(vectors), self.b(vectors), self.cone)


def constant_bounds(program: ParamConeProg, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The bounds on x among those of CVXPY's `rows` that no parameter enters."""
    size, height = program.x.size, program.constr_size
    both = _Coefficients.of(program.A, height)
    rows = np.setdiff1d(rows, both.rows[both.slots != program.total_param_size])
    matrix = scipy.sparse.csr_array((both.values, (both.rows, both.columns)), (height, size + 1))
    return bounds_in(-matrix[rows][:, :size], matrix[rows][:, [size]].toarray().ravel())


def _without_absent_rows(both: _Coefficients, program: ParamConeProg) -> _Coefficients:
    """An inequality whose limit is a constant infinity becomes 0 <= 1."""
    dims = program.cone_dims
    inequality = (both.rows >= dims.zero) & (both.rows < dims.zero + dims.nonneg)
    constant = (both.columns == program.x.size) & (both.slots == program.total_param_size)
    infinite = inequality & constant & (both.values > INFINITE)
    kept = infinite | ~np.isin(both.rows, both.rows[infinite])
    return both._replace(values=np.where(infinite, 1, both.values)).where(kept)
