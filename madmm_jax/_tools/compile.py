"""Compile the solver with less waiting, and to faster code."""

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import jax
import jax.numpy as jnp
from chex import ArrayTree
from jax import Array
from jax.experimental.xla_metadata import set_xla_metadata

from .aliases import FunctionLike
from .jax_internals import is_eager
from .kept import flattened, program_for
from .memory import PlainErrors
from .store import open_store

P = ParamSpec("P")
T = TypeVar("T")

_OLD_XLA = jax.__version_info__[:2] == (0, 10)
_OLDER_GENERATOR = {"xla_cpu_use_fusion_emitters": False}


def compiled(
    function: FunctionLike,
    passes_dominate: Callable[..., bool] = lambda *_: False,
    donated: FunctionLike | None = None,
) -> FunctionLike:
    """`kept_jit`, on JAX 0.10 with XLA's older CPU code generator, which takes 40% less time.

    The newer one still serves where `passes_dominate`: its passes over long vectors are
    faster. JAX takes compiler options only at the outermost `jit`. An open store knows the
    function by its name, so it must be defined at the top of a module.
    """

    @functools.wraps(function)
    def call(*args: ArrayTree) -> ArrayTree:
        eager, (leaves, structure) = is_eager(), flattened(args)
        suits = _OLD_XLA and eager and jax.default_backend() == "cpu" and not passes_dominate(*args)
        options = _OLDER_GENERATOR if suits else None
        jitted = program_for(function, structure, leaves, options, donated)
        with PlainErrors():
            if eager and (store := open_store()) is not None:
                identity = function.__module__, function.__qualname__, structure
                return store.call(jitted, identity, *leaves)
            return jitted(*leaves)

    return call


def compiled_for_one_run(function: FunctionLike) -> FunctionLike:
    """`jax.jit` with the least wait, for a call outside any trace."""
    options: dict[str, bool | int] = {"xla_backend_optimization_level": 0}
    options |= _OLDER_GENERATOR if _OLD_XLA else {}
    return jax.jit(function, compiler_options=options if jax.default_backend() == "cpu" else None)


def scoped(name: str) -> Callable[[Callable[P, T]], Callable[P, T]]:
    """Name a function's kernels, for profiles. `jax.named_call` shares state between threads."""

    def decorate(function: Callable[P, T]) -> Callable[P, T]:
        @functools.wraps(function)
        def named(*args: P.args, **kwargs: P.kwargs) -> T:
            with jax.named_scope(name):
                return function(*args, **kwargs)

        return named

    return decorate


def while_loop(
    going: Callable[[T], Array], step: Callable[[T], T], first: T, *, lean: bool = True
) -> T:
    """JAX's; but if `lean`, in fewer kernels, for a loop that repeats nothing dear.

    XLA makes a kernel of each constant formula that it moves out of a loop, and under `vmap` it
    repeats the loop's test in the kernel of each result. So none is moved, and the test is stored.
    """
    if not lean:
        return jax.lax.while_loop(going, step, first)

    def tested(state: T) -> tuple[Array, T]:
        return going(state), state

    last = jax.lax.while_loop(lambda s: s[0], lambda s: tested(step(s[1])), tested(first))[1]
    return set_xla_metadata(last, _xla_disable_loop_instr_hoisting=True)


def in_memory(vector: Array) -> Array:
    """The vector itself. XLA would fuse its formula into a gather, and repeat it for each read."""
    if jax.default_backend() != "cpu" or len(vector) < 2:
        return vector
    return vector.at[jnp.array([1, 0])].add(jnp.zeros(2, vector.dtype), mode="promise_in_bounds")


def on_all_cores(counter: Array) -> Array:
    """The counter itself, which a loop over long vectors must carry on.

    After JAX 0.10, XLA makes such a loop one kernel on one core, unless it holds a sort.
    """
    if _OLD_XLA or jax.default_backend() != "cpu":
        return counter
    return jax.lax.sort(jnp.stack([counter, counter + 1]))[0]
