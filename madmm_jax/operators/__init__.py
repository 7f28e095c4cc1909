"""Structured linear maps, for `A`, `B` and the `X` of smooth terms."""

from ._convert import sparse, stack
from ._signal import convolution, difference, mask

__all__ = ["convolution", "difference", "mask", "sparse", "stack"]
