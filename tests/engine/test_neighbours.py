"""A solve does no harm to the program around it."""

import gc
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import madmm_jax as mj
from madmm_jax._engine.precision import call_in_double
from madmm_jax._tools import kept
from madmm_jax._tracing.lifting import close

from ..on_request import ON_REQUEST
from ..support import run_python


@pytest.fixture
def float32():
    with jax.enable_x64(False):
        yield


def is_still_float32(array):
    doubled = jax.jit(lambda a: 2 * a)(array)
    np.testing.assert_allclose(doubled, 2 * array, rtol=1e-6)
    return jnp.asarray(array).dtype == doubled.dtype == np.float32


@pytest.mark.floor
@pytest.mark.parametrize("wrapped", [lambda f: f, jax.jit, jax.checkpoint])
@pytest.mark.parametrize("shape", [(), (3,)])
@pytest.mark.parametrize("used_before", [False, True])
def test_a_trace_in_float64_and_the_users_own_keep_their_precisions(
    float32, wrapped, shape, used_before
):
    y = np.full(shape, 1 / 3)
    loss = wrapped(lambda x: jnp.sum(x - y))
    own = jax.jit(lambda x: loss(x))
    if used_before:
        own(np.zeros(3))
    with jax.enable_x64(True):
        for _ in range(2):
            closure, _ = close(loss, np.zeros(3))
            assert abs(closure(np.zeros(3)) + 1) < 1e-15
    assert is_still_float32(y) and own(np.zeros(3)).dtype == np.float32


@pytest.mark.floor
def test_the_users_arrays_stay_float32_and_nothing_leaks(float32):
    P, q, y = np.eye(3), np.array([-1.0, 2, -3]), np.arange(3.0)
    before = jax.jit(lambda x: x @ P + q)
    before(y)

    def total(weight):
        solution = mj.minimize(lambda x: (x - y) @ P @ (x - y), y, [mj.prox.l1(weight)], init=q)
        return solution.x.sum()

    with jax.checking_leaks():
        gradient = jax.jit(jax.grad(total))
        np.testing.assert_allclose(gradient(0.5), -1, rtol=1e-4)
    prepared = mj.prepare_qp(P, q, P, y)
    np.testing.assert_allclose(mj.solve_qp(P, q, P, y, prepared=prepared).x, [1, 1, 3], rtol=1e-4)
    assert all(map(is_still_float32, (P, q, y)))


def test_only_so_many_programs_are_kept_and_those_in_use_stay(monkeypatch, compilations):
    monkeypatch.setattr(kept, "_kept", type(kept._kept)())
    monkeypatch.setattr(kept, "MOST_KEPT", 6)
    double, client = kept.kept_jit(lambda x: 2 * x), jax.devices()[0].client
    gc.collect()
    before = len(client.live_executables())
    for size in range(2, 22):
        assert double(np.ones(size)).tolist() == [2] * size and double(np.ones(1)).tolist() == [2]
    assert len(compilations) == 21 and len(client.live_executables()) <= before + 6


def test_programs_go_when_the_process_is_short_of_mappings(monkeypatch):
    monkeypatch.setattr(kept, "_kept", type(kept._kept)())
    monkeypatch.setattr(kept, "_is_short_of_mappings", lambda: True)
    structure = jax.tree.structure((0,))
    first = weakref.ref(kept.program_for(jnp.negative, structure, [np.ones(0)]))
    for size in range(1, 30):
        kept.program_for(jnp.negative, structure, [np.ones(size)])
    assert first() is None and len(kept._kept) <= 17


def test_vmap_and_jvp_hand_on_numpy_arrays_which_stay_float32(float32):
    def tripled(x):
        return call_in_double(lambda x: (3 * x.astype(float)).astype(np.float32), x, None)

    x = np.arange(3.0)
    both = jax.jit(lambda: (jax.vmap(tripled)(x), jax.jvp(tripled, (x,), (x,))[1]))
    np.testing.assert_allclose(both(), [3 * x, 3 * x])
    assert jax.vmap(tripled)(x).tolist() == [0, 3, 6] and is_still_float32(x)


@ON_REQUEST
def test_jaxs_cache_serves_the_next_process(tmp_path, monkeypatch):
    """A program must not depend on the order of a set, which changes with the hash's seed."""
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", str(tmp_path))
    monkeypatch.setenv("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
    code = (
        "import numpy as np, madmm_jax as mj\n"
        "loss = mj.smooth.least_squares(np.tri(5), np.arange(5.0))\n"
        "mj.minimize(loss, np.zeros(5), [mj.prox.l1(), (mj.prox.box(0, 0), np.ones((1, 5)))])"
    )
    counts = set()
    for seed in "123":
        monkeypatch.setenv("PYTHONHASHSEED", seed)
        run_python(code)
        counts.add(len(list(tmp_path.iterdir())))
    assert len(counts) == 1 and counts != {0}
