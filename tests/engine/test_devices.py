"""Other devices, as far as a CPU can tell, and several of them."""

import re
import shutil
import subprocess

import jax
import numpy as np
import pytest
import scipy.sparse

import madmm_jax as mj
from madmm_jax._engine import pool

from ..on_request import ON_REQUEST
from ..support import Coupled, random_qp, run_python

CASE = Coupled.random(0, dtype=np.float32)


def with_c(c):
    return CASE._replace(c=c).problem()


@pytest.mark.parametrize(
    "function",
    [
        lambda c: mj.solve(with_c(c)).u,
        lambda c: mj.sweep(with_c(c), tau=[1, 1.5], sigma=[0.1, 1]).u,
        jax.grad(
            lambda c: mj.solve_qp(CASE.Q, c.sum(), np.hstack([CASE.A, CASE.B]), None, c).x.sum()
        ),
    ],
    ids=["solve", "sweep", "gradient"],
)
def test_export_for_a_tpu_has_no_callback_no_float64_and_exact_products(function):
    text = jax.export.export(jax.jit(function), platforms=["tpu"])(CASE.c).mlir_module()
    assert "callback" not in re.sub(r"loc\(.*", "", text)
    assert not re.findall(
        r"= stablehlo\.(?!constant|convert|reshape|slice|dynamic_slice)\S+ .*xf64", text
    )
    assert all("HIGHEST" in line for line in text.splitlines() if "stablehlo.dot_general" in line)


def test_export_of_a_sparse_qp_leaves_the_host_factorization_out():
    identity = scipy.sparse.eye_array(500)
    solve = jax.jit(lambda q: mj.solve_qp(identity, q, identity, -1, 1).x)
    text = jax.export.export(solve, platforms=["cuda"])(np.ones(500)).mlir_module()
    assert "callback" not in re.sub(r"loc\(.*", "", text)


@pytest.mark.skipif(jax.__version_info__[:2] != (0, 10), reason="later versions batch safely")
def test_no_factorization_is_batched_forward_or_backward():
    """jaxlib 0.10 can deadlock in batched LAPACK calls. `bench` runs the full-size case."""
    qps = jax.tree.map(lambda *x: np.stack(x), *(random_qp(seed, n=28) for seed in range(5)))
    text = jax.jit(jax.grad(lambda qps: jax.vmap(mj.solve_qp)(*qps).x.sum())).lower(qps).as_text()
    assert set(re.findall(r'lapack_.*num_batch_dims = "(\d+)"', text)) == {"0"}


SWEEP = """
import jax, numpy as np
jax.config.update("jax_enable_x64", True)
{launch}
import madmm_jax as mj
from tests.support import Coupled
case = Coupled.random(0)
result = jax.device_get(mj.sweep(case.problem(), tau=[1, 1.5], sigma=[0.3, 1, 3], plain=True))
assert max(map(case.kkt, result.u[1], result.v[1], result.multiplier[1])) <= 1e-6
print("devices", jax.device_count())
"""


@ON_REQUEST
def test_four_devices_share_a_sweep_or_the_rows_of_one_problem():
    code = """
import re
from jax.sharding import Mesh, NamedSharding, PartitionSpec
sweep = jax.jit(lambda p: mj.sweep(p, sigma=[1, 2, 3, 4], plain=True).u)
text = sweep.lower(case.problem()).compile().as_text()
exchanges = [line for line in text.splitlines() if re.search(r" all-(gather|reduce)\\(", line)]
assert exchanges and not any("while" in line for line in exchanges)

random = np.random.default_rng(0)
X, y = random.normal(size=(400, 10)), random.normal(size=400)
rows = NamedSharding(Mesh(jax.devices(), "rows"), PartitionSpec("rows"))
loss = mj.smooth.least_squares(*jax.device_put((X, y), rows))
solution = mj.solve(mj.Problem(phi=loss, p=mj.prox.nonneg()))
import scipy.optimize
np.testing.assert_allclose(solution.u, scipy.optimize.nnls(X, y)[0], atol=1e-6)
"""
    printed = run_python(SWEEP.format(launch="") + code, "--xla_force_host_platform_device_count=4")
    assert "devices 4" in printed


