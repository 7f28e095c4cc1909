"""`-log det M`, which has the gradient `-M⁻¹` and the Hessian `V ↦ M⁻¹ V M⁻¹`."""

import jax.numpy as jnp
import numpy as np
from chex import ArrayTree
from jax import Array
from jax.typing import DTypeLike

from .._tools.aliases import MatrixLike
from .._tools.arrays import as_data, diagonal_of
from .._tools.faults import Check, finite
from .._tools.matrices import definite_inverse, embedded, log_det, symmetric_part
from .._tools.planes import flat_planes
from .._tools.space import Space
from .._tools.tree import static
from ..operators._base import Operator, SelfAdjoint
from ._base import Blocks, Hessian, Term, joined
from ._calculus import compose


class _Congruence(SelfAdjoint):
    """`V ↦ W V W` on the symmetric part of V."""

    W: Array

    @property
    def shape(self) -> tuple[int, int]:
        return self.W.size, self.W.size

    def mv(self, x: Array) -> Array:
        return (self.W @ symmetric_part(x.reshape(self.W.shape)) @ self.W).ravel()

    def diagonal(self, dtype: DTypeLike) -> Array:
        own = diagonal_of(self.W)
        return (jnp.outer(own, own) + self.W**2).ravel() / 2


class LogDetLoss(Term):
    offset: ArrayTree
    space: Space = static(default=Space.array())

    origins = frozenset(["sampled"])

    def space_of(self, block: str) -> Space | None:
        return Space.of(self.offset) if block == "w" and np.ndim(self.offset) else None

    def bind(self, blocks: Blocks, dtype: DTypeLike) -> Term:
        space = joined(blocks)
        order = round(space.entries**0.5)
        matrix = Space.array(order, order)
        if space.as_real not in (matrix, Space.array(order**2)):
            raise ValueError(f"neg_log_det in phi needs a square matrix, not shape {space}")
        if np.shape(self.offset) not in ((), (order, order)):
            raise ValueError(
                f"offset in phi has shape {np.shape(self.offset)}, not {(order, order)}"
            )
        matrix = matrix.as_complex if space.is_complex else matrix
        return LogDetLoss(flat_planes(self.offset, matrix, "offset in phi"), matrix)

    def _matrix(self, w: Array) -> Array:
        offset = jnp.ravel(self.offset) if np.ndim(self.offset) else self.offset
        matrix = symmetric_part(self.space.unravel(w + offset))
        return embedded(matrix.real, matrix.imag) if self.space.is_complex else matrix

    def value(self, w: Array) -> Array:
        return -log_det(self._matrix(w)) / (2 if self.space.is_complex else 1)

    def hessian(self, w: Array) -> Operator:
        return (
            Hessian(self, w)
            if self.space.is_complex
            else _Congruence(definite_inverse(self._matrix(w)))
        )

    def checks(self, dtype: DTypeLike) -> list[Check]:
        return [finite(self.offset, "offset")]


def neg_log_det(X: MatrixLike = None, offset: ArrayTree = 0.0) -> Term:
    """`-log(det(M))` for the symmetric part M of `X(w) + offset`, where that is positive definite.

    Start inside this domain, or use `prox.neg_log_det`, which takes any start.

    Args:
        X: a linear map whose value is a square matrix, real or complex; None for the identity.
        offset: a matrix to add.
    """
    term = LogDetLoss(as_data(offset, "offset", allow_complex=True))
    return term if X is None else compose(term, X)
