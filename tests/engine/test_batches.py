"""`vmap` and `sweep`: each member gets what it would get alone."""

import csv
import dataclasses

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import madmm_jax as mj
from madmm_jax import plot

from ..on_request import ON_REQUEST
from ..support import Coupled

CASE = Coupled.random(7)
TAUS, SIGMAS = [0.5, 1.0, 1.618], list(np.geomspace(0.03, 30, 14))


def test_members_have_their_own_status_and_count(random):
    sigmas, cs = np.geomspace(1e-2, 1e2, 40), CASE.c * random.uniform(0.5, 1, (40, 3))
    sigmas[3], cs[5] = -1, np.nan

    def solve(sigma, c):
        return mj.solve(dataclasses.replace(CASE.problem(), c=c), sigma=sigma)

    batch = jax.device_get(jax.vmap(solve)(sigmas, cs))
    assert_array_equal(np.flatnonzero(batch.status == mj.Status.INVALID_INPUT), [3, 5])
    assert batch.success.sum() == 38 and len(set(batch.iterations)) > 3
    for i in (0, 20, 39):
        alone = solve(sigmas[i], cs[i])
        assert abs(batch.iterations[i] - alone.iterations) <= 10
        assert_allclose(batch.u[i], alone.u, atol=1e-5)


def test_a_batch_over_a_vector_that_a_users_prox_captures(random):
    def project(floor):
        loss = mj.smooth.least_squares(None, np.zeros(3))
        return mj.solve(mj.Problem(phi=loss, p=lambda z, step: jax.numpy.maximum(z, floor)))

    floors = random.normal(size=(4, 3))
    batch = jax.vmap(project)(floors)
    assert batch.success.all()
    assert_allclose(batch.u, np.maximum(floors, 0), atol=1e-5)


@ON_REQUEST
def test_nested_vmaps_with_history_and_matrices_of_their_own():
    def solve(scale, tau):
        problem = dataclasses.replace(CASE.problem(), A=scale * CASE.A)
        return mj.solve(problem, tau=tau, plain=True, history=True, max_iter=30)

    batch = jax.vmap(jax.vmap(solve, (None, 0)), (0, None))(np.array([1.0, 2.0]), np.array(TAUS))
    assert batch.history.kkt.shape == (2, 3, 30)
    assert_allclose(batch.history.kkt[1, 2], solve(2.0, 1.618).history.kkt, rtol=1e-8)


@ON_REQUEST
def test_a_sweep_over_tau_and_sigma(tmp_path, compilations, capsys):
    result = mj.sweep(
        CASE.problem(),
        tau=TAUS,
        sigma=SIGMAS,
        plain=True,
        max_iter=30_000,
        memory=2e4,
        progress=True,
    )
    assert "42/42" in capsys.readouterr().err
    assert result.u.shape == (3, 14, 5) and result.success.all()
    assert_allclose(result.sigma, [SIGMAS] * 3)
    alone = mj.solve(CASE.problem(), tau=TAUS[2], sigma=SIGMAS[4], plain=True)
    assert result.iterations[2, 4] == alone.iterations
    assert_allclose(result.u[2, 4], alone.u, atol=1e-10)

    assert jax.tree.map(lambda leaf: leaf[2, 4], result).iterations == alone.iterations
    assert_allclose(result.grid["sigma"], SIGMAS)

    i, j = np.unravel_index(np.argmin(result.iterations), (3, 14))
    assert result.best == {"tau": TAUS[i], "sigma": SIGMAS[j]}
    result.to_csv(tmp_path / "table.csv")
    rows = list(csv.DictReader((tmp_path / "table.csv").read_text().splitlines()))
    assert int(rows[2 * 14 + 4]["iterations"]) == alone.iterations
    assert_array_equal(plot.sweep(result).images[0].get_array(), result.iterations)

    race = mj.sweep(CASE.problem(), tau=TAUS, sigma=SIGMAS, plain=True, stop_at_first=True)
    assert race.best == result.best and race.iterations.max() == result.iterations.min()
    compilations.clear()
    mj.sweep(
        Coupled.random(8).problem(), tau=TAUS, sigma=SIGMAS[::-1], plain=True, stop_at_first=True
    )
    assert not compilations


@ON_REQUEST
def test_a_swept_sigma_stays_fixed_in_a_default_solve():
    result = mj.sweep(CASE.problem(), sigma=[1e-3, 1e3])
    assert result.success.all() and result.sigma.tolist() == [1e-3, 1e3]


@pytest.mark.parametrize(
    ("arguments", "word"),
    [
        ({}, "tau, sigma or params"),
        ({"tau": []}, "tau"),
        ({"params": {"a": [1]}}, "params"),
        ({"tau": TAUS, "memory": 10}, "memory"),
    ],
)
def test_a_bad_sweep_is_named(arguments, word):
    with pytest.raises(ValueError, match=word):
        mj.sweep(CASE.problem(), **arguments)


def test_prepared_solves_skip_the_set_up():
    prepared, moved = mj.prepare(CASE.problem(), plain=True), CASE._replace(c=CASE.c / 2)
    solution = mj.solve(moved.problem(), plain=True, prepared=prepared)
    assert moved.kkt(solution.u, solution.v, solution.multiplier) <= 1e-6
    assert "eigh" not in str(
        jax.make_jaxpr(lambda p: mj.solve(moved.problem(), plain=True, prepared=p))(prepared)
    )
    with pytest.raises(ValueError, match="prepared"):
        mj.solve(Coupled.random(0, n=4).problem(), plain=True, prepared=prepared)
