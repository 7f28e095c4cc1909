"""Hard QPs for `solve_qp` and `minimize`."""

import types

import jax
import numpy as np
import scipy.linalg

import madmm_jax as mj

from .. import judge
from .common import (
    UNDECIDED,
    Outcome,
    ill_conditioned,
    objective_is_right,
    rows_are_met,
    stored,
    tolerance,
)


def nasty_qp(seed, shape, digits):
    """Conditions up to 10^digits, scales up to 10^(±3/4 digits), low ranks and weak activity.

    It returns the status, the data, and a solution if there is one.
    """
    random, (n, m) = np.random.default_rng(seed), shape
    truth = random.choice(["SOLVED", "INFEASIBLE", "UNBOUNDED"], p=[0.7, 0.15, 0.15])
    factor = ill_conditioned(
        random, n, n, 10 ** random.uniform(0, digits / 2), random.choice([0, n // 2, n, n])
    )
    A = ill_conditioned(
        random, m, n, 10 ** random.uniform(0, digits / 2), min(n, m) - random.choice([0, 0, 2])
    )
    if random.random() < 0.3:
        A[-1] = A[0]
    x, direction = random.normal(size=(2, n))
    if truth == "UNBOUNDED":
        flatten = np.eye(n) - np.outer(direction, direction) / (direction @ direction)
        factor, A[: m // 2] = factor @ flatten, A[: m // 2] @ flatten
    side = random.integers(-1, 2, m)
    y = side * random.exponential(size=m) * (random.random(m) < 0.8)
    if truth == "INFEASIBLE":
        side[:2], y[:2] = (1, -1), (1, -1)
        A[1] = A[0] + y[2:] @ A[2:]
    room = np.where(random.random((2, m)) < 0.3, np.inf, random.exponential(size=(2, m)))
    room[:, (side != 0) & (random.random(m) < 0.3)] = 0
    l, u = A @ x - np.where(side < 0, 0, room[0]), A @ x + np.where(side > 0, 0, room[1])
    P = factor.T @ factor
    q = -P @ x - A.T @ y
    if truth == "INFEASIBLE":
        shift = 10 ** random.uniform(-digits / 4, 0) * np.abs(y).sum()
        l[0], u[0] = l[0] - shift, u[0] - shift
    if truth == "UNBOUNDED":
        growth = np.append(np.zeros(m // 2), A[m // 2 :] @ direction)
        l, u = np.where(growth < 0, -np.inf, l), np.where(growth > 0, np.inf, u)
        q = q - (q @ direction + 1) * direction / (direction @ direction)

    def scales(size, spread):
        return 10 ** (random.uniform(-spread, spread, size) * (random.random() < 0.5))

    cost, rows, columns = scales((), 0.75 * digits), scales(m, 0.75 * digits), scales(n, digits / 4)
    P, A = cost * P * np.outer(columns, columns), A * np.outer(rows, columns)
    qp = (P + P.T) / 2, cost * q * columns, A, rows * l, rows * u
    return truth, qp, x / columns


def _is_optimal(qp, best, x, dtype):
    """Judged on the data before they were rounded, for which `best` is a solution."""
    P, q, A, l, u = qp
    size = np.abs(best) @ (np.abs(P) @ np.abs(best) + np.abs(q))
    value, optimum = (z @ (P @ z / 2 + q) for z in (x, best))
    violation = np.abs(A @ x - np.clip(A @ x, l, u))
    size = max(size, np.abs(x) @ (np.abs(P @ x) + np.abs(q)))
    return objective_is_right(value, optimum, size, dtype) and rows_are_met(
        violation, A, best, x, dtype
    )


def by_minimize(P, q, A, l, u, **settings):
    terms = [(mj.prox.box(l, u), A)]
    found = mj.minimize(mj.smooth.quadratic(P, q), np.zeros_like(q), terms, **settings)
    return types.SimpleNamespace(status=found.status, x=np.asarray(found.x), y=found.multipliers[0])


def try_qp(seed, shape, dtype, sparse=False, solve=mj.solve_qp, **settings):
    truth, exact, best = nasty_qp(seed, shape, 8 if dtype == np.float64 else 3)
    qp = given = [array.astype(dtype) for array in exact]
    if sparse:
        given = [stored(array) if array.ndim == 2 else array for array in qp]
    solution = jax.device_get(solve(*given, **settings))
    status, qp = mj.Status(int(solution.status)).name, [array.astype(float) for array in qp]
    verified = {
        "SOLVED": lambda: _is_optimal(exact, best, solution.x.astype(float), dtype),
        "INFEASIBLE": lambda: judge.proves_infeasible(*qp[2:], solution.y, tolerance(dtype)),
        "UNBOUNDED": lambda: judge.proves_unbounded(*qp, solution.x, tolerance(dtype)),
    }
    false = status not in UNDECIDED and not (status == truth and verified[status]())
    return Outcome(seed, str(truth), status, false)


def try_two_scales(seed, dtype, shape=(4, 5), **settings):
    """Two unrelated QPs as one, with solutions up to a million times apart."""
    random, halves = np.random.default_rng(seed), []
    while len(halves) < 2:
        truth, (P, q, A, l, u), best = nasty_qp(int(random.integers(2**31)), shape, 1)
        size = 10 ** random.uniform(0, 6) if halves else 10 ** random.uniform(-2, 0)
        if truth == "SOLVED":
            halves.append(
                (
                    (
                        P + np.diag(np.diag(P)) / 10,
                        size * (q - np.diag(P) * best / 10),
                        A,
                        size * l,
                        size * u,
                    ),
                    size * best,
                )
            )
    pairs = zip(halves[0][0], halves[1][0], strict=True)
    qp = [scipy.linalg.block_diag(a, b) if a.ndim == 2 else np.append(a, b) for a, b in pairs]
    solution = jax.device_get(mj.solve_qp(*(array.astype(dtype) for array in qp), **settings))
    status, best = mj.Status(int(solution.status)).name, np.append(halves[0][1], halves[1][1])
    right = status == "SOLVED" and _is_optimal(qp, best, solution.x.astype(float), dtype)
    return Outcome(seed, "SOLVED", status, status not in UNDECIDED and not right)
