"""The exponential cone, the closure of `y exp(x / y) <= z` with y > 0.

Its curved surface is made of the rays k(ρ), and the polar cone's of their normals d(ρ):

    k = (ρ, 1, exp ρ)        d = (1, 1 - ρ, -exp(-ρ))        n = d × k

A point that projects onto that surface is `a k + b d` with a, b > 0, so ρ is the root of `<v, n>`
(the reduction of H. A. Friberg, "Projection onto the exponential cone: a univariate root-finding
problem", 2023). The point is then projected onto the ray, which is accurate even where a or b is
lost in rounding. The Jacobian keeps k, removes d and shrinks n.
"""

import jax
import jax.numpy as jnp
from jax import Array

from .._tools.arrays import ByPrecision, ratio
from ._base import Prox
from ._triples import Triple, TripleCone, increasing_root, where

_HALVINGS = 8  # leave an error below 0.2, from which Halley's method converges
_HALLEY_STEPS = 3


def _reach(like: Array) -> float:
    """The size of ρ beyond which the surface is flat, to rounding."""
    return ByPrecision(45, 22)(like.dtype)


def _inner(first: Triple, second: Triple) -> Array:
    return first[0] * second[0] + first[1] * second[1] + first[2] * second[2]


def _tangency(point: Triple, rho: Array) -> Triple:
    """`<v, n(ρ)>`, and its first two derivatives in ρ."""
    x, y, z = point
    up = jnp.exp(rho)
    down = 1 / up
    along, across = (rho - 1) * x + y, x - rho * y
    return (
        along * up - across * down - z * (rho * (rho - 1) + 1),
        (along + x) * up + (across + y) * down - z * (2 * rho - 1),
        (along + 2 * x) * up - (across + 2 * y) * down - 2 * z,
    )


@jax.custom_jvp
def _ray_of(point: Triple) -> Array:
    """ρ. It lies where both a and b are positive."""
    x, y, _ = point
    reach = _reach(x)
    low = jnp.clip(1 - ratio(y, x, jnp.inf), -reach, reach)
    high = jnp.clip(ratio(x, y, jnp.inf), -reach, reach)

    def halley(rho: Array) -> Array:
        value, slope, second = _tangency(point, rho)
        newton = value / slope
        return newton / (1 - newton * second / slope / 2)

    def value(rho: Array) -> Array:
        return _tangency(point, rho)[0]

    return increasing_root(value, halley, (low, high), _HALVINGS, _HALLEY_STEPS)


@_ray_of.defjvp
def _ray_of_jvp(primals: tuple[Triple], tangents: tuple[Triple]) -> tuple[Array, Array]:
    rho = _ray_of(*primals)
    return rho, -ratio(_tangency(tangents[0], rho)[0], _tangency(primals[0], rho)[1])


def _frame(rho: Array) -> tuple[Triple, Triple, Triple]:
    """k, d and n, each divided by the exponential that could overflow its square."""
    rising = rho > 0
    small = jnp.exp(jnp.where(rising, -rho, rho))
    p, q = jnp.where(rising, small, 1), jnp.where(rising, 1, small)
    ray = rho * p, p, q
    normal = q, (1 - rho) * q, -p
    side = (rho - 1) * q**2 - p**2, q**2 + rho * p**2, -(rho * (rho - 1) + 1) * small
    return ray, normal, side


def _share(point: Triple, direction: Triple) -> Array:
    return _inner(point, direction) / _inner(direction, direction)


@jax.custom_jvp
def _onto_surface(point: Triple) -> Triple:
    ray = _frame(_ray_of(point))[0]
    length = jnp.maximum(_share(point, ray), 0)
    return length * ray[0], length * ray[1], length * ray[2]


@_onto_surface.defjvp
def _onto_surface_jvp(primals: tuple[Triple], tangents: tuple[Triple]) -> tuple[Triple, Triple]:
    (point,), (move,) = primals, tangents
    rho = _ray_of(point)
    ray, normal, side = _frame(rho)
    p, q = ray[1], ray[2]
    a, b = (jnp.maximum(_share(point, direction), 0) for direction in (ray, normal))
    # How fast `a k` and `b d` turn towards n as ρ grows.
    own = a * p * (q**2 * ((rho - 1) ** 2 + 1) + p**2)
    polar = b * q * (q**2 + p**2 * (rho**2 + 1))
    along, sideways = _share(move, ray), ratio(own, own + polar) * _share(move, side)
    x, y, z = (along * k + sideways * n for k, n in zip(ray, side, strict=True))
    return (a * ray[0], a * ray[1], a * ray[2]), (x, y, z)


class ExponentialCone(TripleCone):
    def _project_unit(self, point: Triple) -> Triple:
        x, y, z = point
        reach = _reach(x)
        inside = (y > 0) & (y * jnp.exp(ratio(x, y)) <= z)
        polar = (x > 0) & (x * jnp.exp(ratio(y, x) - 1) <= -z)
        flat = ((x <= 0) & (reach * y <= -x)) | ((y <= 0) & (reach * x <= -y))
        corner = jnp.where(x < 0, x, 0), jnp.where(y > 0, y, 0), jnp.where(z > 0, z, 0)
        curved = _onto_surface(where(inside | polar | flat, (1, 1, 1), point))
        return where(inside, point, where(polar, (0, 0, 0), where(flat, corner, curved)))


def exponential_cone() -> Prox:
    """`y * exp(x / y) <= z` with y > 0, and its closure, for each triple `(x, y, z)`.

    The variable has shape `(..., 3)`, or is a vector of consecutive triples.
    """
    return ExponentialCone()
