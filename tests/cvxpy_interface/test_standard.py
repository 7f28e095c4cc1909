"""CVXPY's own tests for solvers, each compared with Clarabel.

Those that compile one more shape need MADMM_ALL_TESTS=1. `make cvxpy-suite` runs many more.
"""

import pytest

from bench.cvxpy_suite.comparison import Outcome, Pair, forced
from bench.cvxpy_suite.selection import LEFT_OUT
from bench.cvxpy_suite.standard import STANDARD
from madmm_jax.cvxpy import MADMM

from ..on_request import ON_REQUEST

OWN_SHAPE = (
    "sdp_2 sdp_batched sdp_pcp_1 exp_soc_1 soc_exp_mixed power_cone_3d power_cone_nd psd_cone "
    "pcp_1 pcp_3"
)


def continuous_tests():
    for name, test in STANDARD.items():
        if f"standard:standard[{name}]" not in LEFT_OUT:
            slow = name.removeprefix("test_") in OWN_SHAPE.split()
            yield pytest.param(test, id=name, marks=[ON_REQUEST] * slow)


@pytest.mark.filterwarnings("ignore:The problem has an expression with dimension")
@pytest.mark.parametrize("test", list(continuous_tests()))
def test_standard(test):
    with forced() as pairs:
        test(solver=MADMM())
    assert pairs and all(pair.agrees for pair in pairs), pairs


def test_the_comparison_sees_a_wrong_value_or_status():
    right = Outcome("optimal", 3.37)
    assert Pair(right, right).agrees
    for wrong in [("optimal", 3.371), ("optimal", -float("inf")), ("user_limit", 3.37)]:
        assert not Pair(Outcome(*wrong), right).agrees
