"""Names for the types that recur: what users may pass, and how it is stored."""

from collections.abc import Callable, Sequence
from typing import Protocol, TypeAlias

import numpy as np
from chex import ArrayTree
from jax import Array
from jax.typing import ArrayLike


class SparseMatrix(Protocol):
    """One of SciPy's or of JAX's."""

    @property
    def shape(self) -> tuple[int, ...]: ...


FunctionLike: TypeAlias = Callable[..., ArrayTree]
"""An entry of the catalogue, or a plain JAX function."""
MatrixLike: TypeAlias = ArrayLike | Sequence[ArrayTree] | SparseMatrix | FunctionLike | None
"""A dense or sparse matrix, a scalar, an operator or a linear function."""

VectorLike: TypeAlias = ArrayLike | Sequence[float] | None
"""An array, a list of numbers, or a scalar for all entries."""

Data: TypeAlias = Array | float
"""A parameter as it is stored. A Python scalar stays one, and NumPy data stay on the host."""

Indices: TypeAlias = Array | np.ndarray
"""An array of integers or booleans, on the host unless it is traced."""

Marks: TypeAlias = ArrayTree
"""A pytree of booleans: for each leaf of another, whether it has a batch's axis."""
