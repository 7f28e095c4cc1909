"""CVXPY's own tests for solvers. Those that compile one more shape need MADMM_ALL_TESTS=1."""

import inspect

import pytest
from cvxpy.tests import solver_test_helpers as standard

from madmm_jax.cvxpy import MADMM

from ..on_request import ON_REQUEST

CLASSES = "LPs QPs SOCPs SDPs ECPs PCPs MixedCPs InfeasibleProblems"
FOR_ANOTHER_SOLVER = "test_lp_7"  # imports SDPA, and needs its multiple precision
OWN_SHAPE = (
    "sdp_2 sdp_batched sdp_pcp_1 exp_soc_1 soc_exp_mixed power_cone_3d power_cone_nd psd_cone"
)


def continuous_tests():
    for suffix in CLASSES.split():
        owner = getattr(standard, f"StandardTest{suffix}")
        for name, test in inspect.getmembers(owner, callable):
            if name.startswith("test_") and "_mi_" not in name and name != FOR_ANOTHER_SOLVER:
                slow = name.removeprefix("test_") in OWN_SHAPE.split()
                yield pytest.param(test, id=name, marks=[ON_REQUEST] * slow)


@pytest.mark.parametrize("test", list(continuous_tests()))
def test_standard(test):
    test(solver=MADMM())
