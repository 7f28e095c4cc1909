"""Functions restricted to symmetric matrices, or to Hermitian ones.

If the prox of f takes a symmetric matrix to a symmetric one, that is also the prox of f restricted
to them. Most entries do so once their parameters are shared evenly between mirror entries.
"""

import jax
import jax.numpy as jnp
import numpy as np
from chex import ArrayTree
from jax import Array

from .._tools.aliases import Data
from .._tools.arrays import array_module, epsilon, noise
from .._tools.faults import Check
from .._tools.matrices import is_square, symmetric_part
from .._tools.reductions import inf_norm
from .._tools.space import Space, holds_complex, ravel
from .._tools.tree import static
from ._base import Cone, Prox, Reduce, Zero
from ._complex import OfSpectrum
from ._entrywise import L1, ElasticNet, Entropy, Hinge, LogBarrier, SquaredL2
from ._norms import L2, L2Ball, LInf
from ._polyhedra import Box, Hyperplane, L1Ball, Simplex
from ._rules import PlusQuadratic, Scale
from ._spectral import MatrixBall, NegativeLogDet, Nuclear, Semidefinite

_LINEAR_IN_PARAMETERS = L1, SquaredL2, ElasticNet, Hinge, LogBarrier, Entropy
_BLIND_TO_TRANSPOSING = Zero, L2, LInf, L2Ball, L1Ball, Simplex, Nuclear, MatrixBall


class Symmetric(OfSpectrum, Cone):
    def _project(self, z: Array) -> Array:
        if z.ndim < 2 or z.shape[-1] != z.shape[-2]:
            raise ValueError(f"needs a square matrix, not shape {z.shape}")
        return symmetric_part(z)


def symmetric() -> Prox:
    """Symmetric matrices, or Hermitian ones. On a variable, it lets `phi` be convex only there."""
    return Symmetric()


def keeps_symmetric(entry: Prox) -> bool:
    """Whether the entry's domain holds only symmetric matrices."""
    if isinstance(entry, Scale | PlusQuadratic):
        return keeps_symmetric(entry.inner)
    return isinstance(entry, Symmetric | Semidefinite | NegativeLogDet)


def suits_symmetric(entry: Prox) -> bool:
    """Whether its prox is sure to keep a matrix symmetric, once it is `mirrored`."""
    if isinstance(entry, Scale | PlusQuadratic):
        return suits_symmetric(entry.inner)
    kinds = (*_LINEAR_IN_PARAMETERS, *_BLIND_TO_TRANSPOSING, Box, Hyperplane)
    return keeps_symmetric(entry) or (isinstance(entry, kinds) and not holds_complex(entry))


def mirrored(entry: Prox, shape: tuple[int, ...]) -> Prox:
    """The same function of symmetric matrices, with equal parameters for mirror entries."""

    def with_mirror(combine: str, parameter: Data) -> Data:
        if not np.ndim(parameter):
            return parameter
        xp = array_module(parameter)
        full = xp.broadcast_to(parameter, shape)
        return getattr(xp, combine)(full, full.swapaxes(-1, -2))

    def mean(parameter: Data) -> Data:
        return with_mirror("add", parameter) / 2 if np.ndim(parameter) else parameter

    if holds_complex(entry):
        return entry
    if isinstance(entry, _LINEAR_IN_PARAMETERS):
        return jax.tree.map(mean, entry)
    if isinstance(entry, Box):
        lower, upper = with_mirror("maximum", entry.lower), with_mirror("minimum", entry.upper)
        return entry._replace(lower=lower, upper=upper)
    if isinstance(entry, Hyperplane):
        return entry._replace(normal=mean(entry.normal))
    if isinstance(entry, PlusQuadratic):
        return entry._replace(inner=mirrored(entry.inner, shape), linear=mean(entry.linear))
    if isinstance(entry, Scale):
        return entry._replace(inner=mirrored(entry.inner, shape))
    return entry


class OnSymmetric(Prox):
    """`inner`, a real entry for `space.planar`, with some arrays of the space kept symmetric."""

    inner: Prox
    start_is_symmetric: Array | np.bool_
    space: Space = static()
    marked: frozenset[int] = static()

    shape = ()

    def _symmetrized(self, z: ArrayTree) -> ArrayTree:
        leaves = self.space.structure.flatten_up_to(z)
        for i in self.marked:
            if i in self.space.complex_leaves:
                hermitian = symmetric_part(jax.lax.complex(*leaves[i]))
                leaves[i] = jnp.stack([hermitian.real, hermitian.imag])
            else:
                leaves[i] = symmetric_part(leaves[i])
        return self.space.structure.unflatten(leaves)

    def _stayed_symmetric(self, z: ArrayTree, point: ArrayTree) -> Array:
        flat = ravel(point)
        defect = inf_norm(flat - ravel(self._symmetrized(point)))
        return defect <= epsilon(flat.dtype) ** 0.5 * inf_norm(flat, ravel(z))

    def _restricted(self, z: ArrayTree, point: ArrayTree) -> ArrayTree:
        """NaN if the prox left the symmetric matrices: no other answer would be right."""
        valid = self._stayed_symmetric(z, point)
        return jax.tree.map(lambda x: jnp.where(valid, x, jnp.nan), self._symmetrized(point))

    def prox(self, z: ArrayTree, step: ArrayTree) -> ArrayTree:
        return self._restricted(z, self.inner.prox(self._symmetrized(z), step))

    def scaled_prox(self, z: ArrayTree, steps: ArrayTree) -> ArrayTree:
        return self._restricted(z, self.inner.scaled_prox(self._symmetrized(z), steps))

    def tie(self, values: ArrayTree, reduce: Reduce) -> ArrayTree:
        leaves = self.space.structure.flatten_up_to(values)
        for i in self.marked:
            pairs = jnp.stack([leaves[i].ravel(), leaves[i].swapaxes(-1, -2).ravel()], axis=1)
            leaves[i] = jax.vmap(reduce)(pairs).reshape(leaves[i].shape)
        return self.inner.tie(self.space.structure.unflatten(leaves), reduce)

    def penalty(self, z: ArrayTree, subgradient: ArrayTree) -> Array:
        return self.inner.penalty(z, self._symmetrized(subgradient))

    @property
    def is_set(self) -> bool:
        return self.inner.is_set

    @property
    def domain(self) -> Prox | None:
        return None if self.inner.domain is None else self._replace(inner=self.inner.domain)

    def recession(self, direction: ArrayTree) -> ArrayTree:
        return self.inner.recession(self._symmetrized(direction))

    def support(self, y: ArrayTree) -> Array:
        return self.inner.support(self._symmetrized(y))

    def checks_on(self, z: ArrayTree) -> list[Check]:
        flat = ravel(z)
        probe = self._symmetrized(self.space.planar.unravel(noise(len(flat), flat.dtype)))
        point = self.inner.prox(probe, jnp.full((), 0.1, flat.dtype))
        return [
            *self.inner.checks_on(z),
            (_NOT_ALIKE, self._stayed_symmetric(probe, point)),
            (_BAD_START, self.start_is_symmetric),
        ]


_NOT_ALIKE = (
    "phi makes this matrix symmetric, but its prox treats mirror entries differently. Write the "
    "problem with madmm_jax.minimize, or apply this prox to a copy, with A=1 and B=-1"
)
_BAD_START = "phi makes this matrix symmetric, but its start is not"


def can_be_symmetric(space: Space) -> frozenset[int]:
    return frozenset(i for i, shape in enumerate(space.shapes) if is_square(shape))
