"""Pad a small program to one of a few dense shapes, so that a new model rarely compiles.

The added variables appear in no row. The added rows have no bounds, or hold a constant from inside
their cone, so their multipliers are 0 at every solution. Which kinds of cone there are, and the
orders of the semidefinite ones, remain part of the shape.
"""

from typing import Any, NamedTuple

import numpy as np

from .standard import CONE_KINDS, ConeProgram, Cones, Matrix, QuadraticProgram, cone_rows

SHAPES = ((16, 48), (48, 128), (128, 320))
"""Variables and rows. Bounds on variables are rows, hence more rows than variables. Beyond the
last shape a sparse solve is much faster than a dense one."""

_MOST_PACKED_ENTRIES = 300  # of semidefinite cones; a longer dense matrix would be slow


def pad_qp(qp: QuadraticProgram, shapes: tuple[tuple[int, int], ...] = SHAPES) -> QuadraticProgram:
    """The QP in the first shape that holds it, or unchanged if none does.

    Its own variables and rows come first: the answer is `x[:n]` and `y[:m]`, certificates included.
    """
    rows, size = qp.A.shape
    shape = next(((n, m) for n, m in shapes if size <= n and rows <= m), None)
    if shape is None:
        return qp
    more_variables, more_rows = shape[0] - size, shape[1] - rows
    P = np.pad(_dense(qp.P), (0, more_variables))
    added = np.arange(size, shape[0])
    P[added, added] = _curvature(P)
    return QuadraticProgram(
        P,
        np.pad(_dense(qp.q), (0, more_variables)),
        np.pad(_dense(qp.A), ((0, more_rows), (0, more_variables))),
        np.pad(_dense(qp.l), (0, more_rows), constant_values=-np.inf),
        np.pad(_dense(qp.u), (0, more_rows), constant_values=np.inf),
    )


def _curvature(P: np.ndarray) -> float:
    """Of the added variables: the problem's own, so that no scale of the problem changes."""
    diagonal = np.diagonal(P)
    positive = diagonal[diagonal > 0]
    return float(np.median(positive)) if len(positive) else 0.0


def _dense(array: Matrix) -> np.ndarray:
    return np.asarray(array.toarray() if hasattr(array, "toarray") else array, float)


class _ConeShape(NamedTuple):
    variables: int
    equalities: int
    inequalities: int
    second_order_cones: int
    second_order_entries: int
    triples: int
    """Exponential cones, and power cones likewise."""


_CONE_SHAPES = (_ConeShape(16, 8, 24, 5, 30, 6), _ConeShape(48, 24, 64, 16, 96, 20))


def _added_cones(cones: Cones, shape: _ConeShape) -> Cones | None:
    """None if the cones do not fit."""
    count = shape.second_order_cones - len(cones["q"])
    spare = shape.second_order_entries - sum(cones["q"]) - 2 * count
    equalities, inequalities = shape.equalities - cones["z"], shape.inequalities - cones["l"]
    exponential, power = shape.triples - cones["ep"], shape.triples - len(cones["p"])
    if min(count - 1, spare, equalities, inequalities, exponential, power) < 0:
        return None
    q = [2] * (count - 1) + [2 + spare] if cones["q"] else []
    ep, p = exponential if cones["ep"] else 0, [0.5] * power if cones["p"] else []
    return Cones(z=equalities, l=inequalities, q=q, s=[], ep=ep, ed=0, p=p)


def _inside(cones: Cones) -> np.ndarray:
    """A point inside cones of the kinds that are added."""
    second_order = [np.eye(1, size)[0] for size in cones["q"]]
    triples = np.tile([-1, 1, 1], cones["ep"]), np.tile([1, 1, 0], len(cones["p"]))
    return np.concatenate([np.zeros(cones["z"]), np.ones(cones["l"]), *second_order, *triples])


def pad_cone_program(program: ConeProgram) -> tuple[ConeProgram, np.ndarray]:
    """The program in the first shape that holds it, or unchanged; and where its own rows are.

    Its own variables come first.
    """
    _, q, _, b, cones = program[:5]
    own = cone_rows(cones)
    fits = ((x, _added_cones(cones, x)) for x in _CONE_SHAPES if len(q) <= x.variables)
    shape, added = next((fit for fit in fits if fit[1] is not None), (None, None))
    if shape is None or added is None or len(own["s"]) > _MOST_PACKED_ENTRIES:
        return program, np.arange(len(b))
    P, q, A = pad_qp(program.as_qp(), ((shape.variables, len(b)),))[:3]
    ends = np.cumsum([len(rows) for rows in own.values()])
    places = np.repeat(ends, [len(rows) for rows in cone_rows(added).values()])
    is_own = np.insert(np.ones(len(b), bool), places, False)
    b = np.insert(b, places, _typical_distance(A, b) * _inside(added))
    both: Any = {kind: cones[kind] + added[kind] for kind in CONE_KINDS}  # type: ignore[literal-required]
    return ConeProgram(P, q, np.insert(A, places, 0, axis=0), b, both), np.flatnonzero(is_own)


def _typical_distance(A: np.ndarray, b: np.ndarray) -> float:
    """Of the rows from the origin, so that the added ones change no scale of the problem.

    Most of the rows may be loose bounds, hence the limit.
    """
    lengths = np.linalg.norm(A, axis=1)
    real = (lengths > 0) & (b != 0)
    distances = np.abs(b[real]) / lengths[real]
    return float(min(np.median(distances), 1e3 * distances.min())) if real.any() else 1.0
