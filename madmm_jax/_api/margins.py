"""How far a symmetric operator is from losing definiteness, for `certify`."""

from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from .._geometry.spectrum import tridiagonalize
from .._tools.arrays import epsilon, noise
from .._tools.kept import kept_jit
from ..operators._base import Operator

DENSE_LIMIT = 1_500  # variables; `certify` takes dozens of eigendecompositions
_LANCZOS_STEPS = 300  # the least eigenvalue converges slowly, and this is no inner loop


class LeastEigenvalue(NamedTuple):
    """The least eigenvalue lies between these two. Lanczos can only estimate the first."""

    below: float
    above: float

    def at_least(self, other: "LeastEigenvalue") -> "LeastEigenvalue":
        """Use that the operator is no smaller than another."""
        return LeastEigenvalue(max(self.below, other.below), max(self.above, other.below))


class RelativeSpectrum(NamedTuple):
    """Eigenvalues are relative to a diagonal, so that the variables' units do not matter."""

    diagonal: Array
    dense: bool

    @property
    def rounding(self) -> float:
        return (20 + 2 * len(self.diagonal) ** 0.5) * epsilon(self.diagonal.dtype)

    def part(self, span: range) -> "RelativeSpectrum":
        return RelativeSpectrum(self.diagonal[span.start : span.stop], self.dense)

    def _matrix(self, operator: Operator) -> np.ndarray:
        scale = np.asarray(self.diagonal, float) ** -0.5
        matrix = np.asarray(operator.dense(self.diagonal.dtype), float) * np.outer(scale, scale)
        return (matrix + matrix.T) / 2

    def least(self, operator: Operator) -> LeastEigenvalue:
        if not len(self.diagonal):
            return LeastEigenvalue(np.inf, np.inf)
        if self.dense:
            value = float(np.linalg.eigvalsh(self._matrix(operator))[0])
            return LeastEigenvalue(value, value)
        matrix = np.asarray(_lanczos(operator, self.diagonal), float)
        steps = min([*np.flatnonzero(np.diag(matrix, 1) == 0) + 1, len(matrix) - 1])
        values, vectors = np.linalg.eigh(matrix[:steps, :steps])
        error = abs(matrix[steps - 1, steps] * vectors[-1, 0])
        return LeastEigenvalue(float(values[0] - error), float(values[0]))

    def one_sidedness(self, operator: Operator, split: int) -> float:
        """Positive if the null space lies in one block, so that a Schur complement is definite."""
        matrix, first, second = self._matrix(operator), slice(split), slice(split, None)

        def complement(kept: slice, removed: slice) -> float:
            values, vectors = np.linalg.eigh(matrix[removed, removed])
            keep = values > self.rounding
            coupling = matrix[kept, removed] @ vectors[:, keep]
            rest = matrix[kept, kept] - (coupling / values[keep]) @ coupling.T
            return float(np.linalg.eigvalsh(rest).min(initial=np.inf))

        return max(complement(first, second), complement(second, first))


@kept_jit
def _lanczos(operator: Operator, diagonal: Array) -> Array:
    scale, start = jax.lax.rsqrt(diagonal), noise(len(diagonal), diagonal.dtype, seed=2)
    return tridiagonalize(lambda x: scale * operator.mv(scale * x), start, _LANCZOS_STEPS)
