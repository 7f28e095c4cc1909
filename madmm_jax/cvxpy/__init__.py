"""The interface to CVXPY. It needs the `cvxpy` extra."""

from ._layer import layer
from ._solver import MADMM

__all__ = ["MADMM", "layer"]