@ON_REQUEST
def test_two_processes_share_a_sweep():
    isolate = ["unshare", "--net", "--map-root-user"]
    if (
        not shutil.which("unshare")
        or not shutil.which("ip")
        or subprocess.run([*isolate, "true"]).returncode
    ):
        pytest.skip("needs a network namespace of its own, and so unshare and ip")
    launch = (
        "import sys; address = '127.0.0.1:7000'; jax.distributed.initialize(address, 2, "
        "int(sys.argv[1]), coordinator_bind_address=address, initialization_timeout=60)"
    )
    both = f"""
import subprocess, sys
subprocess.run(["ip", "link", "set", "lo", "up"], check=True)
code = {SWEEP.format(launch=launch)!r}
workers = [
    subprocess.Popen([sys.executable, "-c", code, rank], stdout=subprocess.PIPE, text=True)
    for rank in "01"
]
try:
    print(*(worker.communicate(timeout=200)[0] for worker in workers))
    sys.exit(any(worker.returncode for worker in workers))
finally:
    [worker.kill() for worker in workers]
"""
    own_name = [*isolate, "--uts", "sh", "-c", 'hostname localhost && exec "$@"', "sh"]
    assert run_python(both, prefix=own_name).count("devices 2") == 2


@ON_REQUEST
def test_the_accelerators_batches_and_their_derivatives_on_the_cpu(monkeypatch):
    """Lower for the CPU what is otherwise lowered for a GPU or a TPU."""
    monkeypatch.setattr(pool, "by_platform", lambda cpu, other, *args: other(*args))
    case, sigmas = Coupled.random(0, n=7), np.array([1e-3, 1, -1])
    result = jax.device_get(jax.vmap(lambda sigma: mj.solve(case.problem(), sigma=sigma))(sigmas))
    assert result.status.tolist() == [mj.Status.SOLVED] * 2 + [mj.Status.INVALID_INPUT]
    assert max(map(case.kkt, result.u[:2], result.v[:2], result.multiplier[:2])) <= 1e-6
    swept = mj.sweep(case.problem(), tau=[1, 1.5], plain=True)
    assert max(map(case.kkt, swept.u, swept.v, swept.multiplier)) <= 1e-6

    def clipped(b):  # the nearest point to 0 with x = b and 0 <= x <= 1
        solution = mj.solve_qp(
            np.eye(1), 0.0, np.ones((2, 1)), b * np.array([1, 0]), jax.numpy.array([b, 1])
        )
        return jax.numpy.where(solution.success, solution.x[0] ** 2, 0)

    gradient = jax.grad(lambda b: jax.vmap(clipped)(b).sum())(np.array([0.5, 2, 0.25, 0.1]))
    np.testing.assert_allclose(gradient, [1, 0, 0.5, 0.2], atol=1e-5)


def test_export_for_a_gpu_takes_the_accelerators_path():
    """On a CPU, members that need the finish run one by one, in an order that is sorted."""
    solve = jax.jit(jax.vmap(lambda c: mj.solve(with_c(c)).u))
    traced = solve.trace(np.stack([CASE.c] * 4))
    cpu, gpu = (traced.lower(lowering_platforms=(name,)).as_text() for name in ("cpu", "cuda"))
    assert "stablehlo.sort" in cpu and "stablehlo.sort" not in gpu
    assert "callback" not in gpu and "xf64" in gpu


def test_export_with_a_symbolic_batch_takes_a_loop_and_refuses_vmap():
    def solve(q):
        return mj.solve_qp(np.eye(2), q, np.eye(2), 0, 1).x

    batch = jax.ShapeDtypeStruct(jax.export.symbolic_shape("b, 2"), float)
    with pytest.raises(ValueError, match="batch size"):
        jax.export.export(jax.jit(jax.vmap(solve)))(batch)
    exported = jax.export.export(jax.jit(lambda q: jax.lax.map(solve, q)))(batch)
    assert exported.out_avals[0].shape == batch.shape
