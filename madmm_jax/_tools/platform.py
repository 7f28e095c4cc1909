"""Calls that are traced for this machine, and again only if they are lowered for another kind.

`jax.lax.platform_dependent` traces every branch, which for a solver takes seconds. Here the other
function is traced when a program is lowered for one of its platforms, as `jax.export` may do.

The call can also keep float64 enabled inside. A context manager does not suffice: JAX transposes
and lowers after the context has ended, and then narrows some constants to float32. So this is a
primitive, and each of its rules enters the context again. In the same way it can hide a mesh.
"""

import contextlib
import contextvars
import dataclasses
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from chex import ArrayTree
from jax import Array
from jax.extend import core

from .arrays import has_x64
from .jax_internals import (
    ZeroTangent,
    define,
    evaluate,
    is_linear_input,
    lower_function,
    plain_type,
    taking_constants,
)
from .mesh import Placement, plain_types, spread, varying_alike
from .pieces import InPieces, joined
from .piecewise import leaving_apart, run_in_pieces
from .tree import is_a, is_inexact

T = TypeVar("T")
Flat = Callable[..., Sequence[Array]]
"""A function from some arrays to a list of arrays."""

PLATFORMS = frozenset(["cpu", "cuda", "rocm", "tpu"])


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class _Variant:
    function: Flat
    platforms: frozenset[str]
    x64: bool
    placement: Placement | None = None
    """If the call's arguments and results lie on a mesh, and its inside has plain types."""

    def __repr__(self) -> str:
        return "|".join(sorted(self.platforms))

    @contextlib.contextmanager
    def context(self) -> Iterator[None]:
        with (
            jax.enable_x64(self.x64),
            plain_types() if self.placement else contextlib.nullcontext(),
        ):
            yield

    def on(self, platform: str | None, jaxpr: core.ClosedJaxpr) -> core.ClosedJaxpr:
        """The program for this platform, where `jaxpr` is the usual one."""
        if platform not in self.platforms:
            return jaxpr
        with self.context():
            return jax.make_jaxpr(self.function)(*jaxpr.in_avals)

    def with_function(self, function: Flat, specs: Sequence[Any] | None = None) -> "_Variant":
        """And with these shardings for its results, unless they stay."""
        placement = (
            self.placement if specs is None else self.placement and self.placement.giving(specs)
        )
        return dataclasses.replace(self, function=function, placement=placement)


def with_variant(
    function: Callable[..., T],
    variant: Callable[..., T],
    platforms: frozenset[str],
    *args: ArrayTree,
    x64: bool = False,
) -> T:
    """`function(*args)`, but `variant(*args)` on `platforms`. Neither may capture a tracer."""
    leaves, structure = jax.tree.flatten(args)
    results: list[Any] = []

    def flat(chosen: Callable[..., T], *leaves: Array) -> list[Array]:
        outputs, result = jax.tree.flatten(chosen(*jax.tree.unflatten(structure, leaves)))
        results.append(result)
        return outputs

    other = _Variant(functools.partial(flat, variant), platforms, x64 or has_x64())
    outputs = _bind(functools.partial(flat, function), other, leaves)
    return results[0].unflatten(outputs)


def by_platform(on_cpu: Callable[..., T], elsewhere: Callable[..., T], *args: ArrayTree) -> T:
    if jax.default_backend() == "cpu":
        return with_variant(on_cpu, elsewhere, PLATFORMS - {"cpu"}, *args)
    return with_variant(elsewhere, on_cpu, frozenset(["cpu"]), *args)


def on_any_mesh(function: Callable[..., T], *args: ArrayTree) -> T:
    """`function(*args)`, traced on plain types. The caller must be inside a `jit`.

    If the data are spread over devices, a long vector in a private field of the result may be
    `InPieces`. Those in the arguments are joined.
    """
    leaves, structure = jax.tree.flatten(args)
    types = list(map(jax.typeof, leaves))
    if (placement := Placement.of(types)) is None:
        return function(*joined(args))

    def inside(*leaves: Array) -> T:
        spread.set(is_spread)
        return function(*joined(jax.tree.unflatten(structure, leaves)))

    if is_spread := placement.is_spread:
        inside = functools.partial(leaving_apart, inside, _is_private)
    with plain_types():
        trace = jax.make_jaxpr(inside, return_shape=True)
        jaxpr, result = contextvars.copy_context().run(trace, *map(plain_type, types))
    is_piece = [isinstance(x, InPieces) for x in _owners(result)]
    specs = placement.like(jaxpr.out_avals, types).specs
    placement = placement.giving(
        [None if free else x for x, free in zip(specs, is_piece, strict=True)]
    )
    variant = _Variant(_as_function(jaxpr), frozenset(), has_x64(), placement)
    outputs = _call.bind(*varying_alike(leaves), jaxpr=jaxpr, variant=variant)
    return jax.tree.unflatten(jax.tree.structure(result), outputs)


