"""One trial: plant a problem, differentiate it in both modes, and compare."""

import functools
from typing import NamedTuple

import jax
import numpy as np

from .families import FAMILIES, IMPLIED
from .planted import Data, Planted, exact, plant

_UNSEEN = 1e-4  # of the whole derivative: a smaller part of it is judged against this


class Implied(NamedTuple):
    """Redundant rows, as combinations of the others. One with no `room` may be active."""

    of_inequalities: np.ndarray
    room: np.ndarray
    of_equalities: np.ndarray

    @property
    def is_rounded(self):
        """Whether a sum of rows may be active. In floating point it is not quite their sum."""
        rows = [*self.of_inequalities, *self.of_equalities]
        return not self.room.any() and any(np.count_nonzero(row) > 1 or 3 in row for row in rows)

    def for_rows_scaled_by(self, factors):
        unequal, equal = np.split(factors, [self.of_inequalities.shape[1]])
        return Implied(self.of_inequalities / unequal, self.room, self.of_equalities / equal)


class Trial(NamedTuple):
    seed: int
    solved: bool
    error: float
    """The largest relative one; NaN if a derivative is."""
    draws: int
    margin: float
    condition: float


def allowed_error(dtype):
    return 1e-4 if dtype == np.float64 else 1e-2


def _implied(random, shape):
    redundant, sums = random.random(2) < 0.5

    def combinations(count, rows):
        weights = np.zeros((count, rows))
        for row in weights[: count * (rows > 0)]:
            row[random.integers(rows)] = random.choice([1, 2])
            row[random.integers(rows)] += sums
        return weights

    room = np.where(redundant, 0, np.ones(IMPLIED))
    equalities = redundant * combinations(1, shape.equalities)
    return Implied(combinations(IMPLIED, shape.inequalities), room, equalities)


def _units(random, shape):
    """Factors on the data and on x. They are powers of two, and so round nothing."""

    def powers(size, spread):
        return 2.0 ** (random.integers(-spread, spread + 1, size) * (random.random() < 0.5))

    cost, columns = powers((), 8), powers(shape.variables, 4)
    rows = np.append(np.ones(shape.own_rows), powers(shape.inequalities + shape.equalities, 6))
    if shape.direct:
        columns[: shape.own_rows] = 1
    is_set = shape.piece is None or shape.piece.constraint or shape.piece.entry(1.0).is_set
    P, A = cost * np.outer(columns, columns), np.outer(rows, columns)
    return Data(P, cost * columns, A, rows, np.ones(()) if is_set else cost), columns


def _random_change(random, shape, data):
    P, q, A, b, weight = (random.normal(size=np.shape(array)) for array in data)
    return _without_constants(shape, Data((P + P.T) / 2, q, A, b, weight))


def _without_constants(shape, change):
    fixed = np.arange(len(change.b)) < shape.direct * shape.own_rows
    return change._replace(A=change.A * ~fixed[:, None], b=change.b * ~fixed)


def _error(found, right):
    """The worst of the derivative in one direction, and the gradient in each argument."""
    sizes = np.array([np.linalg.norm(array) for array in right])
    misses = np.array([np.linalg.norm(a - b) for a, b in zip(found, right, strict=True)])
    return np.max(misses / np.maximum(sizes, _UNSEEN * max(sizes.max(), 1e-2)))


class _Case(NamedTuple):
    planted: Planted
    change: Data
    weights: np.ndarray
    right: list


def _case(random, shape, dtype, rounding):
    """None unless it has a derivative that the `rounding` of its data leaves in place."""

    def rounded(data):
        return Data(*(np.asarray(array, dtype).astype(float) for array in data))

    planted = plant(random, shape)
    data = rounded(planted.data)
    change = rounded(_random_change(random, shape, data))
    weights, noise = random.normal(size=len(data.q)), _random_change(random, shape, data)
    shaken = jax.tree.map(lambda a, b: np.asarray(a * (1 + 2 * rounding * b)), data, noise)
    found = [exact(planted, each) for each in (data, shaken)]
    # Where solutions are many, rounding picks one, whose derivative is all rounding too.
    if any(each is None for each in (*found, exact(planted, planted.data))):
        return None
    right, other = (
        [each.forward(change), *_without_constants(shape, each.reverse(weights))] for each in found
    )
    stable = _error(other, right) < allowed_error(dtype) / 3
    return _Case(planted._replace(data=data), change, weights, right) if stable else None


def _draw(seed, family, dtype):
    random, case, draws = np.random.default_rng(seed), None, 0
    implied = _implied(random, family.shape)
    rounding = np.finfo(dtype if family.rounds_its_data or implied.is_rounded else np.float64).eps
    while case is None:
        case, draws = _case(random, family.shape, dtype, rounding), draws + 1
    return *case, draws, implied, random


@functools.cache
def _differentiate(name, **settings):
    family = FAMILIES[name]

    def both_modes(data, change, weights, implied):
        def solve(data):
            return family.solve(family.shape, data, implied, **settings)

        _, linear, solved = jax.linearize(solve, data, has_aux=True)
        return solved, linear(change), jax.linear_transpose(linear, data)(weights)[0]

    return jax.jit(both_modes)


def trial(name, seed, dtype, **settings):
    family = FAMILIES[name]
    planted, change, weights, right, draws, implied, random = _draw(seed, family, dtype)
    units, columns = _units(random, family.shape)
    implied = implied.for_rows_scaled_by(units.b[family.shape.own_rows :])
    scaled = (jax.tree.map(np.multiply, units, data) for data in (planted.data, change))
    arguments = *scaled, weights * columns, implied
    arguments = jax.tree.map(lambda array: np.asarray(array, dtype), arguments)
    with jax.enable_x64(dtype == np.float64):
        solved, forward, reverse = jax.device_get(_differentiate(name, **settings)(*arguments))
    reverse = jax.tree.map(np.multiply, units, reverse)
    found = [forward * columns, *reverse._replace(P=(reverse.P + reverse.P.T) / 2)]
    return Trial(seed, bool(solved), _error(found, right), draws, planted.margin, planted.condition)
