"""Smooth convex terms for `phi`, which know the bounds on their Hessians.

Terms act on the joined vector w = (u, v). They add with `+`, also to plain functions, and scale
with `*`.
"""

from ._calculus import compose, on, with_bounds
from ._divergences import entropy, kl_divergence, poisson
from ._log_det import neg_log_det
from ._losses import huber, least_squares, log_sum_exp, logistic, multinomial_logistic
from ._quadratic import quadratic, squared_distance

__all__ = [
    "compose",
    "entropy",
    "huber",
    "kl_divergence",
    "least_squares",
    "log_sum_exp",
    "logistic",
    "multinomial_logistic",
    "neg_log_det",
    "on",
    "poisson",
    "quadratic",
    "squared_distance",
    "with_bounds",
]
