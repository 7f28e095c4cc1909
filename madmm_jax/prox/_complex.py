"""Entries of the catalogue for complex variables, as real entries on their planes.

A function of the moduli alone keeps each phase, and applies its real prox to the moduli. A function
of the spectrum of Z = X + iY acts on [[X, -Y], [Y, X]], which has each of Z's values twice.
"""

import jax
import jax.numpy as jnp
from chex import ArrayTree
from jax import Array

from .._tools.aliases import FunctionLike
from .._tools.faults import Check
from .._tools.matrices import embedded
from .._tools.space import Space
from .._tools.tree import static
from ._base import KeepsSets, Prox, Reduce


class RealForm(KeepsSets):
    """An entry that stands for `inner` on a complex variable."""

    space: Space = static()

    shape = ()

    def checks(self) -> list[Check]:
        return self.inner.checks()


class OnModuli(RealForm):
    def _each(self, on_planes: FunctionLike, on_real: FunctionLike, *trees: ArrayTree) -> ArrayTree:
        """Apply one function to the complex arrays of the trees, and another to the real ones."""
        leaves = zip(*map(self.space.structure.flatten_up_to, trees), strict=True)
        return self.space.structure.unflatten(
            (on_planes if i in self.space.complex_leaves else on_real)(*arrays)
            for i, arrays in enumerate(leaves)
        )

    def _moduli(self, z: ArrayTree) -> ArrayTree:
        return self._each(_modulus, lambda x: x, z)

    def _with_moduli(self, z: ArrayTree, change: FunctionLike) -> ArrayTree:
        old = self._moduli(z)
        return self._each(lambda x, r, s: x * (s / r)[None], lambda x, r, s: s, z, old, change(old))

    def prox(self, z: ArrayTree, step: ArrayTree) -> ArrayTree:
        return self._with_moduli(z, lambda moduli: self.inner.prox(moduli, step))

    def tie(self, values: ArrayTree, reduce: Reduce) -> ArrayTree:
        def joint(pairs: Array) -> Array:
            return jax.vmap(reduce, 1)(pairs.reshape(2, -1)).reshape(pairs.shape[1:])

        tied = self.inner.tie(self._each(joint, lambda x: x, values), reduce)
        return self._each(lambda x: jnp.stack([x, x]), lambda x: x, tied)

    def scaled_prox(self, z: ArrayTree, steps: ArrayTree) -> ArrayTree:
        own = self._each(lambda x: x[0], lambda x: x, steps)
        return self._with_moduli(z, lambda moduli: self.inner.scaled_prox(moduli, own))

    def penalty(self, z: ArrayTree, subgradient: ArrayTree) -> Array:
        return self.inner.penalty(self._moduli(z), self._moduli(subgradient))

    def recession(self, direction: ArrayTree) -> ArrayTree:
        return self._with_moduli(direction, self.inner.recession)

    def support(self, y: ArrayTree) -> Array:
        return self.inner.support(self._moduli(y))


def _modulus(planes: Array) -> Array:
    """At zero a tiny number instead, at which a prox shows its slope and the phase is defined."""
    square = planes[0] ** 2 + planes[1] ** 2
    tiny = float(jnp.finfo(planes.dtype).tiny) ** 0.8
    return jnp.sqrt(jnp.where(square < tiny, tiny, square))


class OnEmbedding(RealForm):
    """`inner` acts on the real matrix of twice the order, on which it has twice the value."""

    def _prox(self, z: Array, step: Array) -> Array:
        return _planes(self.inner.prox(_embedded(z), step))

    def _penalty(self, z: Array) -> Array:
        return self.inner._penalty(_embedded(z)) / 2

    def _recession(self, direction: Array) -> Array:
        return _planes(self.inner.recession(_embedded(direction)))

    def _support(self, y: Array) -> Array:
        return self.inner.support(_embedded(y)) / 2


def _embedded(planes: Array) -> Array:
    if planes.ndim != 3:
        raise ValueError(f"needs a matrix, not shape {planes.shape[1:]}")
    return embedded(*planes)


def _planes(matrix: Array) -> Array:
    (X, minus_Y), (Y, X_again) = (jnp.split(half, 2, axis=1) for half in jnp.split(matrix, 2))
    return jnp.stack([X + X_again, Y - minus_Y]) / 2


class OfModuli(Prox):
    """An entry that depends only on the moduli of the variable's entries."""

    def _on_complex(self, space: Space, name: str) -> Prox:
        return OnModuli(self, space)


class OfSpectrum(Prox):
    """An entry that depends only on a matrix's eigenvalues or singular values."""

    def _on_complex(self, space: Space, name: str) -> Prox:
        return OnEmbedding(self, space) if space.is_array else super()._on_complex(space, name)
