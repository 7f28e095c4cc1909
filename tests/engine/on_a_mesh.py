"""Checks that need four devices, and so a process of their own. `test_meshes` runs each."""

import math
import re
import tempfile

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType
from numpy.testing import assert_allclose

import madmm_jax as mj
from madmm_jax import prox
from madmm_jax._cli import check

RANDOM = np.random.default_rng(0)
LINE, SQUARE = jax.make_mesh((4,), ("i",)), jax.make_mesh((2, 2), ("i", "j"))
_EXCHANGE = r"= (.*?) (?:all-gather|all-reduce|all-to-all|collective-permute)(?:-start)?\("


def put(array, mesh, *axes):
    return jax.device_put(np.float32(array), jax.NamedSharding(mesh, jax.P(*axes)))


def largest_exchange(compiled):
    """The entries of the largest array that passes between devices."""
    shapes = re.findall(r"\[([\d,]+)\]", " ".join(re.findall(_EXCHANGE, compiled.as_text())))
    return max((math.prod(map(int, shape.split(","))) for shape in shapes), default=0)


def clipped(q):
    return mj.solve_qp(np.eye(2), q, np.eye(2), 0, 1).x


def rows_and_a_batch():
    X, y = put(np.tile(np.eye(3), (4, 1)), LINE, "i"), put(np.ones(12), LINE, "i")
    for loss in (mj.smooth.least_squares(X, y), lambda w: jnp.sum((X @ w - y) ** 2) / 2):
        assert_allclose(mj.minimize(loss, np.zeros(3), [prox.l1(1.0)]).x, 0.75, rtol=1e-4)
    q = RANDOM.normal(size=(8, 2))
    compiled = jax.jit(jax.vmap(clipped)).lower(put(q, LINE, "i")).compile()
    assert_allclose(compiled(put(q, LINE, "i")), np.clip(-q, 0, 1), atol=1e-5)
    assert largest_exchange(compiled) == 0


def derivatives_of_a_batch():
    """In the members' own data, and in what they share."""
    q = RANDOM.normal(size=(8, 2))
    batch = jax.vmap(lambda q, shift: clipped(q + shift), (0, None))
    each = jax.shard_map(batch, mesh=LINE, in_specs=(jax.P("i"), jax.P()), out_specs=jax.P("i"))
    right = -1.0 * ((q < 0) & (q > -1))
    with jax.set_mesh(LINE):
        for solve in (batch, each):
            gradient = jax.jit(jax.grad(lambda *x, solve=solve: solve(*x).sum(), (0, 1)))
            own, shared = gradient(put(q, LINE, "i"), jnp.zeros(2))
            assert_allclose(own, right, atol=1e-5)
            assert_allclose(shared, right.sum(0), atol=1e-5)


def a_loss_inside_shard_map():
    def ridge(X, y, total=lambda x: x):
        return mj.minimize(lambda w: total(jnp.sum((X @ w - y) ** 2)) + w @ w, np.zeros(3)).x

    def on_each(function):
        return jax.shard_map(function, mesh=LINE, in_specs=jax.P("i"), out_specs=jax.P("i"))

    X, y = RANDOM.normal(size=(4, 5, 3)), RANDOM.normal(size=(4, 5))
    data = put(X.reshape(20, 3), LINE, "i"), put(y.ravel(), LINE, "i")
    right = [np.linalg.solve(A.T @ A + np.eye(3), A.T @ b) for A, b in zip(X, y, strict=True)]
    assert_allclose(jax.jit(on_each(ridge))(*data), np.ravel(right), atol=1e-4)
    with pytest.raises(TypeError, match="each device solves a problem of its own"):
        on_each(lambda X, y: ridge(X, y, lambda x: jax.lax.psum(x, "i")))(*data)


