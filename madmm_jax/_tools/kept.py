"""`jax.jit`, on any mesh, and with a bound on the programs that are kept.

JAX keeps thousands. Each of our programs holds tens of megabytes and maps memory some hundreds of
times, and a process that passes Linux's limit of mappings is aborted.
"""

import collections
import contextlib
import contextvars
import functools
import gc
import threading
from collections.abc import Callable, Hashable
from pathlib import Path
from typing import ParamSpec, TypeVar

import jax
import numpy as np
from chex import ArrayTree
from jax.extend import core
from jax.tree_util import PyTreeDef

from .aliases import FunctionLike
from .jax_internals import is_eager
from .platform import on_any_mesh

P = ParamSpec("P")
T = TypeVar("T")

MOST_KEPT = 128
"""Of all functions together. A solve adds two to ten. The half used longest ago then goes."""
_SHARE_OF_MAPPINGS = 0.5  # the rest is for the user's own programs
_FEWEST_KEPT = 16  # what one solve needs stays, even if others hold the mappings

on_tracing: contextvars.ContextVar[Callable[[], None]] = contextvars.ContextVar("on_tracing")
"""What to call when a program turns out to be new."""

_kept: collections.OrderedDict[Hashable, jax.stages.Wrapped] = collections.OrderedDict()
_lock = threading.Lock()


def kept_jit(function: Callable[P, T]) -> Callable[P, T]:
    """For positional arguments."""

    @functools.wraps(function)
    def call(*args: ArrayTree) -> T:
        leaves, structure = flattened(args)
        return program_for(function, structure, leaves)(*leaves)

    return call  # type: ignore[return-value]


def own_view(leaf: T) -> T:
    """A new object for a NumPy array, since JAX keeps its conversion of each object.

    One that was made with x64 enabled would reach the user's own program, and theirs ours.
    """
    return leaf.view() if isinstance(leaf, np.ndarray) else leaf  # type: ignore[return-value]


def flattened(args: ArrayTree) -> tuple[list[ArrayTree], PyTreeDef]:
    """Under a trace the arrays stay the objects that they are, so that each is one constant."""
    leaves, structure = jax.tree.flatten(args)
    return list(map(own_view, leaves)) if is_eager() else leaves, structure


def traced(function: FunctionLike, *args: ArrayTree) -> core.ClosedJaxpr:
    leaves, structure = flattened(args)
    return program_for(function, structure, leaves).trace(*leaves).jaxpr


def program_for(
    function: FunctionLike,
    structure: PyTreeDef,
    leaves: list[ArrayTree],
    options: dict[str, bool] | None = None,
    donated: FunctionLike | None = None,
) -> jax.stages.Wrapped:
    """A jitted function of such leaves. All that JAX keeps for it goes when it does.

    `donated` picks, from the function's arguments, the arrays that its results may overwrite.
    """
    key = function, structure, bool(options), *[getattr(leaf, "shape", ()) for leaf in leaves]
    with _lock:
        if (program := _kept.get(key)) is not None:
            _kept.move_to_end(key)
            return program

    def flat(*leaves: ArrayTree) -> ArrayTree:
        on_tracing.get(lambda: None)()
        return on_any_mesh(function, *structure.unflatten(leaves))

    flat.__name__ = flat.__qualname__ = function.__name__
    spent = jax.tree.leaves(donated and donated(*structure.unflatten(range(len(leaves)))))
    _make_room()
    with _lock:
        return _kept.setdefault(key, jax.jit(flat, donate_argnums=spent, compiler_options=options))


def _make_room() -> None:
    count = len(_kept)
    if count >= MOST_KEPT or (count > _FEWEST_KEPT and _is_short_of_mappings()):
        with _lock:
            while len(_kept) > count // 2:
                _kept.popitem(last=False)
        gc.collect()  # a traced program refers to itself


def _is_short_of_mappings() -> bool:
    with contextlib.suppress(OSError, ValueError):
        limit = int(Path("/proc/sys/vm/max_map_count").read_bytes())
        return Path("/proc/self/maps").read_bytes().count(b"\n") > _SHARE_OF_MAPPINGS * limit
    return False
