"""Default solves of the paper's problem (2), and how `solve` behaves."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import madmm_jax as mj

from ..on_request import ON_REQUEST
from ..support import Coupled


@given(st.integers(0, 10**6), st.floats(0.3, 1.618), st.sampled_from([None, 1e-3, 1.0, 1e3]))
def test_solved_means_that_the_kkt_conditions_hold(seed, tau, sigma):
    case = Coupled.random(seed)
    solution = mj.solve(case.problem(), tau=tau, sigma=sigma)
    assert solution.success
    assert case.kkt(solution.u, solution.v, solution.multiplier) <= 1e-6
    assert np.abs(solution.u).max() <= 1 and solution.v.min() >= 0
    assert solution.objective == pytest.approx(case.optimum(), rel=1e-4, abs=1e-5)


@ON_REQUEST
def test_a_large_quadratic_that_is_given_as_a_triangle():
    case = Coupled.random(0, n=210, m=20)
    triangle = np.triu(2 * case.Q) - np.diag(np.diag(case.Q))
    problem = case._replace(Q=triangle).problem()
    batch = jax.vmap(lambda tau: mj.solve(problem, tau=tau))(np.linspace(1, 1.6, 4))
    assert batch.success.all()
    for u, v, x, value in zip(batch.u, batch.v, batch.multiplier, batch.objective, strict=True):
        assert case.kkt(u, v, x) <= 1e-6
        assert value == pytest.approx(case.phi(np.append(u, v)), rel=1e-9)


def test_float32_stays_float32_with_no_implicit_promotion(strict):
    case = Coupled.random(0, dtype=np.float32)
    solution = mj.solve(case.problem())
    assert {leaf.dtype.name for leaf in jax.tree.leaves(solution)} == {"float32", "int32"}
    assert solution.success and case.kkt(solution.u, solution.v, solution.multiplier) <= 1e-4
    with pytest.raises(ValueError, match="x64"):
        mj.solve(case.problem(), tol=1e-10)


@pytest.mark.parametrize("factor", [1e-6, 1e6])
def test_scaling_the_objective_or_a_row_keeps_the_answer(factor):
    case = Coupled.random(1)
    expected, rows = mj.solve(case.problem(), tol=1e-10), np.array([1, factor, 1])
    for scaled in (
        case._replace(Q=factor * case.Q, rho=factor * case.rho),
        case._replace(A=rows[:, None] * case.A, B=rows[:, None] * case.B, c=rows * case.c),
    ):
        solution = mj.solve(scaled.problem())
        assert solution.success
        assert_allclose(solution.u, expected.u, atol=1e-4)


def test_new_values_do_not_recompile(compilations):
    mj.solve(Coupled.random(0).problem())
    compilations.clear()
    for seed in range(1, 6):
        problem = Coupled.random(seed).problem()
        mj.solve(
            problem,
            tau=1 if seed % 2 else 1.5,
            sigma=np.float64(seed),
            tol=10.0**-seed,
            max_iter=90 * seed,
        )
    assert not compilations


def test_new_closures_do_not_recompile_and_use_their_own_data(compilations):
    def nearest(target, weight):
        def phi(u):
            return weight * jnp.sum(jax.nn.relu(u - target) ** 2 + jax.nn.relu(target - u) ** 2)

        return mj.solve(
            mj.Problem(phi=phi, p=lambda z, t: jnp.minimum(z, weight), u0=np.zeros(2)), plain=True
        )

    nearest(np.ones(2), 0.5)
    compilations.clear()
    solution = nearest(np.array([-1.0, 4.0]), 2.5)
    assert not compilations
    assert_allclose(solution.u, [-1, 2.5], atol=1e-5)
    assert solution.objective == pytest.approx(2.5 * 1.5**2, rel=1e-5)


def test_warm_starts():
    case = Coupled.random(2)
    first = mj.solve(case.problem(), sigma=7.0)
    again = mj.solve(case.problem(), init=first)
    assert again.success and again.iterations == 0 and again.sigma == first.sigma
    moved = case._replace(c=case.c * 1.001)
    assert mj.solve(moved.problem(), init=first).iterations < mj.solve(moved.problem()).iterations
    failed = mj.solve(dataclasses.replace(case.problem(), A=0 * case.A, B=0 * case.B))
    assert failed.status == mj.Status.INFEASIBLE
    assert mj.solve(case.problem(), init=failed).success


def test_a_zero_tolerance_takes_every_step():
    solution = mj.solve(Coupled.random(0).problem(), tol=0, max_iter=333)
    assert (solution.iterations, solution.status) == (333, mj.Status.MAX_ITER)


def test_printing_is_short_and_a_failure_says_what_to_try():
    problem = Coupled.random(0).problem()
    assert "SOLVED" in (text := str(mj.solve(problem))) and len(text) < 120
    assert "max_iter" in str(mj.solve(problem, max_iter=3))


def test_history_changes_nothing_and_verbose_prints_inside_jit(capsys):
    problem = Coupled.random(3).problem()
    solution = jax.jit(lambda p: mj.solve(p, max_iter=400, history=True, verbose=True))(problem)
    count, history = int(solution.iterations), solution.history
    assert count == mj.solve(problem).iterations
    assert history.kkt.shape == (400,) and np.isnan(history.kkt[count:]).all()
    assert history.kkt[count - 1] <= 1e-6 < history.kkt[0]
    assert history.objective[count - 1] == pytest.approx(solution.objective)
    jax.effects_barrier()
    assert f"step {count:6d}" in capsys.readouterr().out


def test_a_concave_quadratic_is_never_solved():
    case = Coupled.random(0)
    slightly = case._replace(Q=case.Q - 0.01 * np.eye(10))
    assert mj.solve(slightly.problem()).status == mj.Status.NOT_CONVEX


GOOD = Coupled.random(0).problem()


@pytest.mark.parametrize(
    ("changes", "settings", "word"),
    [
        ({}, {"sigma": 0}, "sigma"),
        ({}, {"tau": 1.62}, "tau"),
        ({}, {"tau": [1, 1.2]}, "tau"),
        ({}, {"tol": -1}, "tol"),
        ({}, {"max_iter": 0}, "max_iter"),
        ({}, {"max_iter": 2.5}, "max_iter"),
        ({}, {"init": "before"}, "init"),
        ({}, {"S": np.eye(4)}, "S has 4"),
        ({}, {"backward": "fast"}, "backward"),
        ({"c": np.full(3, np.nan)}, {}, "c must be finite"),
        ({"B": np.full((3, 5), np.inf)}, {}, "B must be finite"),
        ({"c": np.zeros(4)}, {}, "according to c"),
        ({"B": np.ones((2, 5))}, {}, "according to B"),
        ({"u0": np.zeros(4)}, {}, "A has 5 columns"),
        ({"A": None, "B": None, "u0": np.zeros(5)}, {}, "c is given"),
        ({"p": mj.prox.box(np.zeros(4))}, {}, "p does not fit"),
        ({"p": mj.prox.psd()}, {}, "p does not fit"),
        ({"p": lambda z: z}, {}, "p must be"),
        ({"q": 3}, {}, "q must be"),
        ({"q": (mj.prox.zero(),)}, {}, "tuples of one length"),
        ({"phi": lambda u, v: u}, {}, "scalar"),
        ({"phi": lambda u: u @ u}, {}, r"phi\(u, v\)"),
        ({"phi": mj.smooth.quadratic(np.eye(9))}, {}, "Q in phi"),
        ({"phi": None, "A": lambda u: u[:3]}, {}, "u0 is needed"),
        ({"A": 1j * np.ones((3, 5))}, {}, "complex .* real start"),
    ],
)
def test_a_bad_argument_is_named(changes, settings, word):
    with pytest.raises((ValueError, TypeError), match=word):
        mj.solve(dataclasses.replace(GOOD, **changes), **settings)


def test_a_nonlinear_or_affine_function_is_refused():
    for A in (jnp.tanh, lambda u: u + 1e-3):
        with pytest.raises(ValueError, match="A must be linear"):
            mj.prepare(mj.Problem(A=A, u0=np.zeros(3)), plain=True)
