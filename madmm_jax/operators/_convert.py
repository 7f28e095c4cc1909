"""From what users write as a linear map to an `Operator`."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax.typing import DTypeLike

from .._tools.aliases import MatrixLike, SparseMatrix
from .._tools.arrays import as_data, epsilon, noise
from .._tools.faults import Check
from .._tools.reductions import inf_norm
from .._tools.space import Space
from .._tools.tree import all_finite, as_pytree, map_nodes, nodes_of
from .._tracing.affine import is_homogeneous
from .._tracing.degree import degree
from .._tracing.lifting import close
from .._tracing.work import work
from . import _complex
from ._algebra import Stack
from ._base import Described, Operator, ZeroMap
from ._functions import MatrixFunction, SlowFunction, SparseFunction
from ._matrices import Dense, Diagonal, Function
from ._reading import matrices_of, shows_matrices, sparse_matrix_in
from ._sparse import Sparse

_WRITE_OUT_LIMIT = 250_000  # entries; a smaller function is faster as a matrix (CPU)
_NARROW = 2_000  # columns; with more, even a few rows are worth a search for their pattern (CPU)
_READ_FROM = 10_000  # entries; a smaller one is written out in no time
_MOST_WRITTEN = 4_000_000  # entries, of a slow function; writing out takes a product for each row
_WORK_OF_AN_ENTRY = 0.1  # nanoseconds; a third of a product's, since entries save steps too (CPU)
_FEW_ROWS = 4  # so is one with so few results, however long its argument


def is_sparse_matrix(value: object) -> bool:
    return scipy.sparse.issparse(value) or hasattr(value, "nse")


def describe(value: Any, name: str) -> Any:
    """An `Operator`; or a scalar or a function, which `bind` completes once shapes are known."""
    if isinstance(value, Operator):
        return value
    if is_sparse_matrix(value):
        return _from_sparse(value, name)
    if callable(value):
        return as_pytree(value)
    value = as_data(value, name, allow_complex=True)
    if np.ndim(value) > 2:
        raise ValueError(f"{name} must be a matrix, but has shape {value.shape}")
    if np.ndim(value) == 0:
        return value
    return Dense(value if value.ndim == 2 else value[None])


def describe_square(value: Any, name: str) -> Any:
    """Like `describe`, but a vector is a diagonal."""
    if value is None:
        return None
    if not callable(value) and not is_sparse_matrix(value):
        value = as_data(value, name, allow_complex=True)
        if np.ndim(value) == 1:
            return Diagonal.of(value, len(value))
    described = describe(value, name)
    if isinstance(described, Operator) and described.shape[0] != described.shape[1]:
        raise ValueError(f"{name} must be square, but has shape {described.shape}")
    return described


def bind(described: Described, space: Space, dtype: Any, name: str) -> Operator:
    """The operator on a variable of this space."""
    if _complex.is_needed(described, space):
        return _complex.real_form(described, space, dtype, name)
    if isinstance(described, Operator):
        if described.shape[1] != space.size:
            raise ValueError(
                f"{name} has {described.shape[1]} columns, but its variable has {space.size} "
                f"entries (shape {space})"
            )
        return described if 0 not in described.shape else ZeroMap(described.shape)
    if not callable(described):
        return Diagonal(described, space)
    try:
        function, image = close(described, space.abstract(dtype))
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} fails on a variable of shape {space}: {error}") from error
    return with_structure(Function(function, space, Space.of(image)), dtype)


def with_structure(operator: Function, dtype: DTypeLike) -> Operator:
    """With what its operations show of its matrix."""
    if not _is_small(operator) and (held := sparse_matrix_in(operator)) is not None:
        return held
    matrix, (rows, columns) = as_matrix(operator, dtype), operator.shape
    is_dense = _is_small(operator) and (columns <= _NARROW or rows <= _FEW_ROWS)
    return matrix or (operator if is_dense else SparseFunction.of(operator, dtype))


def as_matrix(operator: Function, dtype: DTypeLike) -> Function | None:
    """If it holds a dense matrix, or takes longer than one would."""
    rows, columns = operator.shape
    if rows * columns <= _READ_FROM or rows <= _FEW_ROWS:
        return None
    if shows_matrices(operator.function, operator.source, dtype):
        return MatrixFunction(**vars(operator))
    is_slow = work(operator.function.program.jaxpr) >= _WORK_OF_AN_ENTRY * rows * columns
    return SlowFunction(**vars(operator)) if is_slow and rows * columns <= _MOST_WRITTEN else None


def _is_small(operator: Operator) -> bool:
    rows, columns = operator.shape
    return rows * columns <= _WRITE_OUT_LIMIT or rows <= _FEW_ROWS


def written_out(operator: Operator, dtype: DTypeLike) -> Operator:
    """The operator made ready for many products, with its small or sparse functions as matrices."""

    def write(node: Function) -> Operator:
        if isinstance(node, SparseFunction):
            return node.with_entries(dtype)
        own = (
            matrices_of(node.function, node.source, dtype)
            if isinstance(node, MatrixFunction)
            else node
        )
        is_cheap = _is_small(node) or isinstance(node, SlowFunction)
        return Dense(own.dense(dtype)) if is_cheap and own.stored is None else own

    return map_nodes(write, operator, Function).ready()


def checks(operator: Operator, dtype: DTypeLike, name: str) -> list[Check]:
    data = map_nodes(lambda _: None, operator, Function)
    linear = f"{name} must be linear and finite; a constant term belongs in c"
    return [(f"{name} must be finite", all_finite(data))] + [
        (linear, _is_linear(function, dtype)) for function in nodes_of(operator, Function)
    ]


def _is_linear(function: Function, dtype: DTypeLike) -> jax.Array:
    first, second = noise(2 * function.shape[1], dtype).reshape(2, -1)
    mixture = 100 * first - 3 * second
    if degree(function.function) <= 1 and is_homogeneous(function.function):
        # Its values may be mere rounding, as those of a sum of centred data are.
        return all_finite(function.mv(mixture))
    a, b, mixed = jax.lax.map(function.mv, jnp.stack([first, second, mixture]))
    return inf_norm(mixed - 100 * a + 3 * b) <= 1e4 * epsilon(dtype) * inf_norm(mixed, a, b)


def _from_sparse(matrix: Any, name: str) -> Sparse:
    if matrix.ndim != 2:
        raise ValueError(f"{name} must be a matrix, but has shape {matrix.shape}")
    if scipy.sparse.issparse(matrix):
        matrix = matrix.tocoo()
        values = as_data(matrix.data, name, allow_complex=True)
        return Sparse.of(values, matrix.row, matrix.col, matrix.shape)
    if hasattr(matrix, "to_bcoo"):
        with jax.ensure_compile_time_eval():
            matrix = matrix.to_bcoo()
    if matrix.n_batch or matrix.n_dense:
        raise ValueError(f"{name} must have no batch or dense dimensions")
    values = as_data(matrix.data, name, allow_complex=True)
    return Sparse.of_padded(values, matrix.indices, matrix.shape)


def sparse(matrix: SparseMatrix) -> Operator:
    """A SciPy or JAX sparse matrix as a pytree, arranged once for fast products.

    Args:
        matrix: a SciPy sparse matrix or array, or a JAX `BCOO` or `BCSR`.
    """
    if not is_sparse_matrix(matrix):
        raise TypeError(f"matrix must be a SciPy or JAX sparse matrix, not {type(matrix).__name__}")
    return _from_sparse(matrix, "matrix")


def stack(*operators: MatrixLike) -> Operator:
    """The map `x -> (first(x), second(x), ...)`. A scalar stands for a multiple of the identity.

    Args:
        *operators: matrices, operators or scalars, of which at least one is no scalar.
    """
    blocks = [describe(block, "each operator of stack") for block in operators]
    shaped = [block for block in blocks if isinstance(block, Operator)]
    if not shaped or any(callable(b) and not isinstance(b, Operator) for b in blocks):
        raise TypeError("stack needs matrices, operators or scalars, and one that is no scalar")
    domain = max((block.source for block in shaped), key=lambda space: len(space.shapes[0]))
    return Stack.of([bind(block, domain, None, "an operator of stack") for block in blocks], domain)
