"""Choose each block's metric so that the conditions of Theorem 4.1 hold."""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from .._linear.choose import solver_for
from .._linear.dense import refuse_beyond_dense_limit
from .._linear.system import LinearSolver, System
from .._linear.tuning import small
from .._model.model import Block
from .._tools import lapack
from .._tools.arrays import epsilon, positive_or, ratio
from .._tools.faults import Check
from .._tools.reductions import inf_norm, mean
from .._tools.vectors import cut
from ..operators._algebra import add, summands
from ..operators._base import Operator, ZeroMap
from ..operators._matrices import Diagonal
from ..operators._products import Sandwich
from ..operators._signal import Difference
from . import tuning
from .metrics import (
    DenseMetric,
    DiagonalMetric,
    ExactMetric,
    FourierMetric,
    GaussSeidelMetric,
    Metric,
)
from .spectrum import dominating_multiple


class Pieces(NamedTuple):
    """What a metric must dominate: a diagonal block each of Q, H and the weighted AᵀA."""

    Q: Operator
    H: Operator
    AtA: Operator

    def window(self, rows: range, columns: range) -> "Pieces":
        return Pieces(*(operator.window(rows, columns) for operator in self))


def choose_metric(block: Block, pieces: Pieces, unit: Array, fills_in: bool) -> Metric:
    """`unit` is the identity of the equilibrated variables, a little of which makes S definite."""
    if len(block.parts) == 1 or not Block(block.parts[1:]).is_smooth:
        return _exact(block, pieces, unit, fills_in) or diagonal_metric(block, pieces, unit)
    own = [(Block((part,)), pieces.window(at, at), cut(unit, at)) for part, at in block.pieces]
    later = [_exact(*arguments, fills_in) for arguments in own[1:]]
    if None in later:
        return diagonal_metric(block, pieces, unit)
    spans = [at for _, at in block.pieces]
    couplings = {
        (i, j): tuple(pieces.window(spans[i], spans[j]))
        for i, j in itertools.combinations(range(len(spans)), 2)
    }
    return GaussSeidelMetric((choose_metric(*own[0], fills_in), *later), couplings)  # type: ignore[arg-type]


def can_be_exact(block: Block, pieces: Pieces, fills_in: bool) -> bool:
    """Whether the block has no prox, and its systems are factored."""
    if not block.is_smooth or block.size <= small:
        return block.is_smooth
    total = add(*pieces)
    system = System.without_rows(total, np.dtype(np.float32))
    return total.is_diagonal or _factors(solver_for(system), fills_in)


def _factors(solver: LinearSolver, fills_in: bool) -> bool:
    return not (solver.may_iterate if fills_in else solver.is_iterative)


def _bound(block: Block, operator: Operator, dtype: DTypeLike, shape: Array | None = None) -> Array:
    """A diagonal above `operator`, constant on each part whose prox takes a single step."""
    if shape is not None:
        return dominating_multiple(operator, block.tie(shape, mean))
    diagonal = jnp.maximum(operator.diagonal(dtype), 0)
    if operator.is_diagonal:
        return block.tie(diagonal, jnp.max)
    ceilings = [c for term in summands(operator) if (c := _ceiling(term, dtype)) is not None]
    if len(ceilings) == len(summands(operator)):
        return block.tie(sum(ceilings, jnp.zeros_like(diagonal)), jnp.max)
    return dominating_multiple(operator, block.tie(diagonal, mean))


def _ceiling(term: Operator, dtype: DTypeLike) -> Array | None:
    """A tight diagonal above the term, where one is known without products."""
    if term.is_diagonal:
        return jnp.maximum(term.diagonal(dtype), 0)
    if isinstance(term, Sandwich) and term.is_gram and isinstance(term.left, Difference):
        return term.left.squared_norm * jnp.max(term.middle.diagonal(dtype))
    return None


def diagonal_metric(
    block: Block, pieces: Pieces, unit: Array, shape: Array | None = None
) -> Metric:
    """`shape` is that of the bound on AᵀA, if not its own diagonal."""
    Q, H = (_bound(block, operator, unit.dtype) for operator in pieces[:2])
    AtA = _bound(block, pieces.AtA, unit.dtype, shape)
    share, unweighted = tuning.definite(unit.dtype), tuning.unweighted(unit.dtype)
    floor, more = jnp.where(Q + H + AtA > 0, share * unit, unweighted * unit), 1 + share
    return DiagonalMetric(more * Q, more * H, more * AtA + floor)


