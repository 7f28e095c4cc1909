"""Linear functions whose operations show how to get their matrices."""

from jax import Array
from jax.typing import DTypeLike

from .._tracing.closure import Closure
from ._base import Entries, Operator, Wrapper
from ._matrices import Function
from ._probing import Probes, probes_for


class MatrixFunction(Function):
    """One whose dense matrices can be read from its operations."""


class SlowFunction(Function):
    """One that is worth writing out, as a rollout by `scan` is."""


class SparseFunction(Function):
    """A function, with what it takes to find its entries."""

    probes: Probes

    @staticmethod
    def of(operator: Function, dtype: DTypeLike) -> Function:
        """The operator itself, if it is not sparse."""

        def product(function: Closure, x: Array) -> Array:
            return operator._replace(function=function).mv(x)

        probes = probes_for(operator.function, product, operator.shape[1], dtype)
        return operator if probes is None else SparseFunction(**vars(operator), probes=probes)

    def with_entries(self, dtype: DTypeLike) -> Operator:
        function = Function(self.function, self.domain, self.codomain)
        matrix = self.probes.matrix(function, dtype)
        return matrix if matrix.is_diagonal else WithEntries(matrix, function)


class WithEntries(Wrapper):
    """Products come from the function, which XLA fuses, and all else from the matrix `inner`."""

    function: Function

    @property
    def shape(self) -> tuple[int, int]:
        return self.inner.shape

    def mv(self, x: Array) -> Array:
        return self.function.mv(x)

    def rmv(self, y: Array) -> Array:
        return self.function.rmv(y)

    def entries(self) -> Entries:
        return self.inner.entries()

    def diagonal(self, dtype: DTypeLike) -> Array:
        return self.inner.diagonal(dtype)

    def squared(self, dtype: DTypeLike) -> Operator:
        return self.inner.squared(dtype)
