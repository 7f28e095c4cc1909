"""Convex optimization in JAX, by majorized ADMM. Start with `minimize`."""

from . import (
    _released_modules,  # noqa: F401  (it lets stored pickles load)
    baselines,
    operators,
    prox,
    smooth,
)
from ._api.certify import certify
from ._api.minimize import MinimizeSolution, minimize
from ._api.qp import QPSolution, prepare_qp, solve_qp
from ._api.solve import prepare, solve
from ._api.storage import load, save
from ._api.sweep import sweep
from ._api.unrolled import solve_unrolled
from ._model.problem import Problem
from ._model.solution import Solution, Status

__version__ = "0.1.0"

__all__ = [
    "MinimizeSolution",
    "Problem",
    "QPSolution",
    "Solution",
    "Status",
    "baselines",
    "certify",
    "load",
    "minimize",
    "operators",
    "prepare",
    "prepare_qp",
    "prox",
    "save",
    "smooth",
    "solve",
    "solve_qp",
    "solve_unrolled",
    "sweep",
]
