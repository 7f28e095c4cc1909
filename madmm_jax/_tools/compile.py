"""Compile the solver with less waiting."""

import functools
from collections.abc import Callable
from typing import Any

import jax
from jax.extend.core import find_top_trace

from .batch import on_cpu

_OLD_XLA = jax.__version_info__[:2] == (0, 10)


def compiled(
    function: Callable[..., Any], is_large: Callable[..., bool] = lambda *_: False
) -> Callable[..., Any]:
    """`jax.jit`, on JAX 0.10 with XLA's older CPU code generator, which takes 40% less time.

    The newer one still serves arguments that are `is_large`: its passes over long vectors are
    faster. JAX takes compiler options only at the outermost `jit`.
    """
    nested = jax.jit(function)
    if not _OLD_XLA:
        return nested
    outermost = jax.jit(function, compiler_options={"xla_cpu_use_fusion_emitters": False})

    @functools.wraps(function)
    def call(*args: Any) -> Any:
        eager = type(find_top_trace(())).__name__ == "EvalTrace"
        return (outermost if eager and on_cpu() and not is_large(*args) else nested)(*args)

    return call
