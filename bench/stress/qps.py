"""Hard QPs for `solve_qp`."""

import jax
import numpy as np

import madmm_jax as mj

from .. import judge
from .common import Outcome, ill_conditioned, stored


def nasty_qp(seed, shape, digits):
    """Conditions up to 10^digits, scales up to 10^(±3/4 digits), low ranks and weak activity."""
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
    return truth, ((P + P.T) / 2, cost * q * columns, A, rows * l, rows * u)


def try_qp(seed, shape, dtype, sparse=False):
    double = dtype == np.float64
    truth, qp = nasty_qp(seed, shape, 8 if double else 3)
    qp = given = [array.astype(dtype) for array in qp]
    if sparse:
        given = [stored(array) if array.ndim == 2 else array for array in qp]
    solution = jax.device_get(mj.solve_qp(*given))
    status, qp = mj.Status(int(solution.status)).name, [array.astype(float) for array in qp]
    tol = 1e-6 if double else 1e-4
    verified = {
        "SOLVED": lambda: (
            judge.qp_errors(*qp, solution.x, solution.y).max() <= tol * (1.01 if double else 1.2)
        ),
        "INFEASIBLE": lambda: judge.proves_infeasible(*qp[2:], solution.y, tol),
        "UNBOUNDED": lambda: judge.proves_unbounded(*qp, solution.x, tol),
    }
    false = status != "MAX_ITER" and not (status == truth and verified[status]())
    return Outcome(seed, str(truth), status, false)
