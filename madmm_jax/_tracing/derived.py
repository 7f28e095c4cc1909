"""Programs that are made from a closure's operations once, and serve every closure that has them.

A user's function is traced at every solve, so nothing here may depend on what it captured.
"""

import functools
import math
from collections.abc import Callable, Hashable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from chex import ArrayTree
from jax import Array
from jax.extend import core
from jax.typing import DTypeLike

from .._tools.arrays import epsilon, full_precision, noise
from .._tools.compile import compiled_for_one_run
from .._tools.jax_internals import jaxpr_of, type_of
from .._tools.mesh import plain_types
from .._tools.reductions import inf_norm
from .._tools.tree import is_float, is_inexact
from .closure import Closure, TracedProgram
from .walk import needed_equations

T = TypeVar("T")

_KEPT = 64  # programs; each holds only operations, and one small compilation
FOREIGN = frozenset("pure_callback io_callback buffer_callback ffi_call pallas_call".split())  # noqa: SIM905
"""Operations that leave JAX."""


class Derived(NamedTuple):
    program: TracedProgram
    kept: tuple[int, ...]
    """The positions of the captured values that it reads."""
    constants: tuple[np.ndarray, ...]

    @staticmethod
    @full_precision
    def of(function: Closure, part: Callable[..., ArrayTree], *abstract: ArrayTree) -> "Derived":
        """The program of `part(function, *arguments)`, less all that its result does not need."""
        count = len(function.captured)
        trace = jax.make_jaxpr(lambda *given: part(*given), return_shape=True)
        with plain_types():
            traced, result = trace(shapes_of(function), *abstract)
        jaxpr, equations = traced.jaxpr, needed_equations(traced.jaxpr)
        read = [*jaxpr.outvars, *(atom for eqn in equations for atom in eqn.invars)]
        needed = {atom for atom in read if isinstance(atom, core.Var)}
        kept = tuple(i for i in range(count) if jaxpr.invars[i] in needed)
        inputs = [*jaxpr.constvars, *(jaxpr.invars[i] for i in kept), *jaxpr.invars[count:]]
        pruned = jaxpr_of(inputs, equations, jaxpr.outvars, jaxpr)
        constants = tuple(map(np.asarray, traced.consts))
        return Derived(TracedProgram(pruned, jax.tree.structure(result)), kept, constants)

    def __call__(self, function: Closure) -> Closure:
        """With the data of this closure."""
        return Closure((*self.constants, *(function.captured[i] for i in self.kept)), self.program)


def shapes_of(function: Closure) -> Closure:
    """The closure without its data."""
    types = map(type_of, function.program.jaxpr.invars[: len(function.captured)])
    shapes: ArrayTree = tuple(jax.ShapeDtypeStruct(x.shape, x.dtype) for x in types)
    return Closure(shapes, function.program)


def once_for_each_program(analyse: Callable[..., T]) -> Callable[..., T]:
    """Remember `analyse(function, *more)`, and give it the function without its data."""

    @functools.lru_cache(_KEPT)
    def remembered(program: TracedProgram, count: int, *more: Hashable) -> T:
        with jax.core.eval_context(), plain_types():
            return analyse(shapes_of(Closure((np.zeros(()),) * count, program)), *more)

    return lambda function, *more: remembered(function.program, len(function.captured), *more)


def can_be_tried(function: Closure) -> bool:
    """Whether it is safe to run on stand-ins for its data. A `while` might not end."""
    jaxpr = function.program.jaxpr
    plain = not any(jnp.issubdtype(type_of(x).dtype, jax.dtypes.extended) for x in jaxpr.invars)
    names = {eqn.primitive.name for eqn in function.program.equations()}
    return plain and not jaxpr.effects and not names & {*FOREIGN, "while"}


class Trial:
    """A numerical test of what was read from a program, on stand-ins for the captured data.

    It runs on the host, also under a trace. An array's stand-in has entries between 0 and 1. That
    of a known scalar keeps its sign, and whether its size is below, at or above 1.
    """

    def __init__(self, function: Closure, test: Callable[[Closure], ArrayTree]) -> None:
        def run(scalars: Array) -> ArrayTree:
            values = (_stand_in(x, i, scalars[i]) for i, x in enumerate(function.captured))
            return test(Closure(tuple(values), function.program))

        compiled = compiled_for_one_run(full_precision(run))

        @functools.lru_cache(_KEPT)
        def outcome(scalars: tuple[float, ...]) -> ArrayTree:
            with (
                jax.core.eval_context(),
                plain_types(),
                jax.debug_nans(False),
                jax.debug_infs(False),
            ):
                return jax.device_get(compiled(jax.device_put(np.array(scalars, np.float32))))

        self._outcome = outcome

    def __call__(self, function: Closure) -> ArrayTree:
        return self._outcome(tuple(_like(x, i) for i, x in enumerate(function.captured)))


def _like(value: Array | np.ndarray, position: int) -> float:
    generic = 0.3 + 0.4 * math.sin(position + 1) ** 2
    if isinstance(value, Array) or value.ndim or not is_float(value):
        return generic
    size = abs(float(value))
    return (
        float(value) if size in (0, 1, math.inf) else math.copysign(generic + 2 * (size > 1), value)
    )


def _stand_in(kind: Array | np.ndarray, position: int, scalar: Array) -> Array:
    if not is_inexact(kind):
        return ((jnp.arange(kind.size) + 1) % 2).astype(kind.dtype).reshape(kind.shape)
    entries = generic_point(kind.size, np.float32, position + 1) if kind.ndim else scalar
    if kind.ndim > 1 and kind.shape[-1] == kind.shape[-2]:  # a rollout takes its powers
        entries /= kind.shape[-1]
    return entries.astype(kind.dtype).reshape(kind.shape)


def generic_point(size: int, dtype: DTypeLike, seed: int = 0) -> Array:
    """With entries between 0.1 and 0.9."""
    return 0.5 + 0.23 * noise(size, dtype, seed)


def agree(found: Array, wanted: Array, scale: Array | float = 0.0) -> Array:
    """To half the digits, of `wanted` or of `scale`."""
    return inf_norm(found - wanted) <= epsilon(wanted.dtype) ** 0.5 * (inf_norm(wanted) + scale)
