"""`madmm solve`: solve a QP, an LP or a cone program from a file."""

import contextlib
import json
import math
import sys
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .._api.cones import solve_cone
from .._api.qp import QPSolution, solve_qp
from .._engine.watch import current_account
from .._formats.files import CONE_SUFFIXES, read_cone_program, read_program
from .._formats.lines import listed
from .._formats.padding import SHAPES, pad_qp
from .._formats.standard import ConeProgram, QuadraticProgram, symmetric_matrix, triangle_size
from .._formats.text import InputError, format_suffix
from .._model.settings import iteration_limit
from .._model.solution import Result, Status
from .._verdict.status import is_conclusive, status_of_bounds

FORMAT = 1

_SHAPES = (*SHAPES, (384, 960))
"""The command solves once, so even a slow dense solve ends sooner than a compilation."""
_PADDED_STEPS = 2000
"""A padded solve that succeeds seldom takes half as many."""


class _Answer(NamedTuple):
    summary: dict[str, object]
    vectors: dict[str, object]
    """What only `--output` writes."""


def solve_file(
    path: Path,
    *,
    tol: float | None,
    max_iter: int | None,
    as_json: bool,
    output: Path | None,
    verbose: bool,
    time_limit: float | None = None,
    progress: bool | None = None,
) -> bool:
    """Return whether it was solved."""
    if output is not None and not output.parent.is_dir():
        raise InputError(f"cannot write {output}: the folder {output.parent} does not exist")
    if output is not None and output.exists() and path.exists() and output.samefile(path):
        raise InputError(f"--output would overwrite the problem, {path}")
    settings = {"tol": tol, "max_iter": max_iter, "verbose": verbose}
    settings |= {"time_limit": time_limit, "progress": progress}
    with warnings.catch_warnings(record=True) as caught, contextlib.redirect_stdout(sys.stderr):
        warnings.simplefilter("always", UserWarning)
        if format_suffix(path) in CONE_SUFFIXES:
            summary, vectors = _solve_cone(read_cone_program(path, _warn), settings)
        else:
            summary, vectors = _solve_qp(read_program(path, _warn), settings)
    for message in dict.fromkeys(str(warning.message) for warning in caught):
        _warn(message)
    if output is not None:
        output.write_text(
            json.dumps({"format": FORMAT} | summary | vectors, indent=1) + "\n", encoding="utf-8"
        )
    if as_json:
        print(json.dumps(summary))
    else:
        for key, value in summary.items():
            if value is not None:
                print(f"{key.replace('_', ' '):16} {value}")
    return summary["status"] == Status.SOLVED.name


def _warn(message: object) -> None:
    print(f"madmm: warning: {message}", file=sys.stderr)


def _solve_qp(program: QuadraticProgram, settings: dict[str, Any]) -> _Answer:
    if (status := status_of_bounds(program.l, program.u)) is not None:
        row = int(np.argmax(program.l > program.u))
        message = f"The bounds of row {row} cross (bounds on variables come last)."
        if program.names and len(columns := program.A[[row]].nonzero()[1]) == 1:
            message += f" It bounds {listed([program.names[columns[0]]])}."
        return _Answer({"status": status.name, "objective": None, "message": message}, {})
    rows, size = program.A.shape
    solution = _padded_first(program, settings)
    x, y = np.asarray(solution.x)[:size], np.asarray(solution.y)[:rows]
    vectors: dict[str, object] = {"names": list(program.names), "x": _numbers(x), "y": _numbers(y)}
    return _Answer(_summary(solution, program), vectors)


def _padded_first(qp: QuadraticProgram, settings: dict[str, Any]) -> QPSolution:
    """The sparse factorization copes with worse conditioning, so it gets what is left unsolved."""
    if (padded := pad_qp(qp, _SHAPES)) is not qp:
        limit = iteration_limit(settings["max_iter"])
        shortened: dict[str, Any] = settings | {"max_iter": min(limit, _PADDED_STEPS)}
        solution = solve_qp(*padded[:5], **shortened)
        is_over = int(solution.iterations) >= limit or current_account().was_stopped
        if is_conclusive(int(solution.status)) or is_over:
            return solution
    return solve_qp(*qp[:5], **settings)


def _solve_cone(program: ConeProgram, settings: dict[str, Any]) -> _Answer:
    solution = solve_cone(*program[:5], **settings)
    ends = np.cumsum([program.scalars, *map(triangle_size, program.matrices)])
    scalars, *triangles, _ = np.split(solution.x, ends)
    matrices = map(symmetric_matrix, triangles, program.matrices)
    vectors: dict[str, object] = {
        "names": [],
        "x": _numbers(scalars),
        "y": _numbers(solution.y),
        "matrices": [[_numbers(row) for row in matrix] for matrix in matrices],
        "cones": program.cones,
    }
    return _Answer(_summary(solution, program), vectors)


def _summary(solution: Result, program: QuadraticProgram | ConeProgram) -> dict[str, object]:
    status = Status(int(solution.status))
    return {
        "status": status.name,
        "objective": _number(program.sense * (float(solution.objective) + program.constant)),
        "iterations": int(solution.iterations),
        "primal_residual": _number(float(solution.primal_residual)),
        "dual_residual": _number(float(solution.dual_residual)),
        "objective_error": _number(float(np.asarray(solution.objective_error))),
        "message": status.message,
    }


def _number(value: float) -> float | None:
    """JSON has no infinity or NaN."""
    return value if math.isfinite(value) else None


def _numbers(vector: ArrayLike) -> list[float | None]:
    return [_number(value) for value in np.asarray(vector, float).tolist()]