def _is_private(path: Sequence[object]) -> bool:
    return any(getattr(key, "name", "").startswith("_") for key in path)


def _owners(tree: ArrayTree) -> list[object]:
    """For each leaf, the `InPieces` that hold it, or itself."""
    return [x for x in jax.tree.leaves(tree, is_a(InPieces)) for _ in jax.tree.leaves(x)]


_call = core.Primitive("with_variant")


def _bind(function: Flat, variant: _Variant, args: Sequence[Array]) -> list[Array]:
    with jax.enable_x64(variant.x64):
        inputs: Sequence[Any] = args
        if variant.placement is not None:
            args, inputs = varying_alike(args), [plain_type(jax.typeof(x)) for x in args]
        with variant.context():
            jaxpr = jax.make_jaxpr(function)(*inputs)
        return _call.bind(*args, jaxpr=jaxpr, variant=variant)


def _types(*given: Any, jaxpr: core.ClosedJaxpr, variant: _Variant) -> Any:
    placement, results = variant.placement, jaxpr.out_avals
    return results if placement is None else placement.types(results, given), jaxpr.effects


def _as_declared(args: Sequence[Any], jaxpr: core.ClosedJaxpr) -> list[Any]:
    """`vmap` and `jvp` pass on the user's own NumPy arrays, which x64 would convert differently."""

    def declared(x: Any, kind: Any) -> Any:
        is_numpy = isinstance(x, np.ndarray) and x.dtype != jax.dtypes.float0
        return np.asarray(x, kind.dtype).view() if is_numpy else x

    return list(map(declared, args, jaxpr.in_avals))


def _as_function(jaxpr: core.ClosedJaxpr) -> Flat:
    """No `partial`, which JAX would print whole to name it."""
    return lambda *args: evaluate(jaxpr, *args)


def _of_some(function: Flat, args: Sequence[Any], given: list[int], wanted: list[int]) -> Flat:
    """The outputs `wanted` as a function of the arguments `given`, with the others fixed."""

    def restricted(*values: Array) -> list[Array]:
        changed = dict(zip(given, values, strict=True))
        outputs = function(*(changed.get(i, arg) for i, arg in enumerate(args)))
        return [outputs[i] for i in wanted]

    return restricted


def _evaluate(*args: Array, jaxpr: core.ClosedJaxpr, variant: _Variant) -> Sequence[Array]:
    with variant.context():
        return evaluate(jaxpr, *args)


def _lower(
    platform: str | None, context: Any, *args: object, jaxpr: core.ClosedJaxpr, variant: _Variant
) -> Any:
    jaxpr, placement = variant.on(platform, jaxpr), variant.placement

    def function(*args: Array) -> Sequence[Array]:
        if placement is None:
            return evaluate(jaxpr, *args)
        run = functools.partial(run_in_pieces, platform) if placement.is_spread else evaluate
        return placement.moved(run(jaxpr, *args))

    if placement is not None:
        context = context.replace(avals_in=jaxpr.in_avals)
    with variant.context():
        return lower_function(function, multiple_results=True)(context, *args)


def _batch(args: Any, axes: Any, *, jaxpr: core.ClosedJaxpr, variant: _Variant) -> Any:
    args = _as_declared(args, jaxpr)
    if variant.placement is not None:
        args = [
            x if axis is None else jnp.moveaxis(x, axis, 0)
            for x, axis in zip(args, axes, strict=True)
        ]
        axes = [None if axis is None else 0 for axis in axes]
    main, other = (jax.vmap(f, tuple(axes)) for f in (_as_function(jaxpr), variant.function))

    def run(placement: Placement | None, args: Sequence[Array]) -> list[Array]:
        return _bind(main, dataclasses.replace(variant, function=other, placement=placement), args)

    if variant.placement is None:
        outputs = run(None, args)
    else:
        outputs = variant.placement.over_members(run, args, [axis == 0 for axis in axes])
    return outputs, [0] * len(outputs)


