"""The interface to CVXPY. It needs the `cvxpy` extra."""

from ._solver import MADMM

__all__ = ["MADMM"]
