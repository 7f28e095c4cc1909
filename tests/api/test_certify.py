"""`certify` on cases whose conditions can be read off by hand."""

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import madmm_jax as mj
from madmm_jax import prox, smooth

from ..support import Coupled


def failures(certificate):
    return {
        c.name for conditions in certificate.conditions.values() for c in conditions if not c.holds
    }


@given(st.integers(0, 10**6), st.floats(0.1, 1.618), st.sampled_from([1e-3, 1.0, 1e3]))
def test_our_own_choice_always_holds(seed, tau, sigma):
    certificate = mj.certify(Coupled.random(seed).problem(), tau=tau, sigma=sigma)
    assert certificate.holds and (certificate.bounds, certificate.eta) == ("exact", 0.5)
    assert tau <= 1 or failures(certificate) == {"τ ≤ 1"}


def test_a_long_step_needs_eta_times_D():
    case = Coupled.random(0)
    problem, half = case.problem(), case.rho / 2
    assert mj.certify(problem, tau=1.5, S=1.01 * half, T=1.01 * half).holds
    certificate = mj.certify(problem, tau=1.5, S=0.99 * half, T=0.99 * half)
    assert not certificate.holds and "add ηD1 to S" in str(certificate)
    assert mj.certify(problem, tau=1.0, S=0.01, T=0.01).holds
    assert not mj.certify(problem, tau=1.62, S=10.0, T=10.0).holds
    assert not mj.certify(problem, tau=1.0, S=-0.01, T=0.01).holds


@pytest.mark.parametrize(
    ("Q", "holds"), [([[1, 1], [1, 1]], False), ([[1, 0], [0, 0]], True), ([[0, 0], [0, 0]], False)]
)
def test_one_sidedness(Q, holds):
    problem = mj.Problem(phi=smooth.quadratic(Q), A=np.ones((1, 1)), B=np.ones((1, 1)))
    certificate = mj.certify(problem, S=0, T=0)
    assert all(c.holds for c in list(certificate.conditions.values())[1]) == holds
    assert certificate.holds and certificate.eta == 0, "case (ii) needs no S or T here"


def test_it_says_where_the_bounds_come_from():
    def phi(u, v):
        return jnp.sum(jnp.logaddexp(u, v))

    sampled = mj.certify(mj.Problem(phi=phi, A=1, B=1, c=np.ones(2)))
    assert sampled.holds and sampled.bounds == "sampled" and "conditional" in str(sampled)
    given = mj.certify(
        mj.Problem(phi=smooth.with_bounds(phi, D1=0.5, D2=0.5), A=1, B=1, c=np.ones(2))
    )
    assert given.holds and given.bounds == "given"


def test_a_large_problem_by_lanczos():
    phi = smooth.squared_distance(prox.l2_ball(), 2.0)
    problem = mj.Problem(phi, prox.l1(), prox.nonneg(), mj.operators.difference(2000), -1.0)
    assert mj.certify(problem, tau=1.6).holds
    certificate = mj.certify(problem, tau=1.6, S=0.9, T=1.1)
    assert not certificate.holds and "Lanczos" in str(certificate)
