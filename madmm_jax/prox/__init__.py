"""Convex functions and sets, given by their proximal maps.

Each function here returns an entry `f`, a pytree. `f(z, step)` is the proximal map and
`f.value(z)` the function's value.
"""

from ._base import zero
from ._custom import custom
from ._divergences import kl_divergence, poisson
from ._entrywise import elastic_net, entropy, hinge, huber, l1, log_barrier, quantile, squared_l2
from ._exponential import exponential_cone
from ._norms import group_lasso, l2, l2_ball, linf, second_order_cone, sparse_group_lasso
from ._ordered import monotone, total_variation
from ._polyhedra import (
    affine,
    box,
    box_section,
    capped_simplex,
    halfspace,
    hyperplane,
    l1_ball,
    linf_ball,
    nonneg,
    simplex,
)
from ._power import power_cone
from ._rules import (
    add_linear,
    add_quadratic,
    along_axis,
    conjugate,
    distance,
    scale,
    separable_sum,
    shift,
)
from ._spectral import neg_log_det, nuclear, nuclear_ball, psd, spectral_ball
from ._symmetric import symmetric

__all__ = [
    "add_linear",
    "add_quadratic",
    "affine",
    "along_axis",
    "box",
    "box_section",
    "capped_simplex",
    "conjugate",
    "custom",
    "distance",
    "elastic_net",
    "entropy",
    "exponential_cone",
    "group_lasso",
    "halfspace",
    "hinge",
    "huber",
    "hyperplane",
    "kl_divergence",
    "l1",
    "l1_ball",
    "l2",
    "l2_ball",
    "linf",
    "linf_ball",
    "log_barrier",
    "monotone",
    "neg_log_det",
    "nonneg",
    "nuclear",
    "nuclear_ball",
    "poisson",
    "power_cone",
    "psd",
    "quantile",
    "scale",
    "second_order_cone",
    "separable_sum",
    "shift",
    "simplex",
    "sparse_group_lasso",
    "spectral_ball",
    "squared_l2",
    "symmetric",
    "total_variation",
    "zero",
]
