"""`madmm run`: one solve, a sweep or a comparison, as a config describes it."""

import dataclasses
from pathlib import Path
from typing import Any

import numpy as np

from .._api.solve import solve
from .._api.sweep import sweep
from .._engine.watch import current_account, one_account
from .._formats.text import InputError, require
from .._model.settings import history_length
from .._model.solution import Status
from .._tools.store import keeping_programs
from .compare import Comparison, compare
from .config import Solver, parse, read_config
from .output import print_table, save_plot, write_csv
from .problems import Instance, read_problem


@dataclasses.dataclass
class Grid:
    tau: list[float] | None = None
    sigma: list[float] | None = None
    adapt: bool | None = None
    stop_at_first: bool = False


def run(
    path: Path, output: Path | None, time_limit: float | None = None, progress: bool | None = None
) -> bool:
    """Return whether it succeeded. `time_limit` replaces the config's."""
    config = read_config(path)
    description, solver = read_problem(config.problem), parse(Solver, config.solver, "solver")
    if time_limit is not None:
        solver.time_limit = time_limit
    stem = (output or Path(config.output)) / path.stem
    if config.sweep is not None and config.compare is not None:
        raise InputError("a config has either [sweep] or [compare], not both")
    if config.compare is not None:
        comparison = parse(Comparison, config.compare, "compare")
        history_length(True, solver.max_iter)  # refuses too long a history before any work
        # Looking a program up would be timed with each method, and Ctrl-C must end them all.
        with keeping_programs(None), one_account():
            return compare(description.build().problem, solver, comparison, path.parent, stem)
    if config.sweep is not None:
        return _sweep(
            parse(Grid, config.sweep, "sweep"), description.build(), solver, stem, progress
        )
    return _solve(description.build(), solver, progress)


def _solve(instance: Instance, solver: Solver, progress: bool | None) -> bool:
    solution = solve(instance.problem, **vars(solver), progress=progress)
    print(solution)
    is_usable = int(solution.status) in (Status.SOLVED, Status.INACCURATE)
    is_best = int(solution.status) == Status.MAX_ITER and current_account().was_stopped
    if instance.names and (is_usable or is_best):
        holdings = np.concatenate([solution.u, solution.v])
        kinds = ["stock"] * len(solution.u) + ["fund"] * len(solution.v)
        held = [i for i in np.argsort(-holdings) if holdings[i] > 0]
        print(f"\nHoldings: {len(held)} of {len(holdings)} assets")
        rows = [(instance.names[i], kinds[i], f"{holdings[i]:.4f}") for i in held]
        print_table([{"asset": a, "kind": kind, "weight": weight} for a, kind, weight in rows])
    elif is_best:
        for name, block in (("u", solution.u), ("v", solution.v)):
            if block is not None:
                print(name, "=", np.array2string(np.asarray(block), precision=6, threshold=40))
    return bool(solution.success)


def _sweep(
    grid: Grid, instance: Instance, solver: Solver, stem: Path, progress: bool | None
) -> bool:
    plot = require("madmm_jax.plot", "plot")
    given: dict[str, Any] = {key: value for key, value in vars(grid).items() if value is not None}
    solution = sweep(instance.problem, **(vars(solver) | given), progress=progress)
    print(solution)
    if (best := solution.best) is not None:
        count = int(np.min(np.asarray(solution.iterations)[np.asarray(solution.success)]))
        point = ", ".join(f"{name} = {value:g}" for name, value in best.items())
        print(f"Best: {point} ({count} iterations)")
    write_csv(solution.table(), stem)
    save_plot(plot.sweep(solution), stem)
    return best is not None
