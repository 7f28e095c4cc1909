"""The Newton system of the interior steps, for moves dx, ds and dz:

    P dx + Aᵀ dz = dual        A dx + ds = primal        R ds + R⁻ᵀ dz = -defect

A regularized copy is factored, and its solutions are refined against these equations. The third
holds exactly throughout, since an error there would carry an iterate out of its cone.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._linear.choose import solver_for
from ..._linear.system import System
from ..._tools.reductions import peak
from ..._tools.tree import select
from ..._tools.vectors import cut, head, join, pad, spans
from ...operators._algebra import add, place
from ...operators._base import Operator, Zero
from ...operators._matrices import Dense, Diagonal
from ...operators._sparse import Sparse
from .form import ConicForm
from .interface import Rows, Share
from .pattern import GroupedSparse
from .product import ProductScaling

_MOST_REFINEMENTS = 8

Correction = Callable[[Array, Array], tuple[Array, Array]]
"""From `dual` and `primal`, with no defect, to dx and the scaled dz."""


class Regularization(NamedTuple):
    """In equilibrated units."""

    damping: Array
    """On P's diagonal."""
    softness: Array
    """Of the rows."""
    guard: Array
    """A share of a Schur complement's diagonal, for its rounding."""


class Move(NamedTuple):
    x: Array
    s: Array
    z: Array
    s_scaled: Array
    z_scaled: Array


class Factored(NamedTuple):
    """The system, and the passage to it and back."""

    system: System
    through: Callable[[Callable[[Array, Array], tuple[Array, Array]]], Correction]


def assemble(form: ConicForm, scaling: ProductScaling, regularization: Regularization) -> Factored:
    damping = regularization.damping * form.sigma / form.columns**2
    matrix = add(form.P, Diagonal.of(damping, len(damping)))
    softness = regularization.softness / (form.sigma * form.rows**2)
    if isinstance(form.A, GroupedSparse):
        return _sparse(form.A, matrix, scaling, softness, regularization.guard)
    rows = jax.vmap(scaling.scale, 1, 1)(form.A.dense(damping.dtype))
    stiffness = jnp.where(form.cone.pinned(), 1 / softness, 1)
    guard = Diagonal.of(regularization.guard * (stiffness @ rows**2), len(damping))
    system = System(add(matrix, guard), Dense(rows), Diagonal.of(stiffness, len(stiffness)))
    return Factored(system, lambda solve: lambda dual, primal: solve(dual, scaling.scale(primal)))


def _shares(A: GroupedSparse, scaling: ProductScaling, softness: Array) -> list[Share]:
    shares = []
    for (own, at), slots, layout in zip(scaling.pieces, spans(A.counts), A.layouts, strict=True):
        i, j, values = (cut(vector, slots) for vector in A.entries())
        shares.append(own.share(Rows((i - at.start, j, values), A.shape[1], layout, cut(softness, at))))
    return shares


def _sparse(
    A: GroupedSparse, matrix: Operator, scaling: ProductScaling, softness: Array, guard: Array
) -> Factored:
    shares, (height, width) = _shares(A, scaling, softness), A.shape
    row_spans = spans(len(share.stiffness) for share in shares)
    own_spans = spans(share.own_variables for share in shares)
    count, order = row_spans[-1].stop, width + own_spans[-1].stop

    entries = []
    for share, rows, own in zip(shares, row_spans, own_spans, strict=True):
        i, j, values = share.entries
        entries.append((i + rows.start, jnp.where(j < width, j, j + own.start), values))
    i, j, values = (join(*vectors) for vectors in zip(*entries, strict=True))
    rows_of_system = Sparse.of(values, i, j, (count, order)) if len(i) else Zero((count, order))

    schur = [share.matrix for share in shares if share.matrix is not None]
    if schur:
        rounding = guard * add(*schur).diagonal(softness.dtype)
        matrix = add(matrix, *schur, Diagonal.of(rounding, width))
    terms = [place(matrix, range(width), range(width), (order, order))]
    if order > width:
        terms.append(Diagonal.of(jnp.asarray(np.arange(order) >= width, softness.dtype), order))
    stiffness = Diagonal.of(join(*(share.stiffness for share in shares)), count)

    def through(solve: Correction) -> Correction:
        def correction(dual: Array, primal: Array) -> tuple[Array, Array]:
            parts = [cut(primal, at) for _, at in scaling.pieces]
            if schur:
                pulls = (
                    jnp.zeros_like(b) if share.matrix is None else own.multiplier(own.scale(b))
                    for share, (own, _), b in zip(shares, scaling.pieces, parts, strict=True)
                )
                dual = dual + A.rmv(join(*pulls))
            targets = join(*(share.target(b) for share, b in zip(shares, parts, strict=True)))
            dx, force = solve(pad(dual, range(width), order), targets)
            miss = A.mv(head(dx, width)) - primal
            scaled = (
                share.scaled(cut(force, rows), cut(miss, at))
                for share, rows, (_, at) in zip(shares, row_spans, scaling.pieces, strict=True)
            )
            return head(dx, width), join(*scaled)

        return correction

    return Factored(System(add(*terms), rows_of_system, stiffness), through)


class _Refinement(NamedTuple):
    move: Move
    dual: Array
    """What is left of the first equation; likewise `primal`."""
    primal: Array
    error: Array
    count: Array
    going: Array


def factor(
    form: ConicForm, scaling: ProductScaling, regularization: Regularization
) -> Callable[[Array, Array, Array, Array], tuple[Move, Array]]:
    """A function from `dual`, `primal`, `defect` and the error wanted, to the move and its error."""
    system, through = assemble(form, scaling, regularization)
    correction = through(solver_for(system).factor(system))

    def solve(dual: Array, primal: Array, defect: Array, wanted: Array) -> tuple[Move, Array]:
        def refine(old: _Refinement) -> _Refinement:
            dx, scaled = correction(old.dual, old.primal)
            ds, dz = -scaling.slack(scaled), scaling.multiplier(scaled)
            move = jax.tree.map(jnp.add, old.move, Move(dx, ds, dz, -scaled, scaled))
            dual_left = dual - form.P.mv(move.x) - form.A.rmv(move.z)
            primal_left = primal - form.A.mv(move.x) - move.s
            error = form.size_of(dual_left, primal_left)
            going = (error > wanted) & (error < old.error / 2) & (old.count < _MOST_REFINEMENTS)
            better = (error < old.error) | (old.count == 0)
            move, error = select(better, (move, error), (old.move, old.error))
            return _Refinement(move, dual_left, primal_left, error, old.count + 1, going)

        zero, ds = jnp.zeros_like(primal), -scaling.slack(defect)
        move = Move(jnp.zeros_like(dual), ds, zero, -defect, zero)
        unknown = jnp.full_like(wanted, jnp.inf)
        first = _Refinement(move, dual, primal - ds, unknown, jnp.int32(0), jnp.array(True))
        last = jax.lax.while_loop(lambda state: state.going, refine, first)
        return last.move, last.error

    return solve
