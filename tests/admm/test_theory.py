"""The plain iteration is the paper's, and obeys what the paper proves."""

import functools
from typing import NamedTuple

import jax
import numpy as np
import pytest
import scipy.optimize
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import madmm_jax as mj
from madmm_jax._api.solve import make_job, run
from madmm_jax._engine.job import begin
from madmm_jax._model.describe import describe
from madmm_jax._model.settings import Numbers, Options
from madmm_jax.operators._matrices import Dense

from ..support import Coupled

ETA, N, STEPS = 0.5, 5, 30
seeds, sigmas = st.integers(0, 10**6), st.floats(0.2, 5)
short_steps, any_steps = st.floats(0.1, 1), st.floats(0.1, 1.618)


class Run(NamedTuple):
    """The library's iterates, from the 0th on, with the paper's quantities."""

    case: Coupled
    tau: float
    sigma: float
    S: np.ndarray
    T: np.ndarray
    solutions: list

    @staticmethod
    def of(case, tau, sigma, spoil=None):
        (S, T), _ = case.dominating_terms(sigma, extra=ETA * case.rho * (tau > 1))
        model, options = describe(case.problem()), Options(plain=True, ergodic=True)
        jobs = [
            make_job(model, options, Numbers(tau, sigma, 0, k), proximal=(S, T))
            for k in range(1, STEPS + 1)
        ]
        if spoil:
            jobs = [job._replace(plan=spoil(_plan(jobs[0]))) for job in jobs]
        return Run(case, tau, sigma, S, T, [jax.device_get(run(job)) for job in jobs])

    def at(self, k):
        solution = self.solutions[k - 1]
        return (
            (solution.u, solution.v, solution.multiplier)
            if k
            else (np.zeros(N), np.zeros(N), np.zeros(3))
        )

    def r(self, u, v):
        return self.case.A @ u + self.case.B @ v - self.case.c

    def moves(self, k):
        return [new - old for new, old in zip(self.at(k)[:2], self.at(k - 1), strict=False)]

    def Phi(self, k, u, v, x):
        (uk, vk, xk), Q, D = self.at(k), self.case.Q, self.case.rho * np.eye(N)
        blocks = square(uk - u, D + self.S) + square(vk - v, Q[N:, N:] + D + self.T)
        coupled = square(np.append(uk - u, vk - v), Q) / 2 + self.sigma * square(self.r(u, vk))
        return square(xk - x) / (self.tau * self.sigma) + blocks + coupled

    def Psi_and_Xi(self, k, u, v, x):
        (uk, vk, _), (du, dv), rho = self.at(k), self.moves(k), self.case.rho
        slack = max(1 - self.tau, 1 - 1 / self.tau) * self.sigma * square(self.r(uk, vk))
        Psi = self.Phi(k, u, v, x) + square(np.append(uk - u, vk - v), self.case.Q) + slack
        return Psi + square(dv, rho * np.eye(N) + self.T) + ETA * rho * square(du)

    def Theta(self, k):
        du, dv = self.moves(k)
        return square(du, self.S) + square(dv, self.T) + square(np.append(du, dv), self.case.Q) / 4

    def Gamma(self, k):
        (du, dv), tau = self.moves(k), self.tau
        penalty = min(tau, 1 + tau - tau**2) * self.sigma * square(self.case.B @ dv)
        return self.Theta(k) + penalty - ETA * self.case.rho * (square(du) + square(dv))

    def x_tilde(self, k):
        return self.at(k - 1)[2] + self.sigma * self.r(*self.at(k)[:2])

    def variational(self, point, u, v, x):
        """The left side of the variational inequality; p and q vanish on their domains."""
        move = np.append(point[0] - u, point[1] - v)
        pull = self.case.gradient(np.append(u, v)) + np.hstack([self.case.A, self.case.B]).T @ x
        return move @ pull - (point[2] - x) @ self.r(u, v)

    def first_inequality(self, k, *z):
        """Left side less right side, for the step from k - 1 to k."""
        (u, v, _), before = self.at(k), self.at(k - 1)[1]
        left = (
            self.variational((u, v, self.x_tilde(k)), *z)
            + (self.Phi(k, *z) - self.Phi(k - 1, *z)) / 2
        )
        residuals = square(self.r(u, before)) + (1 - self.tau) * square(self.r(u, v))
        return left + (self.Theta(k) + self.sigma * residuals) / 2

    def second_inequality(self, k, *z):
        (u, v, _), tau = self.at(k), self.tau
        fall = self.Psi_and_Xi(k, *z) - self.Psi_and_Xi(k - 1, *z)
        residual = min(1, 1 + 1 / tau - tau) * self.sigma * square(self.r(u, v))
        return self.variational((u, v, self.x_tilde(k)), *z) + (fall + self.Gamma(k) + residual) / 2

    def worst(self, inequality, k):
        """Search the domain for the point at which an inequality is closest to failing."""
        found = scipy.optimize.minimize(
            lambda z: -inequality(k, *np.split(z, [N, 2 * N])),
            np.concatenate(self.at(k)),
            bounds=[(-1, 1)] * N + [(0, 10)] * N + [(0, 0)] * 3,
        )
        return -found.fun

    def energy(self, *z):
        """What the paper's rates are multiples of."""
        return self.Phi(1, *z) if self.tau <= 1 else self.Psi_and_Xi(1, *z)

    def ergodic(self, k):
        means = self.solutions[k].ergodic
        return means.u, means.v, means.multiplier


