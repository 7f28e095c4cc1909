"""The methods of the paper's introduction, and how ours relates to them."""

import dataclasses

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import madmm_jax as mj
from bench import condat_vu
from madmm_jax import baselines, prox, smooth

from ..on_request import ON_REQUEST
from ..support import Coupled


def joined(solution):
    return np.concatenate([solution.u, solution.v, solution.multiplier])


@pytest.mark.parametrize(
    "method",
    [baselines.alm, baselines.admm, baselines.three_block_admm, baselines.hong, condat_vu.solve],
)
def test_each_method_solves_problem_2(method):
    case = Coupled.random(4)
    solution = method(case.problem(), max_iter=50_000)
    assert solution.success and case.kkt(solution.u, solution.v, solution.multiplier) <= 1e-6


def test_ours_is_classic_admm_for_a_separable_objective(random):
    X, y = random.normal(size=(9, 4)), random.normal(size=9)
    lasso = mj.Problem(phi=smooth.on(smooth.least_squares(X, y), "u"), q=prox.l1(), A=1, B=-1)
    settings = {"tau": 1.4, "sigma": 2, "tol": 0, "max_iter": 8}
    ours = mj.solve(lasso, plain=True, S=0, T=0, **settings)
    assert_allclose(joined(ours), joined(baselines.admm(lasso, **settings)), atol=1e-10)


def test_ours_is_hongs_method_for_a_quadratic_coupling():
    case = Coupled.random(5)
    problem = dataclasses.replace(case.problem(), phi=smooth.quadratic(case.Q))
    settings = {"tau": 0.7, "sigma": 2, "tol": 0, "max_iter": 15}
    ours = mj.solve(problem, plain=True, **settings)
    assert_allclose(joined(ours), joined(baselines.hong(problem, **settings)), atol=1e-12)


def test_a_diminishing_step_has_length_tau_over_root_k():
    case = Coupled.random(5)
    before, after = (
        baselines.hong(case.problem(), tau=0.5, diminishing=True, tol=0, max_iter=k)
        for k in (15, 16)
    )
    residual = case.A @ after.u + case.B @ after.v - case.c
    assert_allclose(after.multiplier - before.multiplier, 0.5 / 4 * residual, atol=1e-12)


@ON_REQUEST
def test_ours_projects_once_a_step_and_hongs_twice():
    case, calls = Coupled.random(6), []

    def project(z, step):
        def on_host(z):
            calls.append(None)
            return np.clip(z, -0.1, 0.1)

        return jax.pure_callback(on_host, z, z, vmap_method="sequential")

    problem = dataclasses.replace(case.problem(), phi=smooth.squared_distance(project))

    def per_step(method, **settings):
        counts = []
        for steps in (2, 9):  # both within one round, so that the checks cancel
            calls.clear()
            jax.block_until_ready(method(problem, tol=0, max_iter=steps, **settings))
            counts.append(len(calls))
        return (counts[1] - counts[0]) / 7

    assert (per_step(mj.solve, plain=True), per_step(baselines.hong)) == (1, 2)
