"""Minimize p(u) + q(v) + phi(u, v) subject to A u + B v = c, in JAX."""

from . import operators, prox, smooth
from ._problem import Problem
from ._qp import QPSolution, prepare_qp, solve_qp
from ._solution import Solution, Status
from ._solve import prepare, solve
