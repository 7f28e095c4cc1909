"""Loops whose members are gathered into groups, against the same loops in Python."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from madmm_jax._tools.queues import only_in_groups, while_in_groups


def going(goal, state):
    return state[0] > goal


def collatz(goal, state):
    n, count = state
    return jnp.where(n % 2, 3 * n + 1, n // 2), count + 1


def steps_by_hand(goal, n):
    count = 0
    while n > goal:
        n, count = 3 * n + 1 if n % 2 else n // 2, count + 1
    return count


@pytest.mark.parametrize("most", [1, 4, 100])
def test_each_member_gets_the_result_of_its_own_loop(most, random):
    def steps(goal, n):
        return while_in_groups(going, collatz, most)(goal, (n, 0))[1]

    goals, starts = random.integers(1, 9, 23), random.integers(1, 50, (3, 23))
    expected = np.vectorize(steps_by_hand)(goals, starts)
    assert steps(goals[0], starts[0, 0]) == expected[0, 0]
    assert np.array_equal(jax.vmap(steps)(goals, starts[0]), expected[0])
    assert np.array_equal(jax.vmap(jax.vmap(steps), (None, 0))(goals, starts), expected)
    shared = jax.vmap(steps, (None, 0))(1, starts[0])
    assert np.array_equal(shared, np.vectorize(steps_by_hand)(1, starts[0]))


def test_members_that_need_no_work_cause_none():
    seen = []

    def square(x):
        jax.debug.callback(lambda x: seen.append(int(x)), x)
        return x * x

    x = np.arange(100)
    squares = jax.vmap(lambda x: only_in_groups(x % 40 == 7, square, x, -x, 4))(x)
    assert np.array_equal(squares, np.where(x % 40 == 7, x * x, -x))
    jax.effects_barrier()
    assert sorted(seen) == [7, 47, 87, 87]
