"""What the default adds to the paper's step, each part alone."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import madmm_jax as mj
from madmm_jax._admm import anderson
from madmm_jax._admm.guard import Guard, inspect_step, review_guard
from madmm_jax._admm.pause_rule import PauseRule
from madmm_jax._admm.sigma import AdaptiveSigma, adapt
from madmm_jax._verdict.residuals import Residuals

from ..parts import started

update = jax.jit(anderson.update)


def feed(memory, slot, x, output, trusted=True):
    return update(memory, jnp.int32(slot), output, output - x, jnp.array(trusted))


@pytest.mark.parametrize("seed", range(5))
def test_anderson_finds_the_fixed_point_of_a_slow_affine_map(seed):
    """It is GMRES there, so it needs one step for each dimension."""
    random = np.random.default_rng(seed)
    basis, b = np.linalg.qr(random.normal(size=(4, 4)))[0], random.normal(size=4)
    M = basis * np.array([0.99, 0.9, 0.5, 0.1]) @ basis.T
    x, memory = np.zeros(4), anderson.Memory.empty(5, jnp.zeros(4))
    for step in range(10):
        memory, x, _ = feed(memory, step % 5, x, M @ x + b)
    assert_allclose(x, np.linalg.solve(np.eye(4) - M, b), rtol=1e-4)


@pytest.mark.parametrize(("move", "trusted"), [(5.0, True), (np.nan, True), (1e-3, False)])
def test_anderson_falls_back_to_the_last_plain_output(move, trusted):
    memory, x, _ = feed(anderson.Memory.empty(5, jnp.zeros(4)), 0, np.zeros(4), np.ones(4))
    memory, x, _ = feed(memory, 1, x, np.full(4, 1.5))
    assert_allclose(x, 2, rtol=1e-6)  # the fixed point of 1 + x / 2
    memory, x, accepted = feed(memory, 2, x, x + move, trusted)
    assert not accepted and not memory.extrapolating
    assert_allclose(x, 1.5)


@pytest.fixture(scope="module")
def setup():
    """With a sampled H, for a function whose Hessian is about the identity."""
    return started(mj.Problem(phi=lambda u: jnp.sum(jnp.cosh(u)), u0=np.zeros(3))).setup


def adapted(setup, old, primal, dual, step):
    residuals = Residuals(jnp.zeros(8).at[2:4].set([primal, dual]))
    return jax.jit(adapt)(setup, old, residuals, jnp.int32(step))


@pytest.mark.parametrize(
    ("primal", "dual", "factor"),
    [(1e-2, 1e-4, 10), (1e-4, 1e-2, 0.1), (4e-3, 1e-3, 1), (0.0, 0.0, 1), (1.0, 0.0, 30)],
)
def test_sigma_follows_the_root_of_the_residuals_ratio(primal, dual, factor, setup):
    new = adapted(setup, AdaptiveSigma.first(jnp.array(2.0)), primal, dual, 10)
    assert new.sigma == pytest.approx(2 * factor)


def test_sigma_changes_finitely_often_and_stays_in_range(setup):
    state, changes = AdaptiveSigma.first(setup.natural_sigma), []
    for step in range(10, 8000, 10):
        new = adapted(setup, state, *((1.0, 1e-3) if len(changes) % 2 else (1e-3, 1.0)), step)
        changes += [step] * bool(new.sigma != state.sigma)
        state = new
    assert len(changes) == 30 and np.all(np.diff(changes, 2) > 0)
    state = AdaptiveSigma.first(setup.natural_sigma)
    for step in range(10, 1000, 10):
        state = adapted(setup, state, 1.0, 0.0, step)
    assert state.sigma == pytest.approx(1e6 * setup.natural_sigma)


def inspected(setup, curvature):
    """A step on which phi's Hessian is this multiple of H."""
    move = np.array([0.1, -0.2, 0.3])
    gradients = np.zeros(3), curvature * setup.plan.diagonals[1] * move
    return jax.jit(inspect_step)(setup, Guard.first(jnp.ones(())), (0 * move, move), gradients)


@pytest.mark.parametrize("curvature", [0.0, 0.5, 0.999, 1.001, 7.0, 80.0])
def test_the_guard_rejects_just_the_steps_that_breach_the_bound(curvature, setup):
    guard, rejected = inspected(setup, curvature)
    assert rejected == (curvature > 1) and not guard.concave
    assert max(curvature, 1) <= guard.inflation <= max(2 * curvature, 1)


def test_the_guard_sees_concavity_and_the_edge_of_the_domain(setup):
    assert inspected(setup, -0.5)[0].concave
    guard, rejected = inspected(setup, np.nan)
    assert rejected and guard.inflation > 1 and not guard.concave


def test_the_guard_lowers_a_loose_bound_but_finitely_often(setup):
    assert review_guard(inspected(setup, 0.5)[0]).inflation == 1
    guard = inspected(setup, 0.01)[0]
    assert 0.01 < review_guard(guard).inflation < 0.1
    for _ in range(12):
        guard = review_guard(guard._replace(needed=guard.inflation / 100))
    assert guard.cuts == 8


@pytest.mark.parametrize(("rate", "pause"), [(0.7, None), (0.999, 20), (1.0, 20)])
def test_admm_pauses_once_its_rate_makes_the_finish_cheaper(rate, pause):
    """At 0.7 in a step, 39 steps reach the tolerance; the finish costs 100."""
    tol = jnp.array(1e-6)
    rule, paused = PauseRule.watching(100, 10, tol), None
    for steps in (10, 20, 30):
        rule = jax.jit(PauseRule.after_round)(
            rule, jnp.int32(10), jnp.int32(steps), rate**steps, tol
        )
        paused = paused or (steps if rule.pause <= steps else None)
    assert paused == pause and rule.pause <= 200
