"""Sets with flat faces."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
from chex import ArrayTree
from jax import Array
from jax.typing import ArrayLike

from .._tools.aliases import Data, MatrixLike
from .._tools.arrays import as_data, as_scalar, epsilon, ratio
from .._tools.faults import Check, finite, nonnegative, positive, raise_visible
from .._tools.matrices import embedded
from .._tools.planes import to_planes
from .._tools.space import Space, ravel
from .._tools.tree import is_traced
from ._base import Ball, Prox, Set, as_one_array, checked, fit
from ._complex import OfModuli

_NO_ORDER = (
    "complex numbers have no order, so a box on them must be an equality, box(b, b). "
    "Use linf_ball for the moduli, jnp.real as the map, or a real start for a real variable"
)


class Box(Set):
    lower: Data
    upper: Data

    separable = True

    def _project(self, z: Array) -> Array:
        # Not `clip`: at a tie that splits the derivative, and an equality would lose half of it.
        return jnp.where(z <= self.lower, self.lower, jnp.where(z >= self.upper, self.upper, z))

    def _recession(self, direction: Array) -> Array:
        return jnp.where(jnp.isinf(self._facing(direction)), direction, 0)

    def _support(self, y: Array) -> Array:
        bound = self._facing(y)
        return jnp.sum(jnp.where(jnp.isinf(bound), 0, bound) * y)

    def _facing(self, direction: Array) -> Array:
        return jnp.where(direction > 0, self.upper, self.lower)

    def pinned(self) -> ArrayTree:
        return self.lower == self.upper

    def checks(self) -> list[Check]:
        ordered = (self.lower <= self.upper) & (self.lower < np.inf) & (self.upper > -np.inf)
        return [("the lower bound must not exceed the upper bound, and neither be NaN", ordered)]

    def _on_complex(self, space: Space, name: str) -> Prox:
        if not is_traced(self) and not np.all(self.lower == self.upper):
            raise ValueError(f"{name}: {_NO_ORDER}")
        lower, upper = (to_planes(b, space, f"a bound of {name}") for b in (self.lower, self.upper))
        return Singleton(lower, upper) if space.is_array else Singleton(ravel(lower), ravel(upper))


class Singleton(Box):
    """A box on complex numbers. They have no order, so its bounds must be equal."""

    def checks(self) -> list[Check]:
        return [(_NO_ORDER, self.lower == self.upper), *super().checks()]


class LInfBall(OfModuli, Box):
    """A box about zero. On complex numbers it bounds the moduli."""


def onto_simplex(z: Array, total: ArrayLike) -> Array:
    """Optax has this projection too, but turns float32 into float64 when x64 is on."""
    # The projection ignores a common shift; removing it keeps the digits of large entries.
    z = z - jax.lax.stop_gradient(jnp.max(z))
    descending = -jnp.sort(-jax.lax.stop_gradient(z).ravel())
    levels = (jnp.cumsum(descending) - total) / jnp.arange(1, z.size + 1, dtype=z.dtype)
    kept = z > jnp.max(levels)
    level = (jnp.sum(jnp.where(kept, z, 0)) - total) / jnp.sum(kept, dtype=z.dtype)
    return jnp.where(kept & (z > level), z - level, 0)


class Simplex(Set):
    total: Data

    def _project(self, z: Array) -> Array:
        return onto_simplex(z, self.total)

    def _support(self, y: Array) -> Array:
        return self.total * jnp.max(y)

    def checks(self) -> list[Check]:
        return [positive(self.total, "total")]


class L1Ball(OfModuli, Ball):
    def _project(self, z: Array) -> Array:
        size = jnp.abs(z)
        empty = self.radius == 0
        surface = jnp.sign(z) * onto_simplex(size, jnp.where(empty, 1, self.radius))
        return jnp.where(jnp.sum(size) <= self.radius, z, jnp.where(empty, 0, surface))

    def _support(self, y: Array) -> Array:
        return self.radius * jnp.max(jnp.abs(y))


class Hyperplane(Set):
    normal: Data
    offset: ArrayTree

    def _project(self, z: Array) -> Array:
        return optax.projections.projection_hyperplane(z, fit(self.normal, z), self.offset)

    def _recession(self, direction: Array) -> Array:
        return self._replace(offset=0.0)._project(direction)

    def _support(self, y: Array) -> Array:
        normal = fit(self.normal, y)
        return jnp.vdot(y - self._recession(y), normal) * self.offset / jnp.vdot(normal, normal)

    def checks(self) -> list[Check]:
        nonzero = ("a must not be zero", np.any(self.normal != 0))
        return [finite(self.normal, "a"), nonzero, finite(self.offset, "b")]

    @property
    def shape(self) -> tuple[int, ...]:
        return np.shape(self.normal)

    def _on_complex(self, space: Space, name: str) -> Prox:
        if isinstance(self, Halfspace) or not space.is_array:
            return super()._on_complex(space, name)
        row = jnp.broadcast_to(self.normal, space.shapes[0]).reshape(1, -1)
        inverse = row.conj().T / jnp.vdot(row, row).real
        return Affine(row, inverse, self.offset)._on_complex(space, name)


class Halfspace(Hyperplane):
    def _project(self, z: Array) -> Array:
        return jnp.where(jnp.sum(self.normal * z) <= self.offset, z, super()._project(z))


class Affine(Set):
    """`matrix @ x = offset`, with the pseudoinverse of the matrix."""

    matrix: Array
    inverse: Array
    offset: ArrayTree

    def _project(self, z: Array) -> Array:
        return z - (self.inverse @ (self.matrix @ z.ravel() - self.offset)).reshape(z.shape)

    def _recession(self, direction: Array) -> Array:
        return self._replace(offset=0.0)._project(direction)

    def _support(self, y: Array) -> Array:
        return jnp.vdot(y, self._project(jnp.zeros_like(y)))

    def checks(self) -> list[Check]:
        offset = jnp.broadcast_to(self.offset, len(self.matrix))
        residual = jnp.linalg.norm(self.matrix @ (self.inverse @ offset) - offset)
        # The pseudoinverse may come from a lower precision than the one in force now.
        defect = jnp.linalg.norm(self.matrix @ (self.inverse @ self.matrix) - self.matrix)
        rounding = 10 * defect * jnp.linalg.norm(self.inverse @ offset)
        solvable = residual <= epsilon(residual.dtype) ** 0.5 * jnp.linalg.norm(offset) + rounding
        return [("A and b must be finite, and A x = b must have a solution", solvable)]

    @property
    def shape(self) -> tuple[int, ...]:
        return self.matrix.shape[1:]

    def _on_complex(self, space: Space, name: str) -> Prox:
        if not space.is_array:
            return super()._on_complex(space, name)
        matrix, inverse = (embedded(M.real, M.imag) for M in (self.matrix, self.inverse))
        offset = jnp.broadcast_to(self.offset, len(self.matrix))
        return Affine(matrix, inverse, jnp.append(offset.real, offset.imag))


class BoxSection(Set):
    box: Box
    plane: Hyperplane

    def _recession(self, direction: Array) -> Array:
        lower, upper = (jnp.where(jnp.isinf(x), x, 0) for x in (self.box.lower, self.box.upper))
        return BoxSection(Box(lower, upper), self.plane._replace(offset=0.0))._project(direction)

    def _support(self, y: Array) -> Array:
        """By duality, the least over t of `t b` plus the box's support at `y - t a`: at a kink."""
        y = y - self._recession(y)
        normal = fit(self.plane.normal, y)
        kinks = jnp.sort(jnp.where(normal != 0, y / jnp.where(normal != 0, normal, 1), 0).ravel())

        def rest(shift: Array) -> Array:
            rounding = 10 * epsilon(y.dtype) * jnp.abs(y)
            return jnp.where(jnp.abs(y - shift * normal) <= rounding, 0, y - shift * normal)

        def halve(_: Array, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
            low, high = bracket
            middle = jnp.minimum((low + high) // 2, y.size - 2)
            between = y - (kinks[middle] + kinks[middle + 1]) / 2 * normal
            reached = jnp.sum(jnp.where(normal != 0, normal * self.box._facing(between), 0))
            falls = (reached > self.plane.offset) & (low < high)
            return jnp.where(falls, middle + 1, low), jnp.where(falls | (low == high), high, middle)

        ends = jnp.int32(0), jnp.int32(y.size - 1)
        shift = kinks[jax.lax.fori_loop(0, y.size.bit_length(), halve, ends)[0]]
        value = shift * self.plane.offset + self.box._support(rest(shift))
        return jnp.where(jnp.any(self.box._recession(rest(shift)) != 0), jnp.inf, value)

    def _project(self, z: Array) -> Array:
        # Bisection finds the face; one Newton step on it is exact and carries the derivative.
        normal = fit(self.plane.normal, z)
        shift = jax.lax.stop_gradient(self)._bisect(*jax.lax.stop_gradient((z, normal)))
        point = self.box._project(z - shift * normal)
        free = (point > self.box.lower) & (point < self.box.upper)
        excess = jnp.vdot(normal, point) - self.plane.offset
        correction = ratio(excess, jnp.sum(jnp.where(free, normal**2, 0)))
        return self.box._project(z - (shift + correction) * normal)

    def _bisect(self, z: Array, normal: Array) -> Array:
        kinks = jnp.stack([(z - self.box.lower) / normal, (z - self.box.upper) / normal])
        reach = 2 * jnp.max(jnp.where(jnp.isfinite(kinks), jnp.abs(kinks), 0)) + 1

        def halve(_: Array, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
            low, high = bracket
            middle = (low + high) / 2
            above = jnp.vdot(normal, self.box._project(z - middle * normal)) > self.plane.offset
            return jnp.where(above, middle, low), jnp.where(above, high, middle)

        return jax.lax.fori_loop(0, jnp.finfo(z.dtype).nmant + 12, halve, (-reach, reach))[1]

    def checks(self) -> list[Check]:
        return self.box.checks() + self.plane.checks()

    def checks_on(self, z: ArrayTree) -> list[Check]:
        z = as_one_array(z)
        normal = fit(self.plane.normal, z)
        # Data that came as float32 keep its rounding.
        slack = max(100 * epsilon(z.dtype), 2 * epsilon(np.float32)) * jnp.abs(self.plane.offset)
        meets = [
            jnp.any(self.box._recession(sign * normal) != 0)
            | (self.box._support(sign * normal) >= sign * self.plane.offset - slack)
            for sign in (1, -1)
        ]
        return [*self.checks(), ("the set is empty: the plane misses the box", meets[0] & meets[1])]

    @property
    def shape(self) -> tuple[int, ...]:
        return max(self.box.shape, self.plane.shape, key=len)


def box(lower: ArrayLike = -np.inf, upper: ArrayLike = np.inf) -> Box:
    """`lower <= x <= upper`. Bounds broadcast, and may be infinite or None.

    Args:
        lower: the lower bounds; None or -inf for none.
        upper: the upper bounds; None or inf for none. Equal bounds make an equality, and may be
            complex.
    """
    lower = -np.inf if lower is None else as_data(lower, "lower", allow_complex=True)
    upper = np.inf if upper is None else as_data(upper, "upper", allow_complex=True)
    try:
        np.broadcast_shapes(np.shape(lower), np.shape(upper))
    except ValueError:
        raise ValueError(f"lower has shape {np.shape(lower)}, upper {np.shape(upper)}") from None
    return checked(Box(lower, upper))


def nonneg() -> Prox:
    """`x >= 0`."""
    return Box(0.0, np.inf)


def linf_ball(radius: ArrayLike = 1.0) -> Prox:
    """`|x| <= radius` in every entry.

    Args:
        radius: not negative; a scalar, or an array that broadcasts against x.
    """
    radius = as_data(radius, "radius")
    raise_visible([("radius must not be negative", radius >= 0)])
    return LInfBall(-radius, radius)


def l1_ball(radius: ArrayLike = 1.0) -> Prox:
    """`sum(|x|) <= radius`.

    Args:
        radius: a scalar, not negative.
    """
    return checked(L1Ball(as_scalar(radius, "radius")))


def simplex(total: ArrayLike = 1.0) -> Prox:
    """`x >= 0` and `sum(x) = total`.

    Args:
        total: a positive scalar.
    """
    return checked(Simplex(as_scalar(total, "total")))


def capped_simplex(cap: ArrayLike = 1.0, total: ArrayLike = 1.0) -> Prox:
    """`0 <= x <= cap` and `sum(x) = total`.

    Args:
        cap: not negative; a scalar, or an array that broadcasts against x.
        total: a scalar, at most the sum of the caps.
    """
    cap, total = as_data(cap, "cap"), as_scalar(total, "total")
    raise_visible([("cap must not be negative", cap >= 0), nonnegative(total, "total")])
    return box_section(0.0, cap, 1.0, total)


def box_section(lower: ArrayLike, upper: ArrayLike, a: ArrayLike, b: ArrayLike) -> Prox:
    """`lower <= x <= upper` and `sum(a * x) = b`.

    Args:
        lower: the lower bounds; None or -inf for none.
        upper: the upper bounds; None or inf for none.
        a: the normal, which broadcasts against x and is not all zero.
        b: a scalar.
    """
    return BoxSection(box(lower, upper), hyperplane(a, b))


def hyperplane(a: ArrayLike, b: ArrayLike = 0.0) -> Hyperplane:
    """`sum(a * x) = b`.

    Args:
        a: the normal, which broadcasts against x and is not all zero.
        b: a scalar.
    """
    a, b = as_data(a, "a", allow_complex=True), as_scalar(b, "b", allow_complex=True)
    return checked(Hyperplane(a, b))


def halfspace(a: ArrayLike, b: ArrayLike = 0.0) -> Prox:
    """`sum(a * x) <= b`.

    Args:
        a: the normal, which broadcasts against x and is not all zero.
        b: a scalar.
    """
    return checked(Halfspace(as_data(a, "a"), as_scalar(b, "b")))


def affine(A: MatrixLike, b: ArrayLike) -> Prox:
    """`A @ x = b`, for a dense A whose rows may be dependent.

    Args:
        A: a small matrix, with a column for each entry of x. It is factored at once.
        b: a scalar, or one for each row.
    """
    A, b = as_data(A, "A", allow_complex=True), as_data(b, "b", allow_complex=True)
    if np.ndim(A) != 2 or np.shape(b) not in ((), A.shape[:1]):
        raise ValueError(f"A of shape {np.shape(A)} and b of shape {np.shape(b)} do not match")
    return checked(Affine(A, jnp.linalg.pinv(jnp.asarray(A)), b))
