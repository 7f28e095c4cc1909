"""Sharded data and batches, on the meshes that `jax.make_mesh` gives, and inside `shard_map`."""

import pytest

from ..on_request import ON_REQUEST
from ..support import run_python

SLOW = """derivatives_of_a_batch a_loss_inside_shard_map no_device_gathers_the_rows
no_device_gathers_the_tiles a_plain_stencil_on_a_mesh_of_automatic_axes tiles_outside_a_trace
a_sweep_of_solves""".split()  # noqa: SIM905


@pytest.mark.parametrize(
    "name",
    [
        pytest.param("rows_and_a_batch", marks=pytest.mark.floor),
        *(pytest.param(name, marks=ON_REQUEST) for name in SLOW),
    ],
)
def test_on_four_devices(name):
    code = f"from tests.engine import on_a_mesh; on_a_mesh.{name}(); print('right')"
    assert "right" in run_python(code, "--xla_force_host_platform_device_count=4")
