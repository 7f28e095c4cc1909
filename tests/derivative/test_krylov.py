"""The acceleration of a linear iteration, alone."""

import jax.numpy as jnp
import numpy as np
from numpy.testing import assert_allclose

from madmm_jax._derivative.krylov import Subspace


def iterate(M, rhs, steps):
    x, space = np.zeros_like(rhs), Subspace.empty(8, jnp.asarray(rhs))
    for _ in range(steps):
        move = np.asarray(space.step(rhs - M @ x))
        space, null = space.extended(move, M @ move, 1e-8)
        if null:
            return x + move, True
        x = x + move
    return x, False


def test_it_takes_one_step_for_each_slow_direction(random):
    turn, rhs = np.linalg.qr(random.normal(size=(20, 20)))[0], random.normal(size=20)
    M = turn * np.append([1e-5, 1e-3, 1e-1], np.ones(17)) @ turn.T
    x, null = iterate(M, rhs, 5)
    assert_allclose(x, np.linalg.solve(M, rhs), rtol=1e-4)
    assert not null


def test_a_system_with_no_solution_shows_its_null_direction():
    M = np.diag([1, 1e-2, 0])
    x, null = iterate(M, np.ones(3), 5)
    assert null
    assert_allclose(M @ x, [1, 1, 0], atol=1e-8)
