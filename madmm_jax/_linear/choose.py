"""Choose a solver from a system's shapes and structure."""

from . import tuning
from .dense import DenseSolver
from .iterative import ConjugateGradients
from .low_rank import LowRankSolver
from .sparse import SparseSolver
from .system import LinearSolver, System

_SOLVERS = (LowRankSolver(), SparseSolver(), DenseSolver(), ConjugateGradients())


def solver_for(system: System) -> LinearSolver:
    if system.size <= tuning.small:
        return DenseSolver()
    return next(solver for solver in _SOLVERS if solver.suits(system))
