"""What a sweep returns."""

from pathlib import Path
from typing import Any

import numpy as np
from jax import Array

from .._model.solution import Solution, Status
from .._tools.tables import write_rows
from .._tools.tree import static


class SweepSolution(Solution):
    """A solution whose fields lead with the axes of the grid, in the order of `grid`."""

    _values: tuple[Array, ...]
    """For each axis, its value at every grid point."""
    _names: tuple[str, ...] = static()

    @property
    def grid(self) -> dict[str, Array]:
        """The name and the values of each axis."""
        return {
            name: values[(0,) * i + (slice(None),) + (0,) * (values.ndim - i - 1)]
            for i, (name, values) in enumerate(zip(self._names, self._values, strict=True))
        }

    @property
    def best(self) -> dict[str, float] | None:
        """The grid point that was solved in the fewest iterations; None if none was solved."""
        solved = [row for row in self.table() if row["status"] == Status.SOLVED.name]
        row = min(solved, key=lambda row: row["iterations"], default=None)
        return None if row is None else {name: float(row[name]) for name in self._names}

    def table(self) -> list[dict[str, float | str]]:
        """One row for each grid point, with its status, iterations, objective and residuals."""
        columns: dict[str, Any] = dict(zip(self._names, self._values, strict=True))
        columns["status"] = np.array([Status(code).name for code in np.ravel(self.status)])
        for name in ("iterations", "objective", "primal_residual", "dual_residual"):
            columns[name] = getattr(self, name)
        rows = zip(*(np.ravel(column).tolist() for column in columns.values()), strict=True)
        return [dict(zip(columns, row, strict=True)) for row in rows]

    def to_csv(self, path: str | Path) -> None:
        write_rows(self.table(), path)
