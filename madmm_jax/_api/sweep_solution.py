"""What a sweep returns."""

import dataclasses
from collections.abc import Mapping
from pathlib import Path
from typing import Any, TypeVar

import jax
import numpy as np
from jax import Array

from .._model.solution import Result, Solution, Status
from .._tools.kept import kept_jit
from .._tools.tables import write_rows
from .._tools.tree import Tree, static
from .minimize import MinimizeSolution
from .qp import QPSolution

T = TypeVar("T")


class Swept(Tree):
    """What a sweep adds to a result, whose fields lead with the axes of the grid.

    Attributes:
        score: shaped as the grid; None unless `sweep` was given a `score`.
    """

    _values: tuple[Array, ...]
    """For each axis, its value at every grid point."""
    _names: tuple[str, ...] = static()
    score: Array | None = dataclasses.field(default=None, kw_only=True)

    @property
    def grid(self) -> dict[str, Array]:
        """The name and the values of each axis."""
        return {
            name: values[(0,) * i + (slice(None),) + (0,) * (values.ndim - i - 1)]
            for i, (name, values) in enumerate(zip(self._names, self._values, strict=True))
        }

    @property
    def best(self) -> dict[str, float] | None:
        """The solved grid point of least score; with no score, that of fewest iterations.

        It is None if none was solved.
        """
        key = "iterations" if self.score is None else "score"
        solved = (row for row in self.table() if row["status"] == Status.SOLVED.name)
        row = min((x for x in solved if not np.isnan(x[key])), key=lambda x: x[key], default=None)
        return None if row is None else {name: float(row[name]) for name in self._names}

    def table(self) -> list[dict[str, float | str]]:
        """One row for each grid point: its score, status, iterations, objective and residuals."""
        columns: dict[str, Any] = dict(zip(self._names, self._values, strict=True))
        columns |= {} if self.score is None else {"score": self.score}
        columns |= self._by_point()
        columns["status"] = np.array([Status(code).name for code in np.ravel(columns["status"])])
        rows = zip(*(np.ravel(column).tolist() for column in columns.values()), strict=True)
        return [dict(zip(columns, row, strict=True)) for row in rows]

    def to_csv(self, path: str | Path) -> None:
        write_rows(self.table(), path)

    def _by_point(self) -> dict[str, np.ndarray]:
        """A point with several solves, as of folds, has their mean objective, and their worst."""
        names = "status", "iterations", "objective", "primal_residual", "dual_residual"
        shape = np.shape(self._values[0])
        each = {name: np.reshape(np.asarray(getattr(self, name)), (*shape, -1)) for name in names}
        return {name: x.mean(-1) if name == "objective" else x.max(-1) for name, x in each.items()}


class SweepSolution(Swept, Solution):
    """Of a sweep of problems, or of `solve`."""

    __repr__ = Result.__repr__


class MinimizeSweep(Swept, MinimizeSolution):
    __repr__ = MinimizeSolution.__repr__


class QPSweep(Swept, QPSolution):
    __repr__ = Result.__repr__


def on_the_grid(
    members: Result, scores: Array | None, grids: Mapping[str, Array], order: np.ndarray | None
) -> Any:
    """`order` says which point of the grid each member is."""
    kind = next((kind for kind in Swept.__subclasses__() if type(members) in kind.__bases__), None)
    if kind is None:
        raise TypeError(f"problem must return the result of a solve, not {type(members).__name__}")
    shape = next(iter(grids.values())).shape
    places = np.arange(np.prod(shape)) if order is None else np.argsort(order)
    members, scores = _taken((members, scores), places.reshape(shape).astype(np.int32))
    fields = {field.name: getattr(members, field.name) for field in dataclasses.fields(members)}  # type: ignore[arg-type]
    return kind(**fields, _values=tuple(grids.values()), _names=tuple(grids), score=scores)


@kept_jit
def _taken(tree: T, places: np.ndarray) -> T:
    return jax.tree.map(lambda leaf: leaf[places], tree)
