"""Solve float32 problems in float64, where the device has it.

The users' functions are traced again in float64, and results are rounded back. No setting of theirs
changes: float64 is enabled only inside the call.
"""

from collections.abc import Callable
from typing import TypeVar

import jax
import numpy as np

from .._model.model import Model
from .._tools.jax_internals import is_eager, type_of
from .._tools.kept import own_view
from .._tools.platform import with_variant
from .._tools.tree import nodes_of
from .._tracing.closure import Closure
from .._tracing.derived import FOREIGN
from . import tuning

T = TypeVar("T")
Arguments = TypeVar("Arguments")

DOUBLE = np.dtype(np.float64)
_WITHOUT_DOUBLE = frozenset(["tpu"])


def may_widen(precision: str, size: int = 0) -> bool:
    """Whether a float32 problem with so many variables should be solved in float64."""
    if precision not in ("auto", "native"):
        raise ValueError(f'precision must be "auto" or "native", not {precision!r}')
    backend = jax.default_backend()
    affordable = backend == "cpu" or (backend == "gpu" and size < tuning.large_on_a_gpu)
    return precision == "auto" and affordable


def widened(describe_in: Callable[[np.dtype | None], Model], precision: str) -> Model | None:
    """The model in float64, if it is float32 and should be; else None."""
    if not may_widen(precision):
        return None
    try:
        with jax.enable_x64(True), jax.numpy_dtype_promotion("standard"):
            model = describe_in(DOUBLE)
    except (TypeError, ValueError):  # a function that takes only float32, or a fault to report
        return None
    if not may_widen(precision, model.w.size) or not _stays_double(model):
        return None
    return model._replace(widened=True)


def _stays_double(model: Model) -> bool:
    """Not if a user's function narrows its numbers, or calls code that JAX cannot see into."""
    for closure in nodes_of(model, Closure):
        for eqn in closure.program.equations():
            if eqn.primitive.name in FOREIGN:
                return False
            if eqn.primitive.name == "convert_element_type":
                old, new = type_of(eqn.invars[0]), type_of(eqn.outvars[0])
                narrows = old.dtype == DOUBLE and new.dtype.kind == "f" and new.dtype != DOUBLE
                if narrows and not old.weak_type:
                    return False
    return True


def own_views(tree: T) -> T:
    """Outside a trace, each compiled call makes them itself."""
    return tree if is_eager() else jax.tree.map(own_view, tree)


def call_in_double(
    function: Callable[[Arguments], T], wide: Arguments, narrow: Callable[[], Arguments] | None
) -> T:
    """`function(wide)`; but `function(narrow())`, if given, where it is lowered for a TPU."""
    if is_eager():
        with jax.enable_x64(True):
            return function(wide)
    return with_variant(
        lambda wide, narrow: function(wide),
        lambda wide, narrow: function(narrow),
        _WITHOUT_DOUBLE if narrow else frozenset(),
        own_views(wide),
        narrow and own_views(narrow()),
        x64=True,
    )