def _exact(block: Block, pieces: Pieces, unit: Array, fills_in: bool) -> Metric | None:
    """`Q + H + σAᵀA` itself; None if the block has a prox, or no system with it can be solved."""
    if not block.is_smooth:
        return None
    if all(operator.is_diagonal for operator in pieces):
        return diagonal_metric(block, pieces, unit)
    curvature = add(pieces.Q, pieces.H)
    total = add(curvature, pieces.AtA)
    solver = solver_for(System.without_rows(total, np.dtype(unit.dtype)))

    # An FFT serves if all is periodic, or if the constraint is and no dense factor is affordable.
    grid = total.grid or (None if solver.is_dense else pieces.AtA.grid)
    if grid:
        if curvature.grid not in (grid, ()):
            bound = dominating_multiple(curvature, jnp.ones_like(unit))[0]
            curvature = Diagonal.of(bound, len(unit))
        return FourierMetric.of(_definite(curvature, pieces, unit, mean), grid)
    if not _factors(solver, fills_in):
        return None
    metric = _definite(curvature, pieces, unit, lambda floor: floor)
    return DenseMetric.of(metric) if solver.is_dense else metric


def _definite(
    curvature: Operator, pieces: Pieces, unit: Array, shaped: Callable[[Array], Array]
) -> ExactMetric:
    """Add a little of their diagonals to the two operators, in the form that `shaped` gives."""
    dtype, size = unit.dtype, len(unit)
    own_diagonal = curvature.diagonal(dtype)
    own_floor = shaped(tuning.definite(dtype) * jnp.abs(own_diagonal))
    if not isinstance(curvature, ZeroMap):
        curvature = add(curvature, Diagonal.of(own_floor, size))
    AtA_diagonal = pieces.AtA.diagonal(dtype)
    AtA_floor = shaped(tuning.definite(dtype) * (AtA_diagonal + unit))
    AtA = add(pieces.AtA, Diagonal.of(AtA_floor, size))
    diagonals = own_diagonal + own_floor, AtA_diagonal + AtA_floor
    return ExactMetric(curvature, AtA, diagonals, not isinstance(pieces.H, ZeroMap))


def given_metric(
    block: Block, pieces: Pieces, proximal: Operator, sigma: Array, name: str
) -> tuple[Metric, list[Check]]:
    """The metric for a user's S or T, at one σ."""
    dtype, zero = sigma.dtype, jnp.zeros(block.size, sigma.dtype)
    total = add(pieces.Q, pieces.H, pieces.AtA * sigma, proximal)
    formula = "Q11 + D1 + σAᵀA + S" if name == "S" else "Q22 + D2 + σBᵀB + T"
    definite = f"{name} must be finite and make {formula} positive definite"
    if total.is_diagonal:
        diagonal, stray = total.diagonal(dtype), zero
    else:
        refuse_beyond_dense_limit(block.size, f"a given {name}", f"leave {name} out")
        matrix = total.dense(dtype)
        diagonal = jnp.diagonal(matrix)
        if block.is_smooth:
            exact = ExactMetric(total, ZeroMap(total.shape), (diagonal, zero), has_H=False)
            return DenseMetric.of(exact), [(definite, jnp.isfinite(lapack.cholesky(matrix)))]
        stray = matrix - jnp.diag(diagonal)
    tied = block.tie(diagonal, jnp.max)
    simple = ratio(inf_norm(stray) + inf_norm(tied - diagonal), positive_or(inf_norm(diagonal), 1))
    return DiagonalMetric(tied, zero, zero), [
        (definite, (diagonal > 0) & jnp.isfinite(diagonal)),
        (
            f"{name} must make {formula} diagonal, or a multiple of the identity if the prox is "
            "not separable: otherwise the prox cannot solve the step",
            simple <= 0.1 * epsilon(dtype) ** 0.5,
        ),
    ]
