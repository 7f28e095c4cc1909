"""Sets and penalties in NumPy, each with a way to plant a point on one of its faces.

`plant(random, margin)` returns z, the sum of a point and a subgradient there, and the proximal map
near z, as a function of z and a weight. `margin(count)` draws distances from the next face. The
maps are analytic on each face, so a complex step differentiates them to rounding.
"""

from collections.abc import Callable
from typing import NamedTuple

import cvxpy as cp
import numpy as np

from madmm_jax import prox

_STEP = 1e-40
_ALPHA = 0.3


class Piece(NamedTuple):
    shape: tuple
    plant: Callable
    entry: Callable
    """From a weight, the entry of the catalogue."""
    constraint: Callable | None = None
    """For a cone: from a flat expression, the constraint in CVXPY."""

    @property
    def size(self):
        return int(np.prod(self.shape))


def jacobian(function, z):
    return np.array([function(z + 1j * _STEP * e).imag / _STEP for e in np.eye(len(z))]).T


def positive_part(z):
    return np.where(z.real > 0, z, 0)


def _signs(random, count):
    return random.choice([-1.0, 1.0], count)


def _length(z):
    return np.sqrt(np.sum(z * z, axis=-1, keepdims=True))


def _unit(random, *shape):
    z = random.normal(size=shape)
    return z / _length(z)


def _rotation(random, order):
    return np.linalg.qr(random.normal(size=(order, order)))[0]


def _matrix_positive_part(Z):
    """By Newton's iteration for the matrix sign."""
    sign = Z
    for _ in range(45):
        sign = (sign + np.linalg.inv(sign)) / 2
    return (Z + Z @ sign) / 2


def _beside_one(random, margin, count):
    """Sizes just below or just above a threshold of 1."""
    return 1 + 0.9 * _signs(random, count) * margin(count)


def _l1(random, margin):
    z = _signs(random, 6) * _beside_one(random, margin, 6)
    return z, lambda z, w: positive_part(z - w) - positive_part(-z - w)


def _hinge(random, margin):
    z = random.integers(0, 2, 6) + 0.45 * _signs(random, 6) * margin(6)
    return z, lambda z, w: z + positive_part(1 - z) - positive_part(1 - w - z)


def _group_lasso(random, margin):
    def shrink(z, w):
        groups = z.reshape(3, 2)
        return (groups * positive_part(1 - w / _length(groups))).ravel()

    return (_unit(random, 3, 2) * _beside_one(random, margin, 3)[:, None]).ravel(), shrink


def _nuclear(random, margin):
    def shrink(z, w):
        Z = z.reshape(2, 3)
        dilation = np.block([[np.zeros((2, 2)), Z], [Z.T, np.zeros((3, 3))]])
        return 2 * _matrix_positive_part(dilation - w * np.eye(5))[:2, 2:].ravel()

    values = _beside_one(random, margin, 2)
    return (_rotation(random, 2) * values @ _rotation(random, 3)[:2]).ravel(), shrink


def _onto_simplex(z, total):
    descending = z[np.argsort(-z.real)]
    levels = (np.cumsum(descending) - total) / np.arange(1, len(z) + 1)
    return positive_part(z - levels[np.argmax(levels.real)])


def _near_simplex(random, margin):
    z = _signs(random, 6) * margin(6) / 6
    z[0] = 1 - positive_part(z[1:]).sum()
    return z


def _simplex(random, margin):
    return _near_simplex(random, margin) + random.normal(), _onto_simplex


def _linf(random, margin):
    def clip(z, w):
        signs = np.sign(z.real)
        return z - signs * _onto_simplex(signs * z, w)

    return _signs(random, 6) * (_near_simplex(random, margin) + 0.5), clip


def _l2_ball(random, margin):
    z = _unit(random, 6) * _beside_one(random, margin, 1)
    return z, lambda z, w: z - z * positive_part(1 - w / _length(z))


def _entropy(random, margin):
    planted = margin(6)

    def solve(z, w):
        """`x + w (log x + 1) = z`, by Newton's method in log x."""
        log = np.log(planted)
        for _ in range(12):
            log = log - (np.exp(log) + w * (log + 1) - z) / (np.exp(log) + w)
        return np.exp(log)

    return planted + np.log(planted) + 1, solve


