"""Functions of a matrix's eigenvalues or singular values.

Their derivatives use divided differences, which stay finite where values repeat and autodiff
through the decomposition does not.
"""

import jax
import jax.numpy as jnp
import numpy as np
from chex import ArrayTree
from jax import Array
from jax.typing import ArrayLike

from .._tools import lapack
from .._tools.aliases import FunctionLike
from .._tools.arrays import as_scalar, epsilon, ratio
from .._tools.faults import Check
from .._tools.matrices import log_det, symmetric_part
from .._tools.reductions import inf_norm
from .._tools.space import Space
from .._tools.tree import map_nodes, nodes_of
from ._base import Cone, Prox, Reduce, Set, checked
from ._complex import OfSpectrum
from ._entrywise import L1, LogBarrier
from ._polyhedra import Box, L1Ball, linf_ball

_Arguments = tuple[Prox, Array, Array]


def _differentiable(safe: FunctionLike, native: FunctionLike) -> FunctionLike:
    """Only second derivatives reach `native`."""
    function = jax.custom_jvp(lambda matrix: safe(matrix))
    function.defjvp(lambda x, dx: jax.jvp(lambda matrix: tuple(native(matrix)), x, dx))
    return function


_eigh = _differentiable(lapack.eigh, jnp.linalg.eigh)
_svd = _differentiable(lapack.svd, lambda matrix: jnp.linalg.svd(matrix, full_matrices=False))


@jax.custom_jvp
def _singular_values(matrix: Array) -> Array:
    return lapack.singular_values(matrix)


_singular_values.defjvp(lambda x, dx: jax.jvp(lambda matrix: _svd(matrix)[1], x, dx))


def _own_slopes(entry: Prox, values: Array, step: Array) -> Array:
    """The limit of the divided difference where two values meet."""
    ones = jnp.ones_like(values)
    if entry.separable:
        return jax.jvp(lambda x: entry.prox(x, step), (values,), (ones,))[1]
    mapped = entry.prox(values, step)  # the l1 ball moves all the values that it keeps alike
    return jnp.where((mapped > 0) | jnp.all(mapped == values), ones, 0)


def _quotient(rise: Array, run: Array, limit: Array) -> Array:
    meet = jnp.abs(run) <= 30 * epsilon(run.dtype) * inf_norm(run)
    # A proximal map has slopes in [0, 1]; rounding in a near tie must not leave that range.
    slope = jnp.where(meet, limit, rise / jnp.where(meet, 1, run))
    return jnp.where(slope > 1, 1, jnp.where(slope < 0, 0, slope))


def _mix(values: Array, mapped: Array, slopes: Array, sign: int) -> Array:
    """`(f_i + sign f_j) / (s_i + sign s_j)` for all pairs."""
    rise, run = (x[:, None] + sign * x[None] for x in (mapped, values))
    return _quotient(rise, run, (slopes[:, None] + slopes[None]) / 2)


def _with_diagonal(matrix: Array, diagonal: Array) -> Array:
    return jnp.where(jnp.eye(len(diagonal), dtype=bool), diagonal[None], matrix)


def _move(entry: Prox, values: Array, step: Array, *tangents: ArrayTree) -> tuple[Array, Array]:
    return jax.jvp(lambda f, x, t: f.prox(x, t), (entry, values, step), tangents)


@jax.custom_jvp
def _on_eigenvalues(entry: Prox, matrix: Array, step: Array) -> Array:
    values, vectors = _eigh(matrix)
    return jnp.inner(vectors * entry.prox(values, step)[None], vectors)


@_on_eigenvalues.defjvp
def _on_eigenvalues_jvp(primals: _Arguments, tangents: _Arguments) -> tuple[Array, Array]:
    (entry, matrix, step), (d_entry, d_matrix, d_step) = primals, tangents
    values, vectors = _eigh(matrix)
    turned = vectors.T @ d_matrix @ vectors
    mapped, d_mapped = _move(entry, values, step, d_entry, jnp.diagonal(turned), d_step)
    differences = _mix(values, mapped, _own_slopes(entry, values, step), -1)
    core = _with_diagonal(differences * turned, d_mapped)
    return jnp.inner(vectors * mapped[None], vectors), jnp.inner(vectors @ core, vectors)


@jax.custom_jvp
def _on_singular_values(entry: Prox, matrix: Array, step: Array) -> Array:
    left, values, right = _svd(matrix)
    return (left * entry.prox(values, step)[None]) @ right


@_on_singular_values.defjvp
def _on_singular_values_jvp(primals: _Arguments, tangents: _Arguments) -> tuple[Array, Array]:
    """For a matrix with at least as many rows as columns."""
    (entry, matrix, step), (d_entry, d_matrix, d_step) = primals, tangents
    left, values, right = _svd(matrix)
    half_turned = jnp.inner(d_matrix, right)
    turned = left.T @ half_turned
    mapped, d_mapped = _move(entry, values, step, d_entry, jnp.diagonal(turned), d_step)
    slopes = _own_slopes(entry, values, step)
    stretch = _mix(values, mapped, slopes, -1) * symmetric_part(turned)
    twist = _mix(values, mapped, slopes, 1) * (turned - turned.T) / 2
    outside = (half_turned - left @ turned) * _quotient(mapped, values, slopes)[None]
    tangent = (left @ _with_diagonal(stretch + twist, d_mapped) + outside) @ right
    return (left * mapped[None]) @ right, tangent


def _require_square(z: Array) -> None:
    if z.ndim != 2 or z.shape[0] != z.shape[1]:
        raise ValueError(f"needs a square matrix, not shape {z.shape}; u0 or v0 gives the shape")


