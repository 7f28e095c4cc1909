"""Sizes beyond the limits are refused at once, and running out of memory never hangs."""

import sys

import numpy as np
import pytest

import madmm_jax as mj
from madmm_jax._model import limits

from ..support import Coupled, run_python

PROBLEM = Coupled.random(0).problem()


@pytest.mark.parametrize("solve", [mj.solve, mj.baselines.admm])
def test_too_long_a_history(solve, compilations):
    with pytest.raises(ValueError, match="max_iter is beyond the limit of 100000000 steps"):
        solve(PROBLEM, max_iter=1_000_000_000, history=True)
    assert not compilations


def test_too_many_points(compilations):
    axis = np.linspace(0.5, 1.5, 100_000)
    with pytest.raises(ValueError, match="10000000000 points, beyond the limit"):
        mj.sweep(PROBLEM, tau=axis, sigma=axis)
    assert not compilations


def test_what_is_within_the_limits_must_still_fit_in_memory(monkeypatch):
    monkeypatch.setattr(limits, "memory_limit", lambda: 1e9)
    with pytest.raises(ValueError, match="needs 4 GB, beyond the limit of 1 GB"):
        mj.solve(PROBLEM, max_iter=50_000_000, history=True)
    with pytest.raises(ValueError, match="a sweep of 10000 points needs 8.* GB.* no history"):
        mj.sweep(PROBLEM, tau=np.linspace(0.5, 1.5, 10_000), history=True)


@pytest.mark.floor
@pytest.mark.skipif(sys.platform != "linux", reason="other systems do not enforce the cap")
def test_a_failed_allocation_raises():
    code = """
import faulthandler, resource
import jax.numpy as jnp
from madmm_jax._tools.compile import compiled
from madmm_jax._tools.faults import Fault
from madmm_jax._tools.memory import memory_limit

def greedy(x):
    square = jnp.full((300, 300), x)  # enough work to be run in the background
    return jnp.full((2**20, 2**20), x), square @ square, Fault(x.astype(int), ())

x = jnp.zeros(())
resource.setrlimit(resource.RLIMIT_AS, (2**38, 2**38))
assert memory_limit() <= 2**38
faulthandler.dump_traceback_later(60, exit=True)
try:
    compiled(greedy)(x)[-1].raise_if_visible()
except ValueError as error:
    print(error)
"""
    assert run_python(code).startswith("the problem is too large for the device's memory")
