"""The kernels of a compiled solve, by phase. XLA's time to compile follows their number."""

import collections
import re
import time

import jax
import numpy as np

import madmm_jax as mj

from . import families
from .report import duration, table

PHASES = {
    "verdict": "verdict",
    "certificates": "certificates",
    "polish": "polish",
    "derivative's solve": "sensitivity",
    "interior steps": "finish",
    "ADMM and active set": "active",
    "set-up": "setup",
}
"""A kernel belongs to the first of these whose scope it is in."""

_NO_KERNELS = {"parameter", "constant", "tuple", "get-tuple-element", "bitcast", "copy"}
_CONTROL = {"while", "conditional", "call"}


def _scopes(line):
    return set(re.findall(r"\w+", re.search(r'op_name="([^"]*)"|$', line)[1] or ""))


def _phase(scopes):
    return next((phase for phase, scope in PHASES.items() if scope in scopes), "other")


def kernels(text):
    """For each kernel of a compiled program, its phase. Copies are left out."""
    blocks = re.findall(r"^(ENTRY )?%(\S+) [^\n]*\{\n(.*?)^\}", text, re.MULTILINE | re.DOTALL)
    bodies = {name: body.splitlines() for _, name, body in blocks}
    waiting = [name for is_entry, name, _ in blocks if is_entry]
    while waiting:
        for line in bodies[waiting.pop()]:
            operation = re.search(r" ([a-z][\w-]*)\(", line)[1]
            named = re.findall(r"%([\w.-]+)", line.partition(f" {operation}(")[2])
            called = [name for name in named if name in bodies]
            if operation in _CONTROL and "xla_cpu_small_call" not in line:
                waiting += called
            elif operation not in _NO_KERNELS:
                fused = (_scopes(each) for name in called for each in bodies[name])
                yield _phase(_scopes(line) or set().union(*fused))


def _row(name, function, *args):
    jax.clear_caches()
    started = time.perf_counter()
    lowered = jax.jit(function).lower(*args)
    traced = time.perf_counter()
    compiled = lowered.compile()
    times = {"tracing": traced - started, "compiling": time.perf_counter() - traced}
    counts = collections.Counter(kernels(compiled.as_text()))
    row = {"work": name} | {phase: counts[phase] for phase in (*PHASES, "other")}
    return row | {"all": counts.total()} | {key: duration(t) for key, t in times.items()}


def small_qps():
    def solve(P, q, A, h):
        return mj.solve_qp(P, q, A, None, h).x

    def loss(batch):
        return (jax.vmap(solve)(*batch) ** 2).sum()

    batch = families.small_qps(0)
    rows = [
        _row("One QP", solve, *(np.asarray(part[0]) for part in batch)),
        _row("A batch of 1024", jax.vmap(solve), *batch),
        _row("Its gradient", jax.grad(loss), batch),
    ]
    print("### Kernels of QPs of order 12 under jit, by phase\n")
    table(rows)


CASES = [small_qps]