def _second_order(random, margin):
    """A point of the cone's algebra has two eigenvalues, and the projection keeps the positive."""

    def project(z, w):
        radius = _length(z[1:])
        high, low = positive_part(z[0] + radius), positive_part(z[0] - radius)
        return np.concatenate([high + low, (high - low) * z[1:] / radius]) / 2

    values = margin(2) * [[1, -1], [1, -1], [1, 1], [-1, -1]][random.integers(4)]
    values[1] *= 0.9  # two equal ones have no axis
    tail = (values[0] - values[1]) * _unit(random, 3)
    return np.append(values.sum(), tail) / 2, project


# The symmetric matrices of order 3, in an orthonormal basis.
_BASIS = np.array([np.outer(np.eye(3)[i], np.eye(3)[j]) for i in range(3) for j in range(i + 1)])
_BASIS = (_BASIS + _BASIS.swapaxes(1, 2)).reshape(6, 9)
_BASIS = _BASIS / _length(_BASIS)


def _semidefinite(random, margin):
    turn = _rotation(random, 3)
    Z = turn * (_signs(random, 3) * margin(3)) @ turn.T

    def project(z, w):
        return _BASIS @ _matrix_positive_part((z @ _BASIS).reshape(3, 3)).ravel()

    return _BASIS @ Z.ravel(), project


def _on_surface(ray, normal):
    """For a cone in three dimensions, from a random ray of its surface and the outward normal."""

    def plant(random, margin):
        point = ray(random)
        point = margin(1) * point / _length(point)
        planted = np.append(point, margin(1) / _length(normal(point)))

        def project(z, w):
            def errors(unknown):
                s, outward = unknown[:3], normal(unknown[:3])
                return np.append(s + unknown[3] * outward - z, outward @ s)

            unknown = planted
            for _ in range(6):
                slope = jacobian(lambda u: errors(u) + 1j * np.append(z.imag, 0), unknown.real)
                unknown = unknown - np.linalg.solve(slope, errors(unknown))
            on_face = min(unknown[1].real, unknown[3].real) > 0
            return unknown[:3] if on_face and np.abs(errors(unknown)).max() < 1e-14 else np.nan * z

        return point + planted[3] * normal(point), project

    return plant


def _exponential_ray(random):
    rho = random.uniform(-6, 2)
    return np.array([rho, 1, np.exp(rho)])


def _exponential_normal(s):
    rho = s[0] / s[1]
    return np.array([np.exp(rho), (1 - rho) * np.exp(rho), -1])


def _power_ray(random):
    x = 10 ** random.uniform(-2, 2)
    return np.array([x, 1, x**_ALPHA])


def _power_normal(s):
    mean = s[0] ** _ALPHA * s[1] ** (1 - _ALPHA)
    return np.array([-_ALPHA * mean / s[0], (_ALPHA - 1) * mean / s[1], 1])


CONES = {
    "second-order cone": Piece(
        (4,), _second_order, lambda w: prox.second_order_cone(), lambda s: cp.SOC(s[0], s[1:])
    ),
    "semidefinite cone": Piece(
        (6,), _semidefinite, None, lambda s: cp.reshape(s @ _BASIS, (3, 3), order="C") >> 0
    ),
    "exponential cone": Piece(
        (3,),
        _on_surface(_exponential_ray, _exponential_normal),
        lambda w: prox.exponential_cone(),
        lambda s: cp.ExpCone(s[0], s[1], s[2]),
    ),
    "power cone": Piece(
        (3,),
        _on_surface(_power_ray, _power_normal),
        lambda w: prox.power_cone(_ALPHA),
        lambda s: cp.PowCone3D(s[0], s[1], s[2], _ALPHA),
    ),
}
PENALTIES = {
    "l1": Piece((6,), _l1, prox.l1),
    "hinge": Piece((6,), _hinge, prox.hinge),
    "group_lasso": Piece((3, 2), _group_lasso, prox.group_lasso),
    "nuclear": Piece((2, 3), _nuclear, prox.nuclear),
    "linf": Piece((6,), _linf, prox.linf),
    "entropy": Piece((6,), _entropy, prox.entropy),
    "simplex": Piece((6,), _simplex, prox.simplex),
    "l2_ball": Piece((6,), _l2_ball, prox.l2_ball),
}
