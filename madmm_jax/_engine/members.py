"""A batch of solves, and what its members can share."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._admm.images import has_images
from .._geometry.setup import Setup
from .._linear.tuning import most_written_out
from .._tools.arrays import positive_or
from .._tools.batch import axes, take
from .._tools.reductions import inf_norm
from .._tools.tree import is_a, nodes_of
from ..operators._matrices import Dense, Rounded
from ..operators._products import in_one_piece
from ..smooth._calculus import Composed, NormalEquations
from . import tuning
from .loop import LoopState


class Batch(NamedTuple):
    setup: Setup
    marks: Setup
    """For each leaf of the setup, whether it has an axis of members."""
    carries: LoopState

    @property
    def size(self) -> int:
        return len(self.carries.phase)

    @property
    def has_own_metrics(self) -> bool:
        return any(jax.tree.leaves(self.marks.plan.metrics))

    @property
    def is_a_path(self) -> bool:
        """Not if the user gave a warm start."""
        return self.setup.settings.options.path and self.carries.admm.check_first is None

    def members(self, index: Array) -> "Batch":
        carries = jax.tree.map(lambda leaf: leaf[index], self.carries)
        return Batch(take(self.setup, self.marks, index), self.marks, carries)

    def with_phi(self, phi: object, marks: object) -> "Batch":
        setup, own = (
            x._replace(model=x.model._replace(phi=y))
            for x, y in zip(self[:2], (phi, marks), strict=True)
        )
        return Batch(setup, own, self.carries)


def with_whole_matrices(batch: Batch) -> Batch:
    """A single solve stores a large quadratic by blocks. Products with many vectors want one."""
    setup, marks, _ = batch
    if any(jax.tree.leaves(marks.model.phi)) or has_images(setup):
        return batch
    phi = in_one_piece(setup.model.phi, setup.model.dtype)
    return batch.with_phi(phi, jax.tree.map(lambda _: False, phi))


def with_normal_equations(batch: Batch) -> Batch:
    """Least squares with a tall, dense X take XᵀX, if there are members enough to repay it.

    That squares the condition, so it needs float64. The objective that is reported is still X's.
    """
    model = batch.setup.model
    terms, structure = jax.tree.flatten(model.phi, is_a(Composed))
    marks = jax.tree.leaves(batch.marks.model.phi, is_a(Composed))
    for i, term in enumerate(terms):
        if model.dtype == np.float64 and isinstance(term, Composed) and _repays(term, batch.size):
            terms[i], marks[i] = _shared(term, marks[i], batch.size, model.dtype)
    if not nodes_of(terms, NormalEquations):
        return batch
    admm = batch.carries.admm
    rule = admm.pause_rule.with_cheaper_steps(tuning.gain_of_normal_equations)
    batch = batch._replace(carries=batch.carries._replace(admm=admm._replace(pause_rule=rule)))
    return batch.with_phi(*(jax.tree.unflatten(structure, x) for x in (terms, marks)))


def _repays(term: Composed, members: int) -> bool:
    rows, columns = term.X.shape
    is_dense = 2 * sum(matrix.stored for matrix in nodes_of(term.X, Dense)) >= rows * columns
    fits = (
        tuning.fewest_columns
        <= columns
        <= min(rows, most_written_out, tuning.columns_for_a_member * members)
    )
    return is_dense and fits and term.is_quadratic


def _shared(
    term: Composed, marks: Composed, size: int, dtype: np.dtype
) -> tuple[Composed, Composed]:
    """With its marks. It stays as it is if the members' Hessians differ."""
    zero = jnp.zeros(term.X.shape[1], dtype)

    def parts(term: Composed) -> tuple[Dense, tuple[Array, Array]]:
        return Dense(term.hessian(zero).dense(dtype)), (term.gradient(zero), term.value(zero))

    has_members = any(jax.tree.leaves(marks))
    of_members = jax.vmap(parts, (axes(marks),), (None, 0), axis_size=size)
    try:
        normal, vectors = (of_members if has_members else parts)(term)
    except ValueError:  # vmap refuses a result with no axis that depends on the member
        return term, marks
    rounded = Rounded.of(normal, positive_or(inf_norm(normal.diagonal(dtype)), 1))
    matrices = normal, rounded
    own: Any = *jax.tree.map(lambda _: False, matrices), has_members, has_members
    return NormalEquations(term.inner, term.X, *matrices, *vectors), NormalEquations(
        marks.inner, marks.X, *own
    )
