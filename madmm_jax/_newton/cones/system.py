"""The Newton system of the interior steps, for moves dx, ds and dz:

    P dx + Aᵀ dz = dual        A dx + ds = primal        R ds + R⁻ᵀ dz = -defect

A regularized copy is factored, and its solutions are refined against these equations. The third
holds exactly throughout, since an error there would carry an iterate out of its cone.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..._linear.choose import solver_for
from ..._linear.system import Solve, System
from ..._tools.arrays import ByPrecision
from ..._tools.vectors import cut, head, join, pad, spans, split
from ...operators._algebra import add, place
from ...operators._base import Operator, ZeroMap
from ...operators._matrices import Dense, Diagonal
from ...operators._products import sandwich
from ...operators._sparse import Sparse
from . import tuning
from .form import ConicForm
from .interface import Contribution, GroupRows
from .pattern import GroupedSparse
from .product import ProductScaling
from .refinement import refine

Correction = Callable[[Array, Array], tuple[Array, Array, Array]]
"""From `dual` and `primal`, with no defect, to dx, ds and the scaled dz.

Where rows are not regularized, ds comes from the second equation. That is the same as from the
third, but spares the digits that a passage through R and back would lose.
"""


class Move(NamedTuple):
    x: Array
    s: Array
    z: Array
    s_scaled: Array
    z_scaled: Array


class _Terms(NamedTuple):
    """`Aᵀ RᵀR A`, as `rowsᵀ weights rows` plus Schur complements. It may have more variables."""

    rows: Operator
    weights: Array
    schur: list[Operator]
    through: Callable[[Solve], Correction]


def _dense(A: Operator, equal: Array, scaling: ProductScaling, delta: Array) -> _Terms:
    def through(solve: Solve) -> Correction:
        def correction(dual: Array, primal: Array) -> tuple[Array, Array, Array]:
            answer = solve(dual, scaling.scale(primal))
            return answer.x, jnp.where(equal, 0, primal - A.mv(answer.x)), answer.multiplier

        return correction

    rows = jax.vmap(scaling.scale, 1, 1)(A.dense(delta.dtype))
    return _Terms(Dense(rows), jnp.where(equal, 1 / delta, jnp.ones_like(delta)), [], through)


def _shares(A: GroupedSparse, scaling: ProductScaling, delta: Array) -> list[Contribution]:
    shares = []
    for (own, at), slots, layout in zip(scaling.pieces, spans(A.counts), A.layouts, strict=True):
        i, j, values = (cut(vector, slots) for vector in A.entries())
        rows = GroupRows((i - at.start, j, values), A.shape[1], layout, cut(delta, at))
        shares.append(own.share(rows))
    return shares


def _sparse(A: GroupedSparse, scaling: ProductScaling, delta: Array) -> _Terms:
    shares, width = _shares(A, scaling, delta), A.shape[1]
    row_spans = spans(len(share.weights) for share in shares)
    own_spans = spans(share.own_variables for share in shares)
    count, order = row_spans[-1].stop, width + own_spans[-1].stop

    entries = []
    for share, rows, own in zip(shares, row_spans, own_spans, strict=True):
        i, j, values = share.entries
        entries.append((i + rows.start, jnp.where(j < width, j, j + own.start), values))
    i, j, values = (join(*vectors) for vectors in zip(*entries, strict=True))
    rows_of_system = Sparse.of(values, i, j, (count, order)) if len(i) else ZeroMap((count, order))

    schur = [share.matrix for share in shares if share.matrix is not None]

    def through(solve: Solve) -> Correction:
        def correction(dual: Array, primal: Array) -> tuple[Array, Array, Array]:
            parts = [cut(primal, at) for _, at in scaling.pieces]
            if schur:
                products = (
                    jnp.zeros_like(b) if share.matrix is None else own.multiplier(own.scale(b))
                    for share, (own, _), b in zip(shares, scaling.pieces, parts, strict=True)
                )
                dual = dual + A.rmv(join(*products))
            targets = join(*(share.target(b) for share, b in zip(shares, parts, strict=True)))
            dx, multiplier, _ = solve(pad(dual, range(width), order), targets)
            violation = A.mv(head(dx, width)) - primal
            ds, scaled = [], []
            for share, rows, (own, at) in zip(shares, row_spans, scaling.pieces, strict=True):
                scaled.append(share.scaled(cut(multiplier, rows), cut(violation, at)))
                ds.append(-own.slack(scaled[-1]) if share.matrix is None else -cut(violation, at))
            return head(dx, width), join(*ds), join(*scaled)

        return correction

    return _Terms(rows_of_system, join(*(share.weights for share in shares)), schur, through)


class Assembled(NamedTuple):
    system: System
    dense: System
    """The same for a dense factorization, which needs less regularization. The Schur complements
    are in its Gram matrix, where they are shifted by no more than their rounding."""
    through: Callable[[Solve], Correction]


def assemble(
    form: ConicForm, scaling: ProductScaling, regularization: Array, sigma: Array
) -> Assembled:
    """`regularization` scales the primal and the dual one. σ sets their ratio."""
    dtype, width = regularization.dtype, len(form.q)
    delta = regularization * tuning.dual(dtype) / (sigma * form.rows**2)
    if isinstance(form.A, GroupedSparse):
        terms = _sparse(form.A, scaling, delta)
    else:
        terms = _dense(form.A, form.cone.pinned(), scaling, delta)
    count, order = terms.rows.shape
    weights = Diagonal.of(terms.weights, count)

    def widened(square: Operator) -> Operator:
        return place(square, range(width), range(width), (order, order))

    def regularized(primal: ByPrecision) -> Operator:
        own = regularization * primal(dtype) * sigma / form.columns**2
        return add(widened(form.P), Diagonal.of(join(own, jnp.ones(order - width, dtype)), order))

    schur = [widened(complement) for complement in terms.schur]
    system = System(add(regularized(tuning.sparse_primal), *schur), terms.rows, weights, dtype)
    gram = add(sandwich(terms.rows, weights), *schur)
    dense = System(regularized(tuning.dense_primal), terms.rows, weights, dtype, gram)
    return Assembled(system, dense, terms.through)


class RefinedMove(NamedTuple):
    move: Move
    error: Array
    """What is left of the first two equations, in equilibrated units."""
    first_error: Array
    """The same before any refinement."""


def factor(
    form: ConicForm, scaling: ProductScaling, regularization: Array, sigma: Array, wanted: Array
) -> Callable[[Array, Array, Array], RefinedMove]:
    """A function of `dual`, `primal` and `defect`, which refines until its error is as `wanted`."""
    system, dense, through = assemble(form, scaling, regularization, sigma)
    # Where a sparse factorization breaks down, more regularization helps and CG does not.
    solver = solver_for(system).with_fallback(None)
    correction = through(solver.factor(dense if solver.is_dense else system))
    width, height = len(form.q), len(form.b)
    weights = join(form.columns / form.dual, form.rows / form.primal)
    places = spans([width, height, height, height])

    def approximate(residual: Array) -> Array:
        dx, ds, scaled = correction(*split(residual / weights, width))
        return join(dx, ds, scaling.multiplier(scaled), scaled)

    def product(move: Array) -> Array:
        dx, ds, dz, _ = (cut(move, at) for at in places)
        return weights * join(form.P.mv(dx) + form.A.rmv(dz), form.A.mv(dx) + ds)

    def solve(dual: Array, primal: Array, defect: Array) -> RefinedMove:
        # The whole defect goes to the slack at first, so that regularization shortens dz.
        start = -scaling.slack(defect)
        rhs = weights * join(dual, primal - start)
        found = refine(product, approximate, rhs, places[-1].stop, wanted)
        dx, ds, dz, scaled = (cut(found.solution, at) for at in places)
        move = Move(dx, start + ds, dz, -defect - scaled, scaled)
        return RefinedMove(move, found.error, found.first_error)

    return solve