_plan = jax.jit(lambda job: begin(job).setup.plan)


def square(z, matrix=None):
    return z @ z if matrix is None else z @ matrix @ z


def points_in_the_domain(seed, count=5):
    random = np.random.default_rng(seed)
    return [
        (random.uniform(-1, 1, N), random.exponential(size=N), random.normal(size=3))
        for _ in range(count)
    ]


@functools.cache
def kkt_point(seed):
    solution = mj.solve(Coupled.random(seed).problem(), tol=1e-11)
    return jax.device_get((solution.u, solution.v, solution.multiplier))


@given(seeds, any_steps, sigmas)
def test_iterates_and_means_equal_a_numpy_transcription(seed, tau, sigma):
    case = Coupled.random(seed)
    run, (Q, A, B, c, rho) = Run.of(case, tau, sigma), case
    _, (m_u, m_v) = case.dominating_terms(sigma, extra=ETA * rho * (tau > 1))
    (u, v, x), iterates = run.at(0), []
    for k in range(1, STEPS + 1):
        g, old = case.gradient(np.append(u, v)), u
        u = np.clip(u - (g[:N] + A.T @ (x + sigma * (A @ u + B @ v - c))) / m_u, -1, 1)
        v = np.maximum(
            v - (g[N:] + Q[N:, :N] @ (u - old) + B.T @ (x + sigma * (A @ u + B @ v - c))) / m_v, 0
        )
        iterates.append(np.concatenate([u, v, x + sigma * (A @ u + B @ v - c)]))
        x = x + tau * sigma * (A @ u + B @ v - c)
        assert_allclose(np.concatenate(run.at(k)), np.concatenate([u, v, x]), atol=1e-10)
    assert_allclose(
        np.concatenate(run.ergodic(STEPS - 1)), np.mean(iterates[1:], axis=0), atol=1e-10
    )


@given(seeds, short_steps, sigmas)
def test_proposition_3_1_for_a_short_step(seed, tau, sigma):
    run = Run.of(Coupled.random(seed), tau, sigma)
    for z in [*points_in_the_domain(seed), kkt_point(seed)]:
        assert max(run.first_inequality(k, *z) for k in range(1, STEPS + 1)) <= 1e-9


@given(seeds, any_steps, sigmas)
def test_proposition_3_1_for_any_step(seed, tau, sigma):
    run = Run.of(Coupled.random(seed), tau, sigma)
    for z in [*points_in_the_domain(seed), kkt_point(seed)]:
        assert max(run.second_inequality(k, *z) for k in range(2, STEPS + 1)) <= 1e-9


