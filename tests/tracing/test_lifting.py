"""Closures with the same code share a program, wherever their data hide, and compute the same."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import madmm_jax as mj
from madmm_jax._tracing.lifting import close

X = np.array([0.3, -1.2, 2.0])


def with_vjp(weight, y, backward=lambda slope, g: slope * g):
    @jax.custom_vjp
    def cube(r):
        return jax.lax.stop_gradient(weight * (r - y) ** 3)

    cube.defvjp(lambda r: (cube(r), r), lambda r, g: (backward(3 * weight * (r - y) ** 2, g),))
    return lambda x: jnp.sum(cube(x))


def with_a_vjp_that_loops(weight, y):
    """No such rule has a transpose."""

    def backward(slope, g):
        return jax.lax.while_loop(lambda s: s[0] < 1, lambda s: (1, s[1] * slope), (0, g))[1]

    return with_vjp(weight, y, backward)


def with_a_vjp_that_ignores_its_cotangent(weight, y):
    return with_vjp(weight, y, lambda slope, g: slope)


def with_jvp(weight, y):
    @jax.custom_jvp
    def cube(r, power):
        return jax.lax.stop_gradient(weight * (r - y) ** power), power

    @cube.defjvp
    def rule(primals, tangents):
        change = 3 * weight * (primals[0] - y) ** 2 * tangents[0]
        return cube(*primals), (change, np.zeros((), jax.dtypes.float0))

    return lambda x: jnp.sum(cube(x, 3)[0])


def plain(weight, y):
    return lambda x: jnp.sum(weight * (x - y) ** 3)


def with_scan(weight, y):
    def step(total, pair):
        return total + weight * (pair[0] - pair[1]) ** 3, pair[0]

    return lambda x: jax.lax.scan(step, 0.0, (x, y), reverse=True)[0]


def with_cond(weight, y):
    return lambda x: jax.lax.cond(x[0] > 0, plain(weight, y), lambda _: weight, x)


def with_while(weight, y):
    def scale(x):
        count = jax.lax.while_loop(lambda k: k < weight, lambda k: k + weight / 4, 0.0)
        return count * plain(1.0, y)(x)

    return scale


KINDS = [
    with_vjp,
    with_a_vjp_that_loops,
    with_a_vjp_that_ignores_its_cotangent,
    with_jvp,
    with_scan,
    with_cond,
    with_while,
    lambda *data: jax.jit(plain(*data)),
    lambda *data: jax.checkpoint(plain(*data)),
    lambda *data: jax.jit(jax.checkpoint(jax.jit(with_vjp(*data)))),
    lambda *data: lambda x: jax.lax.map(jax.jit(with_jvp(*data)), x[None])[0],
]


@pytest.mark.parametrize("kind", KINDS)
def test_new_data_give_the_same_program_and_the_new_values(kind):
    first, _ = close(kind(2.0, X[::-1]), X)
    weight, y = 0.5, np.arange(3.0)
    second, _ = close(kind(weight, y), X)
    assert first.program == second.program
    shared = second._replace(program=first.program)
    found = jax.jit(lambda f: (f(X), jax.grad(f)(X), jax.hessian(f)(X)))(shared)
    r = X - y
    exact = weight * np.sum(r**3), 3 * weight * r**2, np.diag(6 * weight * r)
    for value, wanted in zip(found, exact, strict=True):
        np.testing.assert_allclose(value, wanted, rtol=1e-12)


def test_rules_that_differ_are_told_apart():
    doubled = with_vjp(2.0, X, lambda slope, g: (slope + slope) * g)
    assert close(with_vjp(2.0, X), X)[0].program != close(doubled, X)[0].program


def square_with_vjp(weight, y):
    square = jax.custom_vjp(lambda r: weight * r * r)
    square.defvjp(lambda r: (square(r), r), lambda r, g: (2 * weight * r * g,))
    return jax.jit(lambda x: jnp.sum(square(x - y)))


def test_a_solve_is_compiled_once_and_has_derivatives_in_what_a_rule_captured(compilations):
    def solve(weight):
        solution = mj.minimize(square_with_vjp(weight, X), np.zeros(3), [mj.prox.l1(1.0)])
        return jnp.stack([solution.x[2], solution.objective])

    for weight in (2.0, 3.0, 4.0):
        compilations.clear()
        exact = 2 - 0.5 / weight, np.abs(X).sum() - 0.75 / weight
        np.testing.assert_allclose(solve(weight), exact, rtol=1e-5)
    assert not compilations
    np.testing.assert_allclose(jax.jacfwd(solve)(2.0), [0.5 / 4, 0.75 / 4], rtol=1e-5)


def test_a_rule_with_no_transpose_has_derivatives_in_what_it_captured():
    def value(weight):
        scaled = jax.custom_vjp(lambda r: weight * r)
        scaled.defvjp(lambda r: (weight * r, None), lambda _, g: (weight * jnp.clip(g, -9, 9),))
        return close(lambda x: scaled(x).sum(), X)[0](X)

    np.testing.assert_allclose(jax.grad(value)(2.0), X.sum())
