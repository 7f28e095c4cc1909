"""The first answer, each in a new process: tracing, compiling and one run, without the imports."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

from .report import duration, table

_QP = """
import time, jax, numpy as np, qpax, madmm_jax as mj
jax.config.update("jax_enable_x64", True)
random = np.random.default_rng(0)
root = random.normal(size=(64, 20, 20))
P, A = root @ root.transpose(0, 2, 1), random.normal(size=(64, 30, 20))
batch = jax.device_put((P, random.normal(size=(64, 20)), A, random.random((64, 30))))
first = [np.asarray(part)[0] for part in batch]
solve = {
    "ours": lambda P, q, A, h: mj.solve_qp(P, q, A, None, h).x,
    "qpax": lambda P, q, A, h: qpax.solve_qp_primal(P, q, np.zeros((0, 20)), np.zeros(0), A, h),
}[SOLVER]
gradient = jax.grad(lambda batch: (jax.vmap(solve)(*batch) ** 2).sum())
started = time.perf_counter()
jax.block_until_ready(CALL)
print(time.perf_counter() - started)
"""
_CALLS = {
    "One QP of order 20": "solve(*first)",
    "The same under jit": "jax.jit(solve)(*first)",
    "The gradient of a batch of 64, under jit": "jax.jit(gradient)(batch)",
}


def _seconds(code, **environment):
    printed = subprocess.check_output([sys.executable, "-c", code], env=os.environ | environment)
    return float(printed.split()[-1])


def first_calls():
    rows = []
    for name, call in _CALLS.items():
        code = _QP.replace("CALL", call)
        times = {s: _seconds(code.replace("SOLVER", repr(s))) for s in ("ours", "qpax")}
        rows.append({"work": name} | {solver: duration(time) for solver, time in times.items()})
    print("### The first call\n")
    table(rows)


def readme():
    """With and without JAX's compilation cache."""
    text = (Path(__file__).parents[1] / "README.md").read_text(encoding="utf-8")
    example = text.split("```python\n")[1].split("```")[0]
    code = f"import madmm_jax, time\nt = time.time()\n{example}\nprint(time.time() - t)"
    with tempfile.TemporaryDirectory() as cache:
        keep_all = {"JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0"}
        cold, cached = (
            _seconds(code, JAX_COMPILATION_CACHE_DIR=cache, **keep_all) for _ in range(2)
        )
    print("### The README's example in a new process\n")
    table([{"first time": duration(cold), "with the compilation cache": duration(cached)}])


CASES = [first_calls, readme]
