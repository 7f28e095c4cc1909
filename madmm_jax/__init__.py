"""Minimize p(u) + q(v) + phi(u, v) subject to A u + B v = c, in JAX."""

from . import baselines, operators, prox, smooth
from ._certify import certify
from ._problem import Problem
from ._qp import QPSolution, prepare_qp, solve_qp
from ._solution import Solution, Status
from ._solve import prepare, solve
from ._sweep import sweep
from ._unrolled import solve_unrolled

__version__ = "0.1.0"

__all__ = [
    "Problem",
    "QPSolution",
    "Solution",
    "Status",
    "baselines",
    "certify",
    "operators",
    "prepare",
    "prepare_qp",
    "prox",
    "smooth",
    "solve",
    "solve_qp",
    "solve_unrolled",
    "sweep",
]
