"""Quadratic terms, and the squared distance to a set."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from .._tools.aliases import Data, FunctionLike, MatrixLike
from .._tools.arrays import as_data, as_scalar, norm, ratio
from .._tools.faults import Check, finite, nonnegative, raise_visible
from .._tools.planes import complex_on_real, flat_planes
from .._tools.space import Space, holds_complex, ravel
from .._tools.tree import static
from ..operators import _convert
from ..operators._algebra import add
from ..operators._base import Operator
from ..operators._matrices import Dense, Diagonal
from ..operators._products import gram, self_adjoint_part
from ..prox import _custom
from ..prox._base import Prox
from ..prox._norms import L2Ball
from ._base import Blocks, Bounds, Hessian, Term, joined, zero_square
from ._losses import flat


class Quadratic(Term):
    Q: Any
    g: Data
    names: tuple[str, str] = static(default=("Q", "g"))
    split: int = static(default=0)
    """The size of the first block."""

    is_quadratic = True

    def space_of(self, block: str) -> Space | None:
        if block != "w":
            return None
        if np.ndim(self.g):
            return Space.of(self.g)
        return self.Q.source if isinstance(self.Q, Operator) else None

    def bind(self, blocks: Blocks, dtype: DTypeLike) -> Term:
        space = joined(blocks)
        Q = zero_square(space.size)
        if holds_complex(self.Q) and not space.is_complex:
            raise TypeError(complex_on_real(f"{self.names[0]} in phi"))
        if self.Q is not None:
            Q = _convert.bind(self.Q, space, dtype, f"{self.names[0]} in phi")
        if np.ndim(self.g) and np.size(self.g) != space.entries:
            raise ValueError(
                f"{self.names[1]} in phi has {np.size(self.g)} entries, "
                f"but its variable {space.entries}"
            )
        g = flat_planes(self.g, space, f"{self.names[1]} in phi")
        return self._replace(Q=Q, g=g, split=blocks[0].size)

    def ready(self, dtype: DTypeLike) -> Term:
        Q = self_adjoint_part(_convert.written_out(self.Q, dtype), self.split)
        return self._replace(Q=Q, g=flat(self.g))

    def value(self, w: Array) -> Array:
        return jnp.vdot(w, self.Q.mv(w) / 2 + flat(self.g))

    def gradient(self, w: Array) -> Array:
        return self.Q.mv(w) + self.g

    def bounds(self, w: Array, split: int) -> Bounds:
        return Bounds(self.Q, zero_square(len(w)))

    def checks(self, dtype: DTypeLike) -> list[Check]:
        return [*_convert.checks(self.Q, dtype, self.names[0]), finite(self.g, self.names[1])]

    def unproven(self, w: Array) -> list[Operator]:
        return [self.Q]


class SquaredDistance(Term):
    K: Prox
    rho: Data
    space: Space | None = static(default=None)

    def space_of(self, block: str) -> Space | None:
        return Space.array(*self.K.shape) if block == "w" and self.K.shape else None

    def bind(self, blocks: Blocks, dtype: DTypeLike) -> Term:
        space = joined(blocks)
        return SquaredDistance(_custom.bind(self.K, space, dtype, "K"), self.rho, space.planar)

    def _excess(self, w: Array) -> Array:
        assert self.space is not None
        return w - ravel(self.K.prox(self.space.unravel(w), jnp.ones((), w.dtype)))

    def value(self, w: Array) -> Array:
        return self.rho * jnp.sum(self._excess(w) ** 2) / 2

    def gradient(self, w: Array) -> Array:
        return self.rho * self._excess(w)

    def hessian(self, w: Array) -> Operator:
        if isinstance(self.K, L2Ball):  # a multiple of the identity, and one of w wᵀ
            length = norm(w)
            outside = jnp.where(length > self.K.radius, self.rho, 0)
            kept = ratio(self.K.radius, length)
            radial = gram(Dense(ratio(w, length)[None]), outside * kept)
            return add(Diagonal.of(outside * (1 - kept), len(w)), radial)
        if not self.K.separable:
            return Hessian(self, w)
        return Diagonal.of(jax.jvp(self.gradient, (w,), (jnp.ones_like(w),))[1], len(w))

    def bounds(self, w: Array, split: int) -> Bounds:
        coupled = split < len(w) and not self.K.separable
        return Bounds(zero_square(len(w)), Diagonal.of(self.rho, len(w)), 0.5 if coupled else 0.0)

    def checks(self, dtype: DTypeLike) -> list[Check]:
        assert self.space is not None
        zero = self.space.unravel(jnp.zeros(self.space.size, dtype))
        return [*_custom.checks(self.K, zero, "K"), nonnegative(self.rho, "rho")]


def quadratic(Q: MatrixLike, g: ArrayLike | None = None) -> Term:
    """`wᵀQw / 2 + gᵀw`. Only the symmetric part of Q counts; it must be positive semidefinite.

    Q is a matrix, a vector (its diagonal), a scalar, an operator, or None for a linear term.

    Args:
        Q: the Hessian; for a complex variable it may be Hermitian.
        g: the linear term, with one number for each entry of w.
    """
    g = 0.0 if g is None else as_data(g, "g", allow_complex=True)
    return Quadratic(_convert.describe_square(Q, "Q"), g)


def squared_distance(K: FunctionLike, rho: ArrayLike = 1.0) -> Term:
    """`rho / 2` times the squared distance from w to K, a set of `madmm_jax.prox`.

    Args:
        K: a set of `madmm_jax.prox`, or a projection `(z, step) -> point`.
        rho: a scalar, not negative.
    """
    rho = as_scalar(rho, "rho")
    raise_visible([nonnegative(rho, "rho")])
    return SquaredDistance(_custom.as_set(K), rho)
