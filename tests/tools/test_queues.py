"""Loops whose members are gathered into groups, against the same loops in Python."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from madmm_jax._tools.batch import only_if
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


@pytest.mark.parametrize("axes", [((0, 0), (0, 0)), ((None, 0), (0, None)), ((0, None), (None, 0))])
def test_only_if_changes_only_the_members_that_need_it_in_nested_batches(axes, random):
    def halved(needed, x):
        return only_if(needed, lambda pair: (pair[0] // 2, pair[1] + 1), (x, 0))

    def drawn(values, k):
        return random.choice(
            values, [n for n, of in zip((4, 5), axes[::-1], strict=True) if of[k] == 0]
        )

    needed, x = drawn([False, True], 0), drawn(100, 1)
    found = jax.vmap(jax.vmap(halved, axes[0]), axes[1])(needed, x)
    expected = jax.vmap(jax.vmap(lambda n, x: (jnp.where(n, x // 2, x), 1 * n), axes[0]), axes[1])
    assert np.array_equal(found, expected(needed, x))


def test_only_if_skips_what_no_member_needs():
    calls = []

    def noted(x):
        jax.debug.callback(lambda: calls.append(1))
        return -x

    result = jax.vmap(lambda x: only_if(x > 9, noted, x))(np.arange(4))
    assert np.array_equal(result, np.arange(4)) and not calls