def _map_eigenvalues(entry: Prox, z: Array, step: ArrayTree = 1) -> Array:
    _require_square(z)
    return symmetric_part(_on_eigenvalues(entry, symmetric_part(z), jnp.asarray(step, z.dtype)))


def _map_singular_values(entry: Prox, z: Array, step: ArrayTree = 1) -> Array:
    if z.ndim != 2:
        raise ValueError(f"needs a matrix, not shape {z.shape}; u0 or v0 gives the shape")
    if z.shape[0] < z.shape[1]:
        return _map_singular_values(entry, z.T, step).T
    return _on_singular_values(entry, z, jnp.asarray(step, z.dtype))


class Spectral(Prox):
    """An entry whose prox decomposes a matrix."""


class _Congruent(OfSpectrum, Spectral):
    """A function that changes only by a constant when X becomes D X D, for a positive diagonal D.

    Its prox takes any steps of the form `(dᵢ dⱼ)²`, which serves matrices whose entries span many
    orders, as those of a raw covariance do.
    """

    def tie(self, values: Array, reduce: Reduce) -> Array:
        if np.ndim(values) != 2:
            return super().tie(values, reduce)
        means = jnp.mean(values + values.T, axis=1)
        means = jnp.where(jnp.all(means > 0), means / jnp.sqrt(jnp.max(means) * jnp.min(means)), 1)
        pattern = jnp.outer(means, means)
        return reduce((values / pattern).ravel()) * pattern

    def scaled_prox(self, z: Array, steps: Array) -> Array:
        _require_square(z)
        step = steps[0, 0]
        d = (jnp.diagonal(steps) / step) ** 0.25
        return jnp.outer(d, d) * self.prox(z / jnp.outer(d, d), step)


class Semidefinite(_Congruent, Cone):
    def _project(self, z: Array) -> Array:
        return _map_eigenvalues(Box(jnp.zeros((), z.dtype), jnp.full((), jnp.inf, z.dtype)), z)


class OfValues(OfSpectrum, Spectral):
    """`inner` is the function of the eigenvalues or singular values."""

    inner: Prox

    def checks(self) -> list[Check]:
        return self.inner.checks()


class NegativeLogDet(_Congruent, OfValues):
    domain = Semidefinite()

    def _prox(self, z: Array, step: Array) -> Array:
        return _map_eigenvalues(self.inner, z, step)

    def _penalty(self, z: Array) -> Array:
        return -self.inner.weight * log_det(symmetric_part(z))  # type: ignore[attr-defined]


class Nuclear(OfValues):
    def _prox(self, z: Array, step: Array) -> Array:
        return _map_singular_values(self.inner, z, step)

    def _penalty(self, z: Array) -> Array:
        return self.inner._penalty(_singular_values(z))


class MatrixBall(OfValues, Set):
    def _project(self, z: Array) -> Array:
        return _map_singular_values(self.inner, z)

    def _support(self, y: Array) -> Array:
        return self.inner._support(_svd(y)[1])

    def _on_complex(self, space: Space, name: str) -> Prox:
        """The real matrix has each singular value twice, and so twice the nuclear norm."""
        ball = L1Ball(2 * self.inner.radius) if isinstance(self.inner, L1Ball) else self.inner
        return OfSpectrum._on_complex(MatrixBall(ball), space, name)


class _ByGram(Prox):
    """A function of the singular values, which come from the smaller Gram matrix's eigenvalues.

    That takes a third of the time. It needs float64, as a value s is off by `eps * largest² / s`.
    """

    inner: Prox

    def _prox(self, z: Array, step: Array) -> Array:
        is_tall, wide = z.shape[0] >= z.shape[1], z.astype(jnp.float64)
        gram = jnp.tensordot(wide, wide, (0, 0)) if is_tall else jnp.inner(wide, wide)
        squares, vectors = lapack.eigh(gram)
        values, vectors = jnp.sqrt(jnp.maximum(squares, 0)).astype(z.dtype), vectors.astype(z.dtype)
        mapped = self.inner.prox(values, step)
        core = jnp.inner(vectors * ratio(mapped, values, 1)[None], vectors)
        return z @ core if is_tall else core @ z


def without_svd(entry: Prox) -> Prox:
    """The entry for steps whose results need not be exact, and have no derivative."""

    def replaced(node: OfValues) -> Prox:
        return _ByGram(node.inner) if isinstance(node, Nuclear | MatrixBall) else node

    return map_nodes(replaced, entry, OfValues)


def is_spectral(entry: Prox) -> bool:
    """Whether the prox decomposes a matrix, which costs far more than a pass over it."""
    return bool(nodes_of(entry, Spectral))


def psd() -> Prox:
    """Symmetric positive semidefinite matrices."""
    return Semidefinite()


def neg_log_det(weight: ArrayLike = 1.0) -> Prox:
    """`-weight * log(det(X))` on symmetric positive definite matrices.

    Args:
        weight: a positive scalar.
    """
    return checked(NegativeLogDet(LogBarrier(as_scalar(weight, "weight"))))


def nuclear(weight: ArrayLike = 1.0) -> Prox:
    """`weight` times the sum of the singular values.

    Args:
        weight: a scalar, not negative.
    """
    return checked(Nuclear(L1(as_scalar(weight, "weight"))))


def spectral_ball(radius: ArrayLike = 1.0) -> Prox:
    """Matrices whose largest singular value is at most `radius`.

    Args:
        radius: a scalar, not negative.
    """
    return MatrixBall(linf_ball(as_scalar(radius, "radius")))


def nuclear_ball(radius: ArrayLike = 1.0) -> Prox:
    """Matrices whose singular values sum to at most `radius`.

    Args:
        radius: a scalar, not negative.
    """
    return checked(MatrixBall(L1Ball(as_scalar(radius, "radius"))))