def _differentiate(
    primals: Any, tangents: Any, *, jaxpr: core.ClosedJaxpr, variant: _Variant
) -> Any:
    """One call for the outputs and what the derivative needs, and a linear one for the tangents.

    The variant would need other things, so it passes on nothing and computes them again.
    """
    primals, tangents = _as_declared(primals, jaxpr), _as_declared(tangents, jaxpr)
    moving = [i for i, tangent in enumerate(tangents) if type(tangent) is not ZeroTangent]
    count, given = len(jaxpr.out_avals), len(primals)  # the functions below outlive the tracers
    floats = [i for i, aval in enumerate(jaxpr.out_avals) if is_inexact(aval)]
    traced: dict[str, Any] = {}

    def linearized(*args: Array) -> tuple[Sequence[Array], Sequence[Array]]:
        function = _of_some(_as_function(jaxpr), args, moving, list(range(count)))

        def with_all(*values: Array) -> tuple[list[Array], Sequence[Array]]:
            outputs = function(*values)
            return [outputs[i] for i in floats], outputs

        _, linear, outputs = jax.linearize(with_all, *(args[i] for i in moving), has_aux=True)
        # As a program, since on JAX 0.10.0 the function itself holds this trace's tracers.
        types = (jaxpr.in_avals[i].to_tangent_aval() for i in moving)
        program = jax.make_jaxpr(lambda *changes: linear(*changes))(*types)
        traced["linear"], needed = taking_constants(program)
        return outputs, list(needed)

    def forward(*args: Array) -> list[Array]:
        if variant.placement is not None and variant.placement.is_spread:
            outputs, needed = leaving_apart(linearized, lambda path: path[0].idx == 1, *args)
        else:
            outputs, needed = linearized(*args)
        saved, traced["structure"] = jax.tree.flatten(needed)
        traced["saved"] = [jax.typeof(x) for x in saved]
        return [*outputs, *saved]

    def other_forward(*args: Array) -> list[Any]:
        return [*variant.function(*args), *(np.zeros(x.shape, x.dtype) for x in traced["saved"])]

    def linear(*args: Array) -> list[Array]:
        saved, changes = args[given : -len(moving)], args[-len(moving) :]
        return evaluate(traced["linear"], *joined(traced["structure"].unflatten(saved)), *changes)

    def other_linear(*args: Array) -> list[Array]:
        function = _of_some(variant.function, args[:given], moving, floats)
        return jax.linearize(function, *(args[i] for i in moving))[1](*args[-len(moving) :])

    results = _bind(forward, variant.with_function(other_forward), primals)
    outputs, saved = results[:count], results[count:]
    arguments = [*primals, *saved, *(tangents[i] for i in moving)]
    specs = variant.placement and list(map(variant.placement.spec, floats))
    changes = _bind(linear, variant.with_function(other_linear, specs), arguments)
    by_output = dict(zip(floats, changes, strict=True))
    zeros = [ZeroTangent(jax.typeof(x).to_tangent_aval()) for x in outputs]
    return outputs, [by_output.get(i, zero) for i, zero in enumerate(zeros)]


def _transpose(
    cotangents: Any, *args: Any, jaxpr: core.ClosedJaxpr, variant: _Variant
) -> list[Any]:
    linear = [i for i, arg in enumerate(args) if is_linear_input(arg)]
    known = [i for i in range(len(args)) if i not in linear]
    live = [i for i, cotangent in enumerate(cotangents) if type(cotangent) is not ZeroTangent]
    shapes, count = [jaxpr.in_avals[i] for i in linear], len(args)
    specs = [
        None if args[i].aval.sharding.mesh.empty else args[i].aval.sharding.spec for i in linear
    ]

    def transposed(function: Flat, *values: Array) -> list[Array]:
        fixed = dict(zip(known, values, strict=False))
        restricted = _of_some(function, [fixed.get(i) for i in range(count)], linear, live)
        return list(jax.linear_transpose(restricted, *shapes)(list(values[len(known) :])))

    results = _bind(
        functools.partial(transposed, _as_function(jaxpr)),
        variant.with_function(functools.partial(transposed, variant.function), specs),
        [*(args[i] for i in known), *(cotangents[i] for i in live)],
    )
    by_argument = dict(zip(linear, results, strict=True))
    return [by_argument.get(i) for i in range(count)]


define(
    _call,
    run=_evaluate,
    shapes_and_effects=_types,
    batch=_batch,
    jvp=_differentiate,
    transpose=_transpose,
    lowerings={name: functools.partial(_lower, name) for name in (None, *PLATFORMS)},
)
