"""A program gives the same results with its long vectors in pieces. It needs no mesh for that."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from madmm_jax._tools import pieces, reductions
from madmm_jax._tools.arrays import noise
from madmm_jax._tools.piecewise import leaving_apart, run_in_pieces
from madmm_jax._tools.vectors import cut, join, pad, split

layouts = st.lists(
    st.sampled_from([(6,), (2, 3), (3, 2), (2, 1, 3), (1, 6)]), min_size=3, max_size=3
)


@given(layouts, st.sets(st.integers(1, 17), max_size=3), st.sampled_from([(), (2,)]))
def test_any_layout_holds_the_same_vector(shapes, cuts, lead):
    vector = np.arange(18.0 * math.prod(lead)).reshape(*lead, 18)
    flat = tuple((int(size),) for size in np.diff([0, *sorted(cuts), 18]))
    finest = pieces.finest([tuple(shapes), flat])
    for order in ([tuple(shapes), flat], [flat, finest, tuple(shapes)]):
        held = jnp.asarray(vector)
        for layout in order:
            held = pieces.laid_out(held, layout)
        assert_array_equal(held.whole(), vector)


def program(image, planes):
    """What a solve does with its vectors."""
    size = image.size
    w = join(image.ravel(), planes.ravel(), jnp.ones(1))

    def step(state):
        k, w, memory = state
        u, v = split(w, size)
        x, y = u.reshape(image.shape), cut(v, range(2 * size)).reshape(planes.shape)
        shifted = jnp.concatenate([x[1:], x[-1:]]) - jnp.sqrt(jnp.sum(y * y, 0))
        w = w / 2 + pad(shifted.ravel(), range(size, 2 * size), len(w)) * noise(len(w), w.dtype)
        w = jax.lax.cond(reductions.dot(w, w) > k, jnp.sin, jnp.zeros_like, w)
        memory = memory.at[k].set(w)
        return k + 1, w + (memory @ w) @ memory / len(w) ** 2, memory

    start = 0, w, jnp.zeros((3, len(w)))
    _, w, memory = jax.lax.while_loop(lambda s: s[0] < 2 + (image[0, 0] > 0), step, start)
    scaled = jax.lax.map(lambda row: row / (1 + reductions.inf_norm(row)), memory)
    return w, *reductions.totals(w, w * w), scaled.sum(0)


@pytest.mark.parametrize("lead", [(), (2,)])
def test_a_program_gives_the_same_results_and_joins_nothing(random, lead):
    args = random.normal(size=(*lead, 48, 44)), random.normal(size=(*lead, 2, 48, 44))
    function = jax.vmap(program) if lead else program
    if lead:
        args[0][:, 0, 0] = 1, -1  # the members' loops differ in length
    jaxpr = jax.make_jaxpr(function)(*args)
    found = jax.jit(lambda *args: run_in_pieces("cpu", jaxpr, *args))(*args)
    for value, wanted in zip(found, jax.jit(function)(*args), strict=True):
        assert_allclose(value, wanted, rtol=1e-9, atol=1e-12)
    apart = jax.make_jaxpr(lambda *args: leaving_apart(function, lambda _: True, *args))(*args)
    text = str(jax.make_jaxpr(lambda *args: run_in_pieces("cpu", apart, *args))(*args))
    assert "48,44]" in text and f"{3 * 48 * 44 + 1}]" not in text
