"""Choose a solver from a system's shapes and structure."""

from .dense import DenseSolver
from .iterative import ConjugateGradients
from .low_rank import LowRankSolver
from .sparse import SparseSolver
from .system import LinearSolver, System

_SMALL = 150  # unknowns; up to here, no structure repays the overhead of using it
_SOLVERS = (LowRankSolver(), SparseSolver(), DenseSolver(), ConjugateGradients())


def solver_for(system: System) -> LinearSolver:
    if system.size <= _SMALL:
        return DenseSolver()
    return next(solver for solver in _SOLVERS if solver.suits(system))
