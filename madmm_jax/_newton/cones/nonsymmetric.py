"""Cones in three dimensions that are not their own duals, as the interior steps see them.

The scaling and the corrector are those of J. Dahl and E. D. Andersen, "A primal-dual interior-point
algorithm for nonsymmetric exponential-cone optimization" (2022). For a barrier F, the shadows are
`z̃ = -F'(s)` and the s̃ with `-F'(s̃) = z`. With `μ = <s, z> / 3`, `δs = s - μ s̃`, `δz = z - μ z̃`,

    RᵀR = z zᵀ / <s, z> + δz δzᵀ / <δs, δz> + μ a aᵀ

maps s to z and s̃ to z̃. It is formed in coordinates where F''(s) is the identity, with a the unit
normal to s and s̃, and always as a root: RᵀR itself would lose half of the digits.

A vector here has shape (3, cones), and a matrix (rows, 3, cones).
"""

from collections.abc import Sequence
from typing import Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._tools.reductions import inf_norm
from . import tuning
from .interface import ConeScaling, Contribution, GroupRows


class Barrier(Protocol):
    """A logarithmically homogeneous barrier F of degree 3, for each cone of a group."""

    def gradient(self, s: Array) -> Array: ...

    def hessian_root(self, s: Array) -> Sequence[Array]:
        """Vectors whose outer products sum to F''(s)."""

    def shadow(self, z: Array) -> Array:
        """The s with `-F'(s) = z`."""

    def contains(self, s: Array, z: Array) -> Array:
        """Whether s lies inside the cone and z inside its dual."""


def _vectors(flat: Array) -> Array:
    return flat.reshape(-1, 3).T


def flat(vectors: Array) -> Array:
    return vectors.T.ravel()


def _dot(first: Array, second: Array) -> Array:
    return first[0] * second[0] + first[1] * second[1] + first[2] * second[2]


def _times(matrix: Array, vector: Array) -> Array:
    return _transposed_times(matrix.swapaxes(0, 1), vector)


def _transposed_times(matrix: Array, vector: Array) -> Array:
    return _dot(matrix, vector[:, None])


def _triangular(rows: Sequence[Array]) -> Array:
    """The upper triangular U with `UᵀU = Σ row rowᵀ`, by modified Gram-Schmidt."""
    rest, upper = jnp.stack(list(rows)), []
    for k in range(3):
        products = sum((row[k][None] * row for row in rest), jnp.zeros_like(rest[0]))
        upper.append(jnp.where(np.arange(3)[:, None] >= k, products, 0) / jnp.sqrt(products[[k],]))
        rest = rest - rest[:, k, None] * (products / products[k][None])[None]
    return jnp.stack(upper)


def _inverse(upper: Array) -> Array:
    (a, b, c), (zero, d, e), (_, _, f) = upper
    rows = [1 / a, -b / (a * d), (b * e / d - c) / (a * f)], [zero, 1 / d, -e / (d * f)]
    return jnp.array([*rows, [zero, zero, 1 / f]])


