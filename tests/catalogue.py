"""Every entry of `prox`, made from one parameter, beside its definition in CVXPY."""

from typing import Any, NamedTuple

import cvxpy as cp
import jax.numpy as jnp
import numpy as np

from madmm_jax import prox


class Entry(NamedTuple):
    make: Any
    """From a parameter near 1, the entry."""
    define: Any
    """From a variable, the function at parameter 1: an expression, constraints, or both."""
    shape: tuple = (6,)


W = np.array([0.5, 1, 2, 0.25, 1, 1.5], np.float32)
N = np.array([1, -2, 0.5, 0, 1, 3], np.float32)
M = np.array([[1, 0, 2, 0, 1, -1], [0, 1, 1, 1, 0, 2], [1, 1, 3, 1, 1, 1]], np.float32)  # rank 2
GROUPS = np.array([0, 0, 1, 2, 1, 1])


def groups(x):
    return sum(cp.norm(x[np.flatnonzero(g == GROUPS)]) for g in range(3))


def soft(a):
    return lambda z, t: jnp.sign(z) * jnp.maximum(jnp.abs(z) - a * t, 0)


CATALOGUE = {
    "zero": Entry(lambda a: prox.zero(), lambda x: 0 * cp.sum(x)),
    "l1": Entry(lambda a: prox.l1(a * W), lambda x: W @ cp.abs(x)),
    "l2": Entry(prox.l2, cp.norm),
    "linf": Entry(prox.linf, lambda x: cp.norm(x, "inf")),
    "squared_l2": Entry(prox.squared_l2, lambda x: cp.sum_squares(x) / 2),
    "elastic_net": Entry(
        lambda a: prox.elastic_net(a, 2 * a), lambda x: cp.norm1(x) + cp.sum_squares(x)
    ),
    "group_lasso": Entry(
        lambda a: prox.group_lasso(a, axis=0), lambda x: cp.sum(cp.norm(x, axis=0)), (2, 3)
    ),
    "sparse_group_lasso": Entry(
        lambda a: prox.sparse_group_lasso(a, a / 2, groups=GROUPS),
        lambda x: groups(x) + cp.norm1(x) / 2,
    ),
    "huber": Entry(lambda a: prox.huber(2 * a, a / 2), lambda x: cp.sum(cp.huber(x, 0.5))),
    "hinge": Entry(prox.hinge, lambda x: cp.sum(cp.pos(1 - x))),
    "quantile": Entry(
        lambda a: prox.quantile(a, a / 4), lambda x: cp.sum(cp.maximum(x / 4, -0.75 * x))
    ),
    "total_variation": Entry(prox.total_variation, cp.tv, (12,)),
    "nuclear": Entry(lambda a: prox.nuclear(2 * a), lambda x: 2 * cp.normNuc(x), (3, 4)),
    "log_barrier": Entry(prox.log_barrier, lambda x: -cp.sum(cp.log(x))),
    "neg_log_det": Entry(prox.neg_log_det, lambda x: (-cp.log_det(x), [x == x.T]), (3, 3)),
    "entropy": Entry(prox.entropy, lambda x: -cp.sum(cp.entr(x))),
    "poisson": Entry(
        lambda a: prox.poisson(a * np.abs(N), a),
        lambda x: (cp.sum(x) - np.abs(N[N != 0]) @ cp.log(x[np.flatnonzero(N)]), [x >= 0]),
    ),
    "kl_divergence": Entry(lambda a: prox.kl_divergence(a * W), lambda x: cp.sum(cp.kl_div(x, W))),
    "symmetric": Entry(lambda a: prox.symmetric(), lambda x: [x == x.T], (3, 3)),
    "box": Entry(lambda a: prox.box(-a * W, a), lambda x: [x >= -W, x <= 1]),
    "nonneg": Entry(lambda a: prox.nonneg(), lambda x: [x >= 0]),
    "simplex": Entry(lambda a: prox.simplex(3 * a), lambda x: [x >= 0, cp.sum(x) == 3]),
    "capped_simplex": Entry(
        lambda a: prox.capped_simplex(a, 2.5 * a), lambda x: [x >= 0, x <= 1, cp.sum(x) == 2.5]
    ),
    "box_section": Entry(
        lambda a: prox.box_section(-a, None, N, a), lambda x: [x >= -1, N @ x == 1]
    ),
    "l1_ball": Entry(lambda a: prox.l1_ball(2 * a), lambda x: [cp.norm1(x) <= 2]),
    "l2_ball": Entry(prox.l2_ball, lambda x: [cp.norm(x) <= 1]),
    "linf_ball": Entry(prox.linf_ball, lambda x: [cp.abs(x) <= 1]),
    "halfspace": Entry(lambda a: prox.halfspace(N, -a), lambda x: [N @ x <= -1]),
    "hyperplane": Entry(lambda a: prox.hyperplane(a * N, 2), lambda x: [N @ x == 2]),
    "affine": Entry(
        lambda a: prox.affine(M + 0 * a, a * (M @ W)), lambda x: [M[:2] @ x == M[:2] @ W]
    ),
    "second_order_cone": Entry(
        lambda a: prox.second_order_cone(), lambda x: [cp.norm(x[1:]) <= x[0]]
    ),
    "exponential_cone": Entry(
        lambda a: prox.exponential_cone(), lambda x: [cp.ExpCone(x[:, 0], x[:, 1], x[:, 2])], (4, 3)
    ),
    "power_cone": Entry(
        lambda a: prox.power_cone(a * W[:4] / 4),
        lambda x: [cp.PowCone3D(x[:, 0], x[:, 1], x[:, 2], W[:4] / 4)],
        (4, 3),
    ),
    "psd": Entry(lambda a: prox.psd(), lambda x: [x == x.T, x >> 0], (3, 3)),
    "spectral_ball": Entry(
        lambda a: prox.spectral_ball(2 * a), lambda x: [cp.sigma_max(x) <= 2], (4, 3)
    ),
    "nuclear_ball": Entry(
        lambda a: prox.nuclear_ball(3 * a), lambda x: [cp.normNuc(x) <= 3], (4, 3)
    ),
    "monotone": Entry(lambda a: prox.monotone(), lambda x: [cp.diff(x) >= 0], (12,)),
    "scale": Entry(lambda a: prox.scale(prox.l2(), 2 * a), lambda x: 2 * cp.norm(x)),
    "shift": Entry(lambda a: prox.shift(prox.l2_ball(), a * N), lambda x: [cp.norm(x - N) <= 1]),
    "add_linear": Entry(
        lambda a: prox.add_linear(prox.nonneg(), a * N), lambda x: (N @ x, [x >= 0])
    ),
    "add_quadratic": Entry(
        lambda a: prox.add_quadratic(prox.l2(), a), lambda x: cp.norm(x) + cp.sum_squares(x) / 2
    ),
    "conjugate": Entry(lambda a: prox.conjugate(prox.simplex(a)), cp.max),
    "distance": Entry(lambda a: prox.distance(prox.nonneg(), a), lambda x: cp.norm(cp.neg(x))),
    "along_axis": Entry(
        lambda a: prox.along_axis(prox.simplex(a), 0),
        lambda x: [x >= 0, cp.sum(x, axis=0) == 1],
        (3, 2),
    ),
    "separable_sum": Entry(lambda a: prox.separable_sum(prox.l1(a)), cp.norm1),
    "custom": Entry(lambda a: prox.custom(soft(a)), cp.norm1),
}


def definition(entry, x):
    """The objective and the constraints."""
    defined = entry.define(x)
    if isinstance(defined, list):
        return cp.Constant(0), defined
    return defined if isinstance(defined, tuple) else (defined, [])