def test_dropping_the_coupling_term_breaks_the_proposition():
    case = Coupled.random(0)._replace(Q=np.kron(np.ones((2, 2)), 10 * np.eye(N)), rho=0.1)
    sound = Run.of(case, 1.0, 0.2)
    assert max(sound.worst(sound.first_inequality, k) for k in range(1, 6)) <= 1e-9
    run = Run.of(case, 1.0, 0.2, spoil=lambda plan: plan._replace(Q21=Dense(np.zeros((N, N)))))
    assert max(run.worst(run.first_inequality, k) for k in range(1, 6)) > 1e-2


@given(seeds, any_steps, sigmas)
def test_the_ergodic_rates(seed, tau, sigma):
    case, best = Coupled.random(seed), kkt_point(seed)
    run, optimum = Run.of(case, tau, sigma), case.phi(np.append(*best[:2]))
    feasibility = np.sqrt(
        2 * run.energy(*best) / (tau * sigma) + 2 * square((run.at(1)[2] - best[2]) / (tau * sigma))
    )
    for k in range(1, STEPS):
        u, v, x = mean = run.ergodic(k)
        assert np.linalg.norm(run.r(u, v)) <= feasibility / k + 1e-9
        excess = case.phi(np.append(u, v)) - optimum
        assert -np.linalg.norm(best[2]) * feasibility / k - 1e-7 <= excess
        assert excess <= run.energy(*best[:2], 0 * x) / (2 * k) + 1e-7
        for z in points_in_the_domain(seed + k, count=2):
            share = 1 / max(np.linalg.norm(np.concatenate(z) - np.concatenate(mean)), 1)
            near = [m + share * (far - m) for m, far in zip(mean, z, strict=True)]
            assert run.variational(mean, *near) <= run.energy(*near) / (2 * k) + 1e-9


@given(seeds, any_steps, sigmas)
def test_the_rate_of_the_least_squared_kkt_residual(seed, tau, sigma):
    case = Coupled.random(seed)
    run, (Q, A, B, _, rho), zero = Run.of(case, tau, sigma), case, np.zeros((N, N))
    # The residual is linear in (du, dv, r) but for a part below rho |dw|; the energy falls by a
    # quadratic form in them. The constant is the largest ratio of the two.
    C = np.hstack([A, B])
    linear = np.block([[-run.S, Q[:N, N:] + sigma * A.T @ B], [zero, -run.T]])
    linear = np.hstack([linear, (tau - 1) * sigma * C.T])
    top = 2 * linear.T @ linear + np.diag([2 * rho**2] * 2 * N + [1] * 3)
    fall = np.zeros((2 * N + 3, 2 * N + 3))
    fall[: 2 * N, : 2 * N] = (
        Q / 4 + np.block([[run.S, zero], [zero, run.T]]) - (tau > 1) * ETA * rho * np.eye(2 * N)
    )
    if tau <= 1:
        half = np.hstack([0 * A, -B, np.eye(3)])
        fall += sigma * half.T @ half
    fall[2 * N :, 2 * N :] += sigma * (1 - tau if tau <= 1 else 1 + 1 / tau - tau) * np.eye(3)
    constant = np.linalg.eigvals(np.linalg.solve(fall, top)).real.max() * run.energy(
        *kkt_point(seed)
    )
    least = np.inf
    for k in range(1, STEPS):
        u, v, x = run.at(k + 1)
        g, w = case.gradient(np.append(u, v)) + C.T @ x, np.append(u, v)
        blocked = ((w == np.repeat([-1, 0], N)) & (g > 0)) | (
            (w == np.repeat([1, np.inf], N)) & (g < 0)
        )
        least = min(least, square(np.where(blocked, 0, g)) + square(run.r(u, v)))
        assert least <= constant / k


def test_a_given_S_that_the_prox_cannot_use_is_refused():
    with pytest.raises(ValueError, match="S must make"):
        mj.solve(Coupled.random(0).problem(), plain=True, ergodic=True, S=np.eye(N), T=np.eye(N))