class SecantScaling(ConeScaling):
    def __init__(self, barrier: Barrier, s: Array, z: Array) -> None:
        self.barrier = barrier
        self.s, self.z = _vectors(s), _vectors(z)
        local = _triangular(barrier.hessian_root(self.s))
        self.from_local = _inverse(local)
        shadow = _times(local, barrier.shadow(self.z))
        s_local, z_local = _times(local, self.s), _transposed_times(self.from_local, self.z)
        upper = _triangular(_secant_rows(s_local, z_local, shadow))
        self.R = _dot(upper.swapaxes(0, 1)[:, :, None], local[:, None])
        self.R_inverse = _inverse(self.R)
        self.point = flat(_times(upper, s_local))

    def scale(self, ds: Array) -> Array:
        return flat(_times(self.R, _vectors(ds)))

    def slack(self, scaled: Array) -> Array:
        return flat(_times(self.R_inverse, _vectors(scaled)))

    def multiplier(self, scaled: Array) -> Array:
        return flat(_transposed_times(self.R, _vectors(scaled)))

    def _unscaled(self, ds: Array, dz: Array) -> tuple[Array, Array]:
        return _times(self.R_inverse, _vectors(ds)), _transposed_times(self.R, _vectors(dz))

    def defect(self, mu: Array, ds: Array, dz: Array) -> Array:
        """`R⁻ᵀ (z + μ F'(s) - ½ F'''(s)[ds, F''(s)⁻¹ dz])`."""
        ds, dz = self._unscaled(ds, dz)
        other = _times(self.from_local, _transposed_times(self.from_local, dz))

        def curvature(s: Array) -> Array:
            return jax.jvp(self.barrier.gradient, (s,), (other,))[1]

        third = jax.jvp(curvature, (self.s,), (ds,))[1]
        rest = mu * self.barrier.gradient(self.s) - third / 2
        return self.point + flat(_transposed_times(self.R_inverse, rest))

    def inverse_step(self, ds: Array, dz: Array) -> Array:
        """By bisection, for each cone alone."""
        ds, dz = self._unscaled(ds, dz)

        def halve(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            inverse_step, factor = state
            s, z = self.s + ds / inverse_step[None], self.z + dz / inverse_step[None]
            inside = self.barrier.contains(s, z)
            return inverse_step * jnp.where(inside, 1 / factor, factor), jnp.sqrt(factor)

        # From the geometric mean of the range of inverse steps, by factors that cover it.
        middle = jnp.full_like(self.s[0], (2 * tuning.shortest_step) ** -0.5)
        factor = jnp.asarray((2 / tuning.shortest_step) ** 0.25, middle.dtype)
        inverse_step, factor = jax.lax.fori_loop(0, tuning.halvings, halve, (middle, factor))
        return inf_norm(inverse_step) * factor**2

    def share(self, rows: GroupRows) -> Contribution:
        """Each cone's three rows are mixed by a root of `(R⁻¹R⁻ᵀ + δ)⁻¹`."""
        identity = jnp.eye(3, dtype=self.R.dtype)[:, :, None]
        root_delta = identity * jnp.sqrt(_vectors(rows.delta))[None]
        root = _inverse(_triangular([*self.R_inverse.swapaxes(0, 1), *root_delta]))
        i, j, values = rows.entries
        entries = (
            (3 * (i // 3)[None] + jnp.arange(3, dtype=i.dtype)[:, None]).ravel(),
            jnp.tile(j, 3),
            (root.transpose(1, 2, 0).reshape(3, -1)[:, i] * values[None]).ravel(),
        )
        return Contribution(
            entries,
            jnp.ones_like(rows.delta),
            lambda b: flat(_transposed_times(root, _vectors(b))),
            lambda dz, _: flat(_transposed_times(self.R_inverse, _times(root, _vectors(dz)))),
        )


def _secant_rows(s: Array, z: Array, shadow: Array) -> list[Array]:
    """The three terms of RᵀR, in local coordinates. There z̃ is s."""
    gap = _dot(s, z)[None]
    mu = gap / 3
    s_off, z_off = s - mu * shadow, z - mu * s
    # On the central path both are rounding, and any direction normal to z serves.
    central = _dot(s_off, z_off)[None] <= tuning.central(s.dtype) * mu
    zero = jnp.zeros_like(z[0])
    candidates = jnp.stack([z[1], -z[0], zero]), jnp.stack([zero, z[2], -z[1]])
    normal = jnp.where((jnp.abs(z[0]) > jnp.abs(z[2]))[None], *candidates) / mu
    s_off = jnp.where(central, normal, s_off)
    z_off = jnp.where(central, mu * (normal - s * (_dot(s, normal) / _dot(s, s))[None]), z_off)
    axis = jnp.cross(s, s_off, axis=0)
    return [
        z * jax.lax.rsqrt(gap),
        z_off * jax.lax.rsqrt(_dot(s_off, z_off))[None],
        axis * jnp.sqrt(mu / _dot(axis, axis)[None]),
    ]
