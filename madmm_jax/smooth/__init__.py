"""Smooth convex terms for `phi`, which know the bounds on their Hessians.

Terms act on the joined vector w = (u, v). They add with `+`, also to plain functions, and scale
with `*`.
"""

from ._calculus import compose, on, with_bounds
from ._losses import huber, least_squares, log_sum_exp, logistic, multinomial_logistic
from ._quadratic import quadratic, squared_distance

__all__ = [
    "compose",
    "huber",
    "least_squares",
    "log_sum_exp",
    "logistic",
    "multinomial_logistic",
    "on",
    "quadratic",
    "squared_distance",
    "with_bounds",
]
