"""Problems and references that several test files share."""

import os
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

import cvxpy as cp
import numpy as np

import madmm_jax as mj

ROOT = Path(__file__).parents[1]


def minimize(objective, constraints=(), solver="CLARABEL"):
    problem = cp.Problem(cp.Minimize(objective), list(constraints))
    tight = {"tol_gap_abs": 1e-10, "tol_gap_rel": 1e-10, "tol_feas": 1e-10}
    problem.solve(solver=solver, **(tight if solver == "CLARABEL" else {"eps": 1e-9}))
    assert problem.status.startswith("optimal")
    return problem.value


class Coupled(NamedTuple):
    """The paper's problem (2), with K1 the unit ball, K2 a box and K3 the orthant."""

    Q: np.ndarray
    A: np.ndarray
    B: np.ndarray
    c: np.ndarray
    rho: float

    @staticmethod
    def random(seed, n=5, m=3, dtype=np.float64):
        random = np.random.default_rng(seed)
        factor, A, B = (random.normal(size=shape) for shape in ((n, 2 * n), (m, n), (m, n)))
        c = A @ random.uniform(-1, 1, n) + B @ random.uniform(0, 1, n)
        arrays = (x.astype(dtype) for x in (factor.T @ factor, A, B, c))
        return Coupled(*arrays, float(random.uniform(0.5, 3)))

    def problem(self):
        distance = mj.smooth.squared_distance(mj.prox.l2_ball(1), self.rho)
        phi = mj.smooth.quadratic(self.Q) + distance
        return mj.Problem(phi, mj.prox.box(-1, 1), mj.prox.nonneg(), self.A, self.B, self.c)

    def phi(self, w):
        return w @ self.Q @ w / 2 + self.rho / 2 * max(np.linalg.norm(w) - 1, 0) ** 2

    def gradient(self, w):
        return self.Q @ w + self.rho * (w - w / max(np.linalg.norm(w), 1))

    def optimum(self):
        u, v = cp.Variable(self.A.shape[1]), cp.Variable(self.B.shape[1])
        w, Q = cp.hstack([u, v]), cp.psd_wrap(self.Q.astype(float))
        objective = cp.quad_form(w, Q) / 2 + self.rho / 2 * cp.pos(cp.norm(w) - 1) ** 2
        return minimize(objective, [self.A @ u + self.B @ v == self.c, cp.abs(u) <= 1, v >= 0])

    def kkt(self, u, v, x):
        """The larger of the relative residuals, by projection."""
        u, v, x = (np.asarray(z, float) for z in (u, v, x))
        gradient, pull = self.gradient(np.append(u, v)), np.hstack([self.A, self.B]).T @ x
        g_u, g_v = np.split(gradient + pull, [len(u)])
        dual = np.append(u - np.clip(u - g_u, -1, 1), v - np.maximum(v - g_v, 0))
        terms = self.A @ u, self.B @ v, self.c
        primal = np.abs(terms[0] + terms[1] - self.c).max() / (1 + np.abs(terms).max())
        return max(
            primal, np.abs(dual).max() / (1 + np.abs([gradient, pull, gradient + pull]).max())
        )

    def dominating_terms(self, sigma, extra=0.0):
        """S and T that make both metrics scalar, and those scalars."""
        n, terms, scalars = self.A.shape[1], [], []
        for Q, M in ((self.Q[:n, :n], self.A), (self.Q[n:, n:], self.B)):
            rest = Q + sigma * M.T @ M
            top = np.linalg.eigvalsh(rest)[-1] + 0.01 + extra
            terms.append(top * np.eye(len(Q)) - rest)
            scalars.append(top + self.rho)
        return terms, scalars


def random_qp(seed, n=6, m=8):
    """A feasible QP with two equalities, a row with no lower bound and one with no upper."""
    random = np.random.default_rng(seed)
    factor, A = random.normal(size=(n, n)), random.normal(size=(m, n))
    centre = A @ random.normal(size=n)
    l, u = centre - random.random(m), centre + random.random(m)
    l[:2] = u[:2] = centre[:2]
    l[2], u[3] = -np.inf, np.inf
    return factor.T @ factor + 0.1 * np.eye(n), 3 * random.normal(size=n), A, l, u


def finite_difference(function, arguments, directions, step=1e-5):
    plus, minus = (
        [a + s * d for a, d in zip(arguments, directions, strict=True)] for s in (step, -step)
    )
    return (np.asarray(function(*plus)) - np.asarray(function(*minus))) / (2 * step)


def run_python(code, flags="", prefix=()):
    """Run code in a new process, and return what it prints."""
    environment = os.environ | {"XLA_FLAGS": f"{os.environ['XLA_FLAGS']} {flags}"}
    command = [*prefix, sys.executable, "-c", code]
    done = subprocess.run(
        command, cwd=ROOT, env=environment, capture_output=True, text=True, timeout=280
    )
    assert done.returncode == 0, done.stderr
    return done.stdout