def no_device_gathers_the_rows():
    X, y = RANDOM.normal(size=(8000, 40)), RANDOM.normal(size=8000)

    def first_coefficient(X, y):
        def loss(w):
            return jnp.sum((X @ w - y) ** 2)

        return mj.minimize(loss, np.zeros(40), [prox.squared_l2(2.0), prox.box(-9, 9)]).x[0]

    data = put(X, LINE, "i"), put(y, LINE, "i")
    compiled = jax.jit(jax.value_and_grad(first_coefficient, 1)).lower(*data).compile()
    row = np.linalg.solve(X.T @ X + np.eye(40), X.T)[0]
    value, gradient = compiled(*data)
    assert_allclose(value, row @ y, rtol=1e-3)
    assert_allclose(gradient, row, atol=1e-7)
    assert 0 < largest_exchange(compiled) <= 40 * 40


def _denoised(image, plain=False):
    differences = [mj.operators.difference(image.shape)]
    if plain:
        differences = [lambda x: jnp.diff(x, axis=0), lambda x: jnp.diff(x, axis=1)]
    terms = [(prox.l1(check._WEIGHT), difference) for difference in differences]
    return mj.minimize(lambda x: jnp.sum((x - image) ** 2) / 2, np.zeros(image.shape), terms)


def no_device_gathers_the_tiles():
    """Only edges are exchanged: in the solve, for any field of its result, or in its derivative."""
    (image,), right = check._stripes(96)
    tiles = put(image, SQUARE, "i", "j")
    compiled = jax.jit(_denoised).lower(tiles).compile()
    solution = compiled(tiles)
    assert solution.success and solution.x.sharding == tiles.sharding
    assert_allclose(solution.x, right, atol=1e-3)
    assert 0 < largest_exchange(compiled) <= 2 * 96

    compiled = jax.jit(jax.grad(lambda y: _denoised(y).x.sum())).lower(tiles).compile()
    assert_allclose(compiled(tiles), 1, atol=1e-2)  # denoising keeps the mean
    assert 0 < largest_exchange(compiled) <= 2 * 96


def a_plain_stencil_on_a_mesh_of_automatic_axes():
    (image,), right = check._stripes(96)
    tiles = put(image, jax.make_mesh((2, 2), ("i", "j"), (AxisType.Auto,) * 2), "i", "j")
    compiled = jax.jit(lambda y: _denoised(y, plain=True).x).lower(tiles).compile()
    assert_allclose(compiled(tiles), right, atol=1e-2)
    assert 0 < largest_exchange(compiled) <= 2 * 96


def tiles_outside_a_trace():
    """In slices, and then from the result, also after it was saved."""
    (image,), right = check._stripes(96)
    tiles, variation = put(image, SQUARE, "i", "j"), mj.operators.difference(image.shape)
    problem = mj.smooth.least_squares(None, tiles), tiles, [(prox.l1(check._WEIGHT), variation)]
    stopped = mj.minimize(*problem, tol=0, max_iter=10**9, time_limit=2)
    assert stopped.status == mj.Status.MAX_ITER
    assert_allclose(stopped.x, right, atol=1e-3)
    with tempfile.TemporaryDirectory() as folder:
        mj.save(f"{folder}/solution.npz", stopped)
        for earlier in (stopped, mj.load(f"{folder}/solution.npz")):
            again = mj.minimize(*problem, init=earlier)
            assert again.success and again.iterations == 0


def a_sweep_of_solves():
    y, weights = np.array([3.0, -1.0]), np.linspace(0, 2, 7)

    def swept(y):
        def shrunk(weight):
            return mj.minimize(lambda x: jnp.sum((x - y) ** 2) / 2, y, [prox.l1(weight)])

        return mj.sweep(shrunk, params={"weight": weights}, score=lambda s, weight: s.x.sum())

    right = np.sign(y) * np.maximum(np.abs(y) - weights[:, None], 0)
    for result in (swept(y), jax.jit(swept)(y), swept(put(y, SQUARE, "i"))):
        assert_allclose(result.x, right, atol=1e-4)
        assert_allclose(result.score, right.sum(1), atol=1e-4)
