"""A quick share of the problems with which `bench/stress` tries to make the solver lie."""

import numpy as np
import pytest

from bench.stress import KINDS, LOSSES, try_general, try_loss, try_qp, try_two_scales

from ..on_request import ON_REQUEST

BOTH = "INFEASIBLE", "UNBOUNDED"


def check(outcomes, verdicts=()):
    """`verdicts` are the statuses beside SOLVED that the family holds, and must mostly reach."""
    assert not [outcome for outcome in outcomes if outcome.false]
    floors = {"SOLVED": 0.98} | dict.fromkeys(verdicts, 0.8)
    assert {outcome.truth for outcome in outcomes} == set(floors)
    for truth, floor in floors.items():
        assert np.mean([outcome.decided for outcome in outcomes if outcome.truth == truth]) >= floor


def test_nasty_qps():
    check([try_qp(seed, (6, 8), np.float64) for seed in range(150)], BOTH)


@ON_REQUEST
@pytest.mark.parametrize("kind", [KINDS[2], KINDS[4], KINDS[5]], ids="-".join)
def test_nasty_general_problems(kind):
    outcomes = [try_general(seed, kind, np.float64) for seed in range(30)]
    check(outcomes, BOTH if kind is KINDS[4] else ())


@ON_REQUEST
def test_a_ray_does_not_make_an_infeasible_problem_unbounded():
    outcome = try_qp(256, (30, 20), np.float32, sparse=True)
    assert outcome.truth == "INFEASIBLE" and not outcome.false


def test_unrelated_parts_of_very_different_sizes():
    outcomes = [try_two_scales(seed, np.float32, (3, 4)) for seed in range(60)]
    assert not [outcome for outcome in outcomes if outcome.false]
    assert np.mean([outcome.decided for outcome in outcomes]) >= 0.9


@ON_REQUEST
@pytest.mark.parametrize(
    ("loss", "precision"), [(LOSSES[1], "auto"), (LOSSES[6], "auto"), (LOSSES[3], "native")]
)
def test_losses_with_domains_in_float32(loss, precision):
    outcomes = [try_loss(seed, loss, np.float32, precision=precision) for seed in range(30)]
    assert not [outcome for outcome in outcomes if outcome.false]
    assert np.mean([outcome.decided for outcome in outcomes]) >= (1 if precision == "auto" else 0.5)
