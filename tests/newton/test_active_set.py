"""Small QPs by ADMM and the active set, against closed forms and the KKT conditions in NumPy."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import madmm_jax as mj
from bench import families, judge
from bench.stress import try_qp
from madmm_jax._engine import phases

from ..on_request import ON_REQUEST

ONE_ROUND = 26  # its ADMM steps, and its Newton step


def small_qps(seed, count, n=6, m=8):
    P, q, A, u = families.small_qps(seed, count, n, m)
    return [P, q, A, np.full_like(u, -np.inf), u]


def small_qp(seed, n=6, m=8):
    return [part[0] for part in small_qps(seed, 1, n, m)]


def error(qp, solution):
    return judge.qp_errors(*qp, solution.x, solution.y).max()


def gradient_in_q(P, A, x, y):
    """Of `|x|²`, from the rows that have a multiplier."""
    G = A[y != 0]
    kkt = np.block([[P, G.T], [G, np.zeros((len(G), len(G)))]])
    return -np.linalg.solve(kkt, np.append(2 * x, np.zeros(len(G))))[: len(x)]


@given(seed=st.integers(0, 10**6), cost=st.floats(-4, 4))
def test_the_answer_is_exact_in_any_units(seed, cost):
    (P, q, A, l, u), random = small_qp(seed), np.random.default_rng(seed)
    rows, columns = (10 ** random.uniform(-1, 1, size) for size in A.shape)
    P, q = 10**cost * P * np.outer(columns, columns), 10**cost * q * columns
    qp = P, q, A * np.outer(rows, columns), l, rows * u
    solution = mj.solve_qp(*qp)
    assert solution.success and error(qp, solution) < 1e-9


def test_outside_a_trace_the_interior_steps_are_compiled_only_when_they_are_reached(monkeypatch):
    later, reached = phases.later, []
    monkeypatch.setattr(phases, "later", lambda *a: reached.append(1) or later(*a))
    P, q, A, l, u = small_qp(0)
    solution = mj.solve_qp(P, q, A, l, u)
    assert solution.success and solution.iterations <= ONE_ROUND and not reached
    A[1], u[1] = -A[0], -u[0] - 1
    solution = mj.solve_qp(P, q, A, l, u)
    assert solution.status == mj.Status.INFEASIBLE and reached
    assert judge.proves_infeasible(A, l, u, solution.y)


def test_a_small_limit_leaves_room_for_the_interior_steps():
    lps = families.hard_small_qps("lp", 0, 20, 6, 8)
    for qp in zip(*lps, strict=True):
        solution = mj.solve_qp(*qp, max_iter=25)
        assert solution.success and solution.iterations <= 25 and error(qp, solution) < 1e-6


def test_without_a_tolerance_it_takes_just_the_steps_that_were_asked():
    qp = small_qp(1)
    few, many = (mj.solve_qp(*qp, tol=0, max_iter=steps) for steps in (7, 700))
    assert (few.iterations, many.iterations) == (7, 700)
    assert error(qp, many) < 1e-9 < error(qp, few)


def test_a_warm_start_tries_its_own_active_set_first():
    qp = small_qp(2)
    old = mj.solve_qp(*qp)
    qp[1] = qp[1] + 1e-3
    near = mj.solve_qp(*qp, init=old)
    assert near.iterations == 1 and error(qp, near) < 1e-12
    qp[1] = -30 * qp[1]
    far = mj.solve_qp(*qp, init=old)
    assert far.success and error(qp, far) < 1e-9


def on_the_simplex(v):
    ordered = np.sort(v)[::-1]
    return np.maximum(v - np.max((np.cumsum(ordered) - 1) / np.arange(1, len(v) + 1)), 0)


@pytest.mark.parametrize(
    ("entry", "prox"),
    [
        (mj.prox.l1(0.4), lambda v: np.sign(v) * np.maximum(np.abs(v) - 0.4, 0)),
        (mj.prox.simplex(), on_the_simplex),
    ],
)
def test_minimize_takes_prices_and_planes(entry, prox, random):
    def nearest(v, init=None):
        return mj.minimize(mj.smooth.least_squares(basis, basis @ v), 0 * v, [entry], init=init)

    basis, v = np.linalg.qr(random.normal(size=(9, 9)))[0], random.normal(size=9) - 1
    cold = nearest(v)
    assert cold.iterations == ONE_ROUND and np.abs(cold.x - prox(v)).max() < 1e-12
    v = v + 1e-3 * random.normal(size=9)
    warm = nearest(v, cold)
    assert warm.iterations == 1 and np.abs(warm.x - prox(v)).max() < 1e-12


@pytest.mark.parametrize("seed", [31, 51, 179, 302, 308, 419])
def test_no_point_is_accepted_that_only_the_rounding_to_float32_holds(seed):
    """Singular data then have a solution, or a feasible point, some 1e7 away."""
    outcome = try_qp(seed, (6, 8), np.float32)
    assert not outcome.false and (outcome.decided or outcome.truth == "UNBOUNDED")


@ON_REQUEST
def test_a_ray_in_native_float32_is_straight_by_the_size_of_x_and_not_of_its_rows():
    outcome = try_qp(176, (6, 8), np.float32, precision="native")
    assert outcome.truth == "UNBOUNDED" and not outcome.false


@ON_REQUEST
def test_a_batch_in_which_some_members_need_interior_steps_or_have_no_answer():
    batch = small_qps(3, 70)
    P, q, A, l, u = batch
    P[40:], q[40:] = (part[40:] for part in families.hard_small_qps("lp", 3, 70, 6, 8)[:2])
    q[5, 0], A[6, 1], u[6, 1], P[7], u[7] = np.nan, -A[6, 0], -u[6, 0] - 1, 0, np.inf
    solutions = jax.device_get(jax.vmap(lambda *qp: mj.solve_qp(*qp, max_iter=100))(*batch))
    failed = {5: mj.Status.INVALID_INPUT, 6: mj.Status.INFEASIBLE, 7: mj.Status.UNBOUNDED}
    assert [failed.get(i, mj.Status.SOLVED) for i in range(70)] == list(solutions.status)
    for i in set(range(70)) - set(failed):
        qp = [part[i] for part in batch]
        assert judge.qp_errors(*qp, solutions.x[i], solutions.y[i]).max() < 1e-6
    assert np.median(solutions.iterations[:40]) <= 40 < solutions.iterations[40:].max()


@ON_REQUEST
@pytest.mark.parametrize(("n", "shared"), [(6, False), (30, True), (30, False)])
def test_the_gradients_of_a_batch_whether_or_not_its_factors_serve(n, shared):
    """The members with ten steps before the finish leave the factor of a wrong set."""
    P, q, A, l, u = small_qps(4, 70, n, 2 * n)
    P, A = (np.broadcast_to(M[0], M.shape) if shared else M for M in (P, A))
    q[::3] *= 30
    limits = np.where(np.arange(70) % 3, 10_000, 40)

    def loss(P, q, A, u, limit):
        solution = mj.solve_qp(P, q, A, None, u, max_iter=limit)
        return solution.x @ solution.x, solution

    axes = (None, 0, None, 0, 0) if shared else 0
    arguments = (P[0], q, A[0], u, limits) if shared else (P, q, A, u, limits)
    found, solutions = jax.device_get(jax.vmap(jax.grad(loss, 1, has_aux=True), axes)(*arguments))
    for i, (x, y) in enumerate(zip(solutions.x, solutions.y, strict=True)):
        assert judge.qp_errors(P[i], q[i], A[i], l[i], u[i], x, y).max() < 1e-9
        assert np.allclose(found[i], gradient_in_q(P[i], A[i], x, y), atol=1e-7)


@ON_REQUEST
def test_a_larger_dense_qp_is_polished_to_rounding():
    qp = small_qp(5, 200, 150)
    solution = mj.solve_qp(*qp)
    assert solution.iterations <= ONE_ROUND and error(qp, solution) < 1e-12


@ON_REQUEST
def test_a_ray_in_native_float32_is_straight_to_the_tolerance():
    assert not try_qp(194, (6, 8), np.float32, precision="native").false


@pytest.mark.parametrize("seed", range(5))
def test_a_solution_at_the_apex_of_a_cone_is_exactly_zero(seed):
    """Given back as data, 1e-24 on the wrong side would make the next problem infeasible."""
    P, _, A, l, u = small_qp(seed)
    weights = np.random.default_rng(seed).uniform(1, 2, len(u)) * (np.arange(len(u)) < len(P))
    solution = mj.solve_qp(P, -weights @ A, A, l, np.where(weights > 0, 0, u))
    assert solution.success and not np.any(solution.x)
