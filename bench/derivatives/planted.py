"""Problems built around a solution and its active face, with their exact derivatives:

    minimize xᵀPx / 2 + qᵀx + g(A x + b)

g is a few copies of a piece, then inequalities `>= 0`, then equalities. Everything is in NumPy.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg

from ..stress.common import ill_conditioned
from .pieces import Piece, jacobian, positive_part

_NEWTON_STEPS = 12


class Shape(NamedTuple):
    variables: int
    inequalities: int
    equalities: int
    piece: Piece | None = None
    copies: int = 1
    direct: bool = False
    """Whether the piece acts on the first entries of x themselves."""

    @property
    def own_rows(self):
        return self.piece.size * self.copies if self.piece else 0


class Data(NamedTuple):
    P: np.ndarray
    q: np.ndarray
    A: np.ndarray
    b: np.ndarray
    weight: np.ndarray


class Planted(NamedTuple):
    data: Data
    z: np.ndarray
    """`A x + b` plus the multiplier."""
    x: np.ndarray
    prox: object
    margin: float
    condition: float


def plant(random, shape):
    n, least, condition = shape.variables, random.uniform(-4, 0), 10 ** random.uniform(0, 6)

    def margin(count):
        return 10 ** np.where(random.random(count) < 0.3, least, random.uniform(least, 0, count))

    pieces = [shape.piece.plant(random, margin) for _ in range(shape.copies) if shape.piece]
    rank = random.choice([0, n // 2, n, n, n])
    room = n - shape.equalities - shape.own_rows // 2
    active = room if rank == 0 else random.integers(room + 1)
    signs = np.where(random.permutation(shape.inequalities) < active, -1, 1)
    slacks = signs * margin(shape.inequalities)
    z = np.concatenate([*(z for z, _ in pieces), slacks, random.normal(size=shape.equalities)])

    def prox(z, weight):
        own, rest = np.split(z, [shape.own_rows])
        parts = zip(pieces, np.split(own, shape.copies), strict=False)
        linear = positive_part(rest[: shape.inequalities]), 0 * rest[shape.inequalities :]
        return np.concatenate([*(near(part, weight) for (_, near), part in parts), *linear])

    s, x = prox(z, 1.0).real, random.normal(size=n)
    factor = ill_conditioned(random, n, n, condition**0.5, rank)
    A = ill_conditioned(random, len(z), n, condition ** random.uniform(0, 0.5), min(len(z), n))
    if shape.direct:
        A[: shape.own_rows], x[: shape.own_rows] = np.eye(n)[: shape.own_rows], s[: shape.own_rows]
    P = factor.T @ factor
    data = Data((P + P.T) / 2, -P @ x - A.T @ (z - s), A, s - A @ x, np.ones(()))
    return Planted(data, z, x, prox, 10**least, condition)


class Exact(NamedTuple):
    data: Data
    x: np.ndarray
    multiplier: np.ndarray
    inverse: np.ndarray
    """The rows for x of the inverse of the KKT map's Jacobian."""
    by_weight: np.ndarray
    """The derivative of that map in the weight."""

    def forward(self, change):
        P, q, A, b, weight = change
        errors = np.append(P @ self.x + q + self.multiplier @ A, A @ self.x + b)
        return -self.inverse @ (errors + weight * self.by_weight)

    def reverse(self, weights):
        adjoint = -weights @ self.inverse
        q, b = np.split(adjoint, [len(self.x)])
        P, A = np.outer(q, self.x), np.outer(self.multiplier, q) + np.outer(b, self.x)
        return Data((P + P.T) / 2, q, A, b, adjoint @ self.by_weight)


def exact(planted, data):
    """For data near the planted ones, by Newton's method. None if that finds no unique solution."""
    (P, q, A, b, weight), x, z, prox = data, planted.x, planted.z, planted.prox
    with np.errstate(all="ignore"):
        for _ in range(_NEWTON_STEPS):
            s, J = prox(z, weight).real, jacobian(lambda z: prox(z, weight), z)
            errors = np.append(P @ x + q + (z - s) @ A, A @ x + b - s)
            matrix = np.block([[P, A.T - A.T @ J], [A, -J]])
            if not np.isfinite(matrix).all() or not np.linalg.cond(matrix) < 1e12:
                return None
            move = scipy.linalg.lu_solve(scipy.linalg.lu_factor(matrix), errors)
            if np.abs(errors).max() < 3e-15 * (1 + np.abs(x).max()):
                ds = jacobian(lambda weight, z=z: prox(z + 0j, weight[0]), weight[None])[:, 0]
                inverse = np.linalg.inv(matrix)[: len(x)]
                return Exact(data, x, z - s, inverse, -np.append(ds @ A, ds))
            x, z = x - move[: len(x)], z - move[len(x) :]
    return None
