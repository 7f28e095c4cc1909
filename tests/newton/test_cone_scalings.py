"""The pieces of the interior steps for cones, against their definitions in NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose

from madmm_jax._api.cones import arrange
from madmm_jax._newton.cones import system
from madmm_jax._newton.cones.form import ConicForm
from madmm_jax._newton.cones.pattern import grouped
from madmm_jax._newton.cones.product import Product
from madmm_jax.operators._base import ZeroMap

CONES = {
    "second-order": {"z": 2, "l": 3, "q": [3, 7, 2]},
    "semidefinite": {"s": [3, 12, 3]},
    "exponential": {"ep": 9},
    "power": {"p": [0.02, 0.3, 0.5, 0.5, 0.9, 0.7, 0.99]},
}


@pytest.mark.parametrize("name", CONES)
def test_scaling_step_length_and_newton_matrix(name, random):
    cone = arrange(CONES[name]).cone
    (height,), width = cone.shape, 40
    A = random.normal(size=(height, width)) * (random.random((height, width)) < 0.04)
    A[:, 0] = random.normal(size=height)  # so that a Schur complement has light and heavy pieces
    entries = scipy.sparse.csr_array(A).tocoo()
    sparse = grouped(entries.row, entries.col, width, cone)._replace(values=entries.data)
    curved = ~np.broadcast_to(cone.pinned(), height)

    @jax.jit
    def everything(points, moves):
        product, ones = Product(cone), jnp.ones(height)
        centre = product.centre(points.dtype)
        s, z = jax.lax.map(cone, points) + centre / 10
        if name in ("exponential", "power"):
            z = cone(-points[1]) + points[1] + centre / 10
        scaling = product.scaling(s, z)
        R = jax.vmap(scaling.scale, out_axes=1)(jnp.eye(height))
        zero = ZeroMap((width, width))
        form = ConicForm(
            zero, A[0], sparse, ones, cone, ones, jnp.ones(width), 1.0, 1.0, None, None
        )
        newton = system.assemble(form, scaling, jnp.ones(()), form.sigma).dense.reduced.dense(float)
        ds = scaling.slack(moves)
        reach = 1 / scaling.inverse_step(moves, 0 * moves)
        edges = jnp.stack([s + 0.98 * reach * ds, s + 1.02 * reach * ds])
        outside = jnp.abs(jax.lax.map(cone, edges) - edges).max(axis=1)
        off_centre = product.scaling(centre, centre).defect(jnp.ones(()), 0 * ds, 0 * ds)
        return s, z, R, scaling.point, ds, newton, outside, off_centre

    moves = 10 * random.normal(size=height) * curved
    s, z, R, point, ds, newton, outside, off_centre = jax.device_get(
        everything(random.normal(size=(2, height)), moves)
    )
    assert_allclose(R @ s, point, atol=1e-10)
    assert_allclose(R.T @ point, z, atol=1e-10)
    assert_allclose(R @ ds, moves, atol=1e-9)
    assert outside[0] < 1e-12 and outside[1] > 1e-6
    assert_allclose(off_centre, 0, atol=1e-12)

    own, relief = newton[:width, :width], newton[:width, width:]
    reduced = own - relief @ np.linalg.solve(newton[width:, width:], relief.T)
    stiffness = np.where(curved, 1, 1e9)
    assert_allclose(reduced, (R @ A).T @ (stiffness[:, None] * R @ A), rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize("name", ["exponential", "power"])
def test_a_barrier_s_shadow_and_hessian_even_beside_the_boundary(name, random):
    cone = arrange(CONES[name]).cone
    (barrier,) = Product(cone).groups

    @jax.jit
    def everything(point, depth):
        s = (cone(point) + depth * barrier.centre(point.dtype)).reshape(-1, 3).T
        roots = jnp.stack(barrier.hessian_root(s))
        slope, bend = jax.jvp(barrier.gradient, (s,), (point.reshape(s.shape),))
        by_roots = jnp.einsum("kic,kjc,jc->ic", roots, roots, point.reshape(s.shape))
        return s, barrier.shadow(-slope), bend, by_roots

    for depth in (1.0, 1e-2, 1e-5):
        s, shadow, bend, by_roots = everything(random.normal(size=cone.shape), depth)
        assert_allclose(shadow, s, rtol=1e-5, atol=1e-9)
        assert_allclose(by_roots, bend, rtol=1e-6)
