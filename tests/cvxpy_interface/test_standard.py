"""CVXPY's own tests for solvers."""

import inspect

import pytest
from cvxpy.tests import solver_test_helpers as standard

from madmm_jax.cvxpy import MADMM

CLASSES = "LPs QPs SOCPs SDPs ECPs PCPs MixedCPs InfeasibleProblems"
FOR_ANOTHER_SOLVER = "test_lp_7"  # imports SDPA, and needs its multiple precision


def continuous_tests():
    for suffix in CLASSES.split():
        owner = getattr(standard, f"StandardTest{suffix}")
        for name, test in inspect.getmembers(owner, callable):
            if name.startswith("test_") and "_mi_" not in name and name != FOR_ANOTHER_SOLVER:
                yield pytest.param(test, id=name)


@pytest.mark.parametrize("test", list(continuous_tests()))
def test_standard(test):
    test(solver=MADMM())
