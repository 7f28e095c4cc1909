"""Names for what users may pass."""

from collections.abc import Callable, Sequence
from typing import Protocol, TypeAlias

from chex import ArrayTree
from jax.typing import ArrayLike


class SparseMatrix(Protocol):
    """One of SciPy's or of JAX's."""

    @property
    def shape(self) -> tuple[int, ...]: ...


FunctionLike: TypeAlias = Callable[..., ArrayTree]
"""An entry of the catalogue, or a plain JAX function."""
MatrixLike: TypeAlias = ArrayLike | Sequence[ArrayTree] | SparseMatrix | FunctionLike | None
"""A dense or sparse matrix, a scalar, an operator or a linear function."""
