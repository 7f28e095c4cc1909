"""`madmm solve`: solve a QP or an LP from a file."""

import contextlib
import json
import math
import sys
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from .._api.qp import solve_qp
from .._model.solution import Status
from .program import Program
from .qp_files import read_program
from .text import InputError

FORMAT = 1


def solve_file(
    path: Path,
    *,
    tol: float | None,
    max_iter: int | None,
    as_json: bool,
    output: Path | None,
    verbose: bool,
) -> bool:
    """Return whether it was solved."""
    if output is not None and not output.parent.is_dir():
        raise InputError(f"cannot write {output}: the folder {output.parent} does not exist")
    if output is not None and output.resolve() == path.resolve():
        raise InputError(f"--output would overwrite the problem, {path}")
    program = read_program(path)
    with warnings.catch_warnings(record=True) as caught, contextlib.redirect_stdout(sys.stderr):
        warnings.simplefilter("always", UserWarning)
        summary, vectors = _solve(program, tol=tol, max_iter=max_iter, verbose=verbose)
    for warning in caught:
        print(f"madmm: warning: {warning.message}", file=sys.stderr)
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
    return bool(summary["status"] == Status.SOLVED.name)


def _solve(program: Program, **settings: Any) -> tuple[dict[str, Any], dict[str, Any]]:
    if np.any(crossed := program.l > program.u):
        message = f"The bounds of row {np.argmax(crossed)} cross (bounds on variables come last)."
        return {"status": Status.INFEASIBLE.name, "objective": None, "message": message}, {}
    solution = solve_qp(*program[:5], **settings)
    status = Status(int(solution.status))
    summary = {
        "status": status.name,
        "objective": _number(program.sense * (float(solution.objective) + program.constant)),
        "iterations": int(solution.iterations),
        "primal_residual": _number(solution.primal_residual),
        "dual_residual": _number(solution.dual_residual),
        "message": status.message,
    }
    x, y = ([_number(value) for value in np.asarray(vector)] for vector in (solution.x, solution.y))
    return summary, {"names": list(program.names), "x": x, "y": y}


def _number(value: Any) -> float | None:
    """JSON has no infinity or NaN."""
    return float(value) if math.isfinite(value) else None
