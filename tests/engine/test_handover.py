"""Which Newton methods follow ADMM, and from which step."""

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import madmm_jax as mj
from madmm_jax import prox, smooth
from madmm_jax._engine import handover
from madmm_jax._newton.cones.method import CONE_STEPS
from madmm_jax._newton.finish import finishes
from madmm_jax._newton.interior.method import INTERIOR_STEPS
from madmm_jax._newton.semismooth.method import SEMISMOOTH_STEPS

from ..parts import shapes_of_set_up, started


def constrained(n, p):
    return mj.Problem(smooth.quadratic(np.eye(n)), p, A=np.ones((1, n)), c=1.0)


def denoising(order):
    y, D = np.zeros((order, order)), mj.operators.difference((order, order))
    return mj.Problem(smooth.on(smooth.least_squares(None, y), "u"), None, prox.l1(), D, -1.0)


@pytest.mark.parametrize(
    ("problem", "methods"),
    [
        (constrained(5, prox.nonneg()), [INTERIOR_STEPS]),
        (constrained(5, prox.second_order_cone()), [CONE_STEPS, SEMISMOOTH_STEPS]),
        (constrained(5, prox.l2()), [SEMISMOOTH_STEPS]),
        (denoising(60), [SEMISMOOTH_STEPS]),  # interior steps are of no use without a factor
    ],
)
def test_the_methods_follow_the_structure(problem, methods):
    assert [finish.method for finish in finishes(shapes_of_set_up(problem))] == methods
    assert finishes(shapes_of_set_up(problem, plain=True)) == []


def test_a_larger_factorization_costs_more_steps():
    setups = [shapes_of_set_up(constrained(n, prox.nonneg())) for n in (200, 1000, 2000)]
    small, medium, large = (handover.finish_cost(one, finishes(one)[0]) for one in setups)
    assert 12 < small < medium < large <= 1000  # a Newton step is never cheaper than ADMM's


def test_conjugate_gradients_wait_until_admm_is_slower_and_a_factorization_does_not():
    begun, no, yes = started(denoising(60)), jnp.array(False), jnp.array(True)
    setup, first = begun.setup, begun.carry.admm
    (finish,), cost = finishes(setup), handover.cg_cost(setup)

    def after(steps, steps_for_a_digit):  # three digits short of the tolerance
        rate = first.pause_rule.rate._replace(best=1e-3, speed=np.log(10) / steps_for_a_digit)
        rule = first.pause_rule._replace(rate=rate)
        return first._replace(progress=first.progress._replace(steps=steps), pause_rule=rule)

    assert finish.solver.is_iterative and handover.may_start(setup, finish, yes, first)
    assert handover.may_start(setup, finish, no, after(cost, cost / 2))
    assert not handover.may_start(setup, finish, no, after(100 * cost, cost / 4))
    assert not handover.may_start(setup, finish, no, after(20, cost))  # too early to tell


def test_the_first_pause():
    def pause(problem, **settings):
        return started(problem, **settings).carry.admm.pause_rule.pause

    small, identity = constrained(5, prox.nonneg()), scipy.sparse.eye_array(200)
    assert pause(small, active_set=True) == 460
    assert pause(small, active_set=True, max_iter=20) == 10  # the rest is for interior steps
    assert pause(small, active_set=True, tol=0.0) == 10_000  # the user asked for ADMM's steps
    phi = smooth.on(smooth.quadratic(identity), "u")
    assert pause(mj.Problem(phi, None, prox.nonneg(), identity, -1.0)) == 3
