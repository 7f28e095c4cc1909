"""Checks of values, which raise where they can and become a status under a trace."""

import warnings
from collections.abc import Iterable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from .aliases import Data
from .memory import PlainErrors
from .reductions import every
from .tree import Tree, is_traced, static

Check = tuple[str, Any]
"""A message that names an argument, and whether the argument is fine."""


class Fault(Tree):
    """The first of some checks that failed: its position counted from 1, or 0 if all passed."""

    code: Array | int
    messages: tuple[str, ...] = static()
    warning: str = static(default="")
    """The message of the code -1."""
    no_face: Array | None = None
    """Whether a derivative was asked of a solution whose active face could not be found."""

    @staticmethod
    def first(checks: Iterable[Check]) -> "Fault":
        messages, fine = zip(*checks, strict=True)
        code = jnp.int32(0)
        for position in reversed(range(len(fine))):
            code = jnp.where(every(fine[position]), code, position + 1)
        return Fault(code, messages)

    def or_warning(self, message: str, fine: Array | bool) -> "Fault":
        """Add one last check, which only warns."""
        code = jnp.where((self.code > 0) | fine, self.code, -1)
        return self._replace(code=code, warning=message)

    def raise_if_visible(self) -> None:
        position = self.code
        if not isinstance(position, int):
            position = 0 if is_traced(position) else max(on_host(position).flat)
        if position > 0:
            raise ValueError(self.messages[position - 1])
        if position == -1:
            warnings.warn(self.warning, stacklevel=3)


def on_host(result: Array) -> np.ndarray:
    """A result of a compiled call. Read without waiting for it, one that failed hangs for ever."""
    with PlainErrors():
        return np.asarray(result.block_until_ready() if isinstance(result, Array) else result)


def raise_visible(checks: Iterable[Check]) -> None:
    """Raise for the first check that is known on the host to fail."""
    for message, fine in checks:
        if not is_traced(fine) and not (fine if isinstance(fine, bool) else fine.all()):
            raise ValueError(message)


def nonnegative(value: Data, name: str) -> Check:
    return f"{name} must be finite and not negative", (value >= 0) & (value < np.inf)


def finite(value: Any, name: str) -> Check:
    return f"{name} must be finite", abs(value) < np.inf


def positive(value: Data, name: str) -> Check:
    return f"{name} must be finite and positive", (value > 0) & (value < np.inf)
