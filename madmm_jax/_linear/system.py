"""The linear system, and what every solver of it offers.

    matrix x + rowsᵀ multiplier = a
    multiplier = weights (rows x - b)

`matrix` and `weights` are semidefinite. Eliminating `multiplier` leaves the reduced matrix,
`matrix + rowsᵀ weights rows`, which must be definite. A solver that does not form it keeps the
digits of `multiplier` however large the weights are.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._tools.tree import Tree, static
from ..operators._algebra import add
from ..operators._base import Operator, ZeroMap
from ..operators._products import sandwich


class System(Tree):
    matrix: Operator
    rows: Operator
    weights: Operator
    dtype: np.dtype = static()
    gram: Operator | None = None
    """`rowsᵀ weights rows`, if it is already at hand."""

    @staticmethod
    def without_rows(matrix: Operator, dtype: np.dtype) -> "System":
        return System(matrix, ZeroMap((0, matrix.shape[0])), ZeroMap((0, 0)), dtype)

    @property
    def size(self) -> int:
        return self.matrix.shape[0]

    @property
    def reduced(self) -> Operator:
        return add(self.matrix, self.gram or sandwich(self.rows, self.weights))

    def reduced_side(self, a: Array, b: Array | None) -> Array:
        """The right-hand side that goes with the reduced matrix."""
        return a if b is None else a + self.rows.rmv(self.weights.mv(b))

    def multiplier(self, x: Array, b: Array | None) -> Array:
        image = self.rows.mv(x)
        return self.weights.mv(image if b is None else image - b)


class Answer(NamedTuple):
    x: Array
    multiplier: Array
    steps: Array | int = 0
    """The iterations that it took; none for a factorization."""


Solve = Callable[[Array, Array | None], Answer]
"""From a and b to the answer, which is NaN if the solver broke down. None stands for b = 0."""


class LinearSolver(Tree):
    """To add one, subclass this in a file of its own and list it in `choose`."""

    name = ""  # as `verbose` prints it
    is_dense = False  # it writes the reduced matrix out
    is_iterative = False  # it never factors
    may_iterate = False  # `is_direct` can be false

    @property
    def is_sparse(self) -> bool:
        """Whether it factors on the host, where the pattern allows."""
        return self.may_iterate and not self.is_iterative

    def with_fallback(self, fallback: "LinearSolver | None") -> "LinearSolver":
        """With another solver for the systems that it cannot factor. None leaves those NaN."""
        return self

    def suits(self, system: System) -> bool:
        """Whether it should take a system of these shapes and kinds of operator."""
        raise NotImplementedError

    def factor(self, system: System) -> Solve:
        """Do the work that does not depend on the right-hand side."""
        raise NotImplementedError

    def is_direct(self, system: System) -> Array:
        """Whether it factors this system, and so solves it whatever its condition."""
        return jnp.array(not self.is_iterative)

    def multiplications(self, system: System) -> float | None:
        """Roughly what `factor` costs; None if shapes do not tell."""
        return None
