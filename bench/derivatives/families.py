"""The planted problems as users write them: through `solve_qp`, `layer` and `minimize`."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental.sparse import BCOO

import madmm_jax as mj
from madmm_jax import prox
from madmm_jax.cvxpy import layer

from .pieces import CONES, PENALTIES
from .planted import Shape

IMPLIED = 2
"""How many inequalities each problem has that the others imply."""


class Family(NamedTuple):
    shape: Shape
    solve: Callable
    """From the shape, the data, the implied rows and settings, x and whether it is solved."""
    rounds_its_data: bool = False
    """Whether it computes with the data in their own precision before it solves."""


def _rows(shape, data, implied):
    """The inequalities and the equalities, each as a matrix and a constant."""
    first, last = shape.own_rows, shape.own_rows + shape.inequalities
    table = jnp.column_stack([data.A, data.b])
    redundant = implied.of_inequalities @ table[first:last]
    unequal = jnp.vstack([table[first:last], redundant.at[:, -1].add(implied.room)])
    equal = jnp.vstack([table[last:], implied.of_equalities @ table[last:]])
    return (unequal[:, :-1], unequal[:, -1]), (equal[:, :-1], equal[:, -1])


def _own_rows(shape, data):
    parts = (jnp.split(array[: shape.own_rows], shape.copies) for array in (data.A, data.b))
    return list(zip(*parts, strict=True))


def _qp(shape, data, implied, sparse=False, **settings):
    (G, h), (E, e) = _rows(shape, data, implied)
    P, A, upper = data.P, jnp.vstack([G, E]), jnp.append(jnp.full_like(h, jnp.inf), -e)
    if sparse:
        A = BCOO((A.ravel(), np.indices(A.shape).reshape(2, -1).T), shape=A.shape)
    solution = mj.solve_qp(P, data.q, A, -jnp.append(h, e), upper, **settings)
    return solution.x, solution.success


def _minimize(shape, data, implied, **settings):
    (G, h), (E, e) = _rows(shape, data, implied)
    piece, terms = shape.piece, []
    for A, b in _own_rows(shape, data):

        def image(x, A=A, b=b):
            return (x[: piece.size] if shape.direct else A @ x + b).reshape(piece.shape)

        terms.append((piece.entry(data.weight), image))
    terms += [(prox.box(lower=-h), G), (prox.box(-e, -e), E)] if len(e) else []

    def phi(x):
        return x @ (data.P @ x) / 2 + data.q @ x

    solution = mj.minimize(phi, jnp.zeros_like(data.q), terms, **settings)
    return solution.x, solution.success


@functools.cache
def _as_layer(shape):
    n, piece = shape.variables, shape.piece
    x, P, q = cp.Variable(n), cp.Parameter((n, n), PSD=True), cp.Parameter(n)
    sizes = [piece.size] * shape.copies + [shape.inequalities + IMPLIED, shape.equalities + 1]
    maps = [(cp.Parameter((size, n)), cp.Parameter(size)) for size in sizes]
    *own, unequal, equal = (A @ x + b for A, b in maps)
    constraints = [*map(piece.constraint, own), unequal >= 0, equal == 0]
    problem = cp.Problem(cp.Minimize(cp.quad_form(x, P) / 2 + q @ x), constraints)
    return layer(problem, [P, q, *sum(maps, ())], [x])


def _layer(shape, data, implied):
    maps = [*_own_rows(shape, data), *_rows(shape, data, implied)]
    solution = _as_layer(shape)(data.P, data.q, *jax.tree.leaves(maps))
    return solution.x[0], solution.success


FAMILIES = {
    "QP, 8 by 12": Family(Shape(8, 10, 2), _qp),
    "QP, 30 by 45": Family(Shape(30, 40, 5), _qp),
    "QP, 70 by 80, sparse": Family(Shape(70, 75, 5), functools.partial(_qp, sparse=True)),
    **{
        f"layer, {name}": Family(Shape(10, 8, 1, piece, 2), _layer, rounds_its_data=True)
        for name, piece in CONES.items()
    },
    "minimize, second-order cone": Family(Shape(10, 8, 1, CONES["second-order cone"]), _minimize),
    **{
        f"minimize, {name}": Family(Shape(10, 8, 1, PENALTIES[name]), _minimize)
        for name in ("l1", "hinge", "group_lasso", "nuclear", "linf")
    },
    **{
        f"minimize, {name} of x": Family(Shape(6, 0, 0, PENALTIES[name], direct=True), _minimize)
        for name in ("l1", "group_lasso", "entropy", "simplex", "l2_ball")
    },
}
