"""Every use of JAX's inner structure, but for compiled programs, which `serialize` takes apart.

None of it is promised by JAX. `tests/tools/test_jax_internals.py` checks each function here, and
`pyproject.toml` allows only the versions on which those tests ran.
"""

import contextlib
import functools
import os
import weakref
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, TypeAlias, TypeVar

import jax
import numpy as np
from jax import Array
from jax._src import config
from jax.extend import core, linear_util
from jax.interpreters import ad, batching, mlir
from jax.typing import ArrayLike

T = TypeVar("T")
Jaxpr: TypeAlias = core.Jaxpr | core.ClosedJaxpr
Atom: TypeAlias = core.Var | core.Literal

_CALLED = {"jit": "jaxpr", "remat2": "jaxpr", "custom_jvp_call": "call_jaxpr"}
_LIBRARIES = tuple(f"{path}{os.sep}" for path in (jax.__path__[0], Path(__file__).parents[1]))
_PLACING = frozenset(["pvary", "reshard"])
NO_MESH = jax.sharding.AbstractMesh((), ())
_NOWHERE = jax.NamedSharding(NO_MESH, jax.P())
_NO_DEVICES = jax.sharding.Mesh(np.empty((), object), ())

with jax.core.eval_context():
    _EAGER_TRACE = type(core.find_top_trace(()))


def is_eager() -> bool:
    """Whether no transformation, `jit` included, is tracing the caller."""
    return isinstance(core.find_top_trace(()), _EAGER_TRACE)


def is_staging() -> bool:
    """Whether the caller's operations go into a program, as under `jit` and `scan`."""
    return isinstance(jax.lax.neg(np.int32(0)), jax.core.Tracer)


def opened(jaxpr: Jaxpr) -> tuple[core.Jaxpr, Sequence[Array]]:
    """Its operations, and its constants if it has any."""
    return getattr(jaxpr, "jaxpr", jaxpr), getattr(jaxpr, "consts", None) or ()  # type: ignore[arg-type]


def type_of(atom: Atom) -> jax.core.ShapedArray:
    return atom.aval  # type: ignore[return-value]


def evaluate(jaxpr: Jaxpr, *args: ArrayLike) -> list[Array]:
    return jax.core.eval_jaxpr(*opened(jaxpr), *args)


def jaxpr_of(
    inputs: Sequence[core.Var],
    eqns: Sequence[core.JaxprEqn],
    outputs: Sequence[Atom],
    like: core.Jaxpr,
) -> core.Jaxpr:
    """A program made from the operations of `like`."""
    return core.Jaxpr((), inputs, outputs, eqns, like.effects, like.debug_info.with_unknown_names())


def taking_constants(traced: Jaxpr) -> tuple[core.Jaxpr, Sequence[Array]]:
    """A program whose first inputs are what were its constants, and those."""
    jaxpr, constants = opened(traced)
    return jaxpr_of([*jaxpr.constvars, *jaxpr.invars], jaxpr.eqns, jaxpr.outvars, jaxpr), constants


def as_jaxpr(eqn: core.JaxprEqn, like: core.Jaxpr) -> core.Jaxpr:
    """A program of this one operation."""
    inputs, outputs = ([core.Var(x.aval) for x in atoms] for atoms in (eqn.invars, eqn.outvars))
    return jaxpr_of(inputs, [eqn.replace(invars=list(inputs), outvars=outputs)], outputs, like)


def with_equations(traced: core.ClosedJaxpr, eqns: Sequence[core.JaxprEqn]) -> core.ClosedJaxpr:
    return traced.replace(jaxpr=traced.jaxpr.replace(eqns=eqns))


def called_jaxpr(eqn: core.JaxprEqn) -> Jaxpr | None:
    """The body of a `jit`, a `checkpoint` or a `custom_jvp`."""
    return eqn.params.get(_CALLED.get(eqn.primitive.name, ""))


def called_name(eqn: core.JaxprEqn) -> str:
    """That of the function behind a `jit` or a `custom_jvp`; otherwise empty."""
    if eqn.primitive.name == "custom_jvp_call":
        return opened(eqn.params["call_jaxpr"])[0].debug_info.func_name
    return eqn.params["name"] if eqn.primitive.name == "jit" else ""


@contextlib.contextmanager
def inlined(
    eqn: core.JaxprEqn, operands: Sequence[T], platform: str | None
) -> Iterator[tuple[Jaxpr, Sequence[T]] | None]:
    """If it is a call: what it runs on this platform, and on which operands, in its own context."""
    name, params = eqn.primitive.name, eqn.params
    body, context = called_jaxpr(eqn), contextlib.nullcontext()
    if name in ("custom_vjp_call", "closed_call", "custom_vmap_call"):
        body = params["call" if name == "custom_vmap_call" else "call_jaxpr"]
    elif name == "custom_linear_solve":
        lengths, body = params["const_lengths"], params["jaxprs"].solve
        own = operands[lengths.matvec + lengths.vecmat :][: lengths.solve]
        operands = [*own, *operands[sum(lengths) :]]
    elif name == "cond" and params.get("branches_platforms"):
        choices = zip(params["branches_platforms"], params["branches"], strict=True)
        body = next(branch for names, branch in choices if names is None or platform in names)
        operands = operands[1:]
    elif name == "with_variant":
        context, body = params["variant"].context(), params["variant"].on(platform, params["jaxpr"])
    with context:
        yield None if body is None else (body, operands)


def is_library_call(eqn: core.JaxprEqn) -> bool:
    """Whether it calls a function of JAX's or of ours, whose constants never change."""
    name = eqn.primitive.name
    body = eqn.params["call_jaxpr"] if name == "custom_vjp_call" else called_jaxpr(eqn)
    if body is None or name == "remat2":
        return False
    return str(opened(body)[0].debug_info.func_filename).startswith(_LIBRARIES)


def plain_jit_body(eqn: core.JaxprEqn) -> Jaxpr | None:
    """That of a `jit` which has no effects, and asks for no sharding."""
    if eqn.primitive.name != "jit" or eqn.effects:
        return None
    asked = *eqn.params["in_shardings"], *eqn.params["out_shardings"]
    return None if any(isinstance(x, jax.sharding.Sharding) for x in asked) else eqn.params["jaxpr"]


def source_of(constant: object) -> object:
    """The NumPy array that a constant of a trace stands for, or else the constant."""
    if not isinstance(constant, np.ndarray) or not hasattr(constant, "aval"):
        return constant
    base = constant.base
    is_whole = getattr(base, "__array_interface__", None) == constant.__array_interface__
    return base if is_whole else constant


def forget_conversions(constants: Iterable[object]) -> bool:
    """Make JAX convert anew the 64-bit NumPy arrays behind some constants of a trace.

    It keeps a conversion for as long as any program holds it. Return whether one of these had been
    narrowed to 32 bits.
    """
    narrowed = False
    for constant in constants:
        if not isinstance(constant, np.ndarray) or source_of(constant) is constant:
            continue
        for reference in weakref.getweakrefs(constant):
            if (evict := _eviction()) is not None and reference.__callback__ is evict:
                is_copy = not weakref.getweakrefcount(constant.base)  # else it is the cache's key
                narrowed |= is_copy
                if is_copy or constant.real.dtype.itemsize == 8:
                    evict(reference)
    return narrowed


@functools.cache
def _eviction() -> Callable[..., object] | None:
    """The callback by which JAX drops a conversion when that dies."""
    array = np.zeros(2, np.float32)
    (converted,) = jax.make_jaxpr(lambda: array)().consts
    return next((reference.__callback__ for reference in weakref.getweakrefs(converted)), None)


def scan_body(eqn: core.JaxprEqn) -> tuple[Jaxpr, range]:
    """With the positions of the inputs that are its carry. Its first results are the next one."""
    body = eqn.params["jaxpr"]
    inner = opened(body)[0]

    def unstacked(outer: Sequence[Atom], own: Sequence[Atom]) -> int:
        return sum(type_of(a).shape == type_of(b).shape for a, b in zip(outer, own, strict=True))

    stop = unstacked(eqn.invars, inner.invars)
    return body, range(stop - unstacked(eqn.outvars, inner.outvars), stop)


def with_traced_rule(eqn: core.JaxprEqn, describe: Callable[..., Hashable]) -> dict[str, object]:
    """Its parameters. A `custom_jvp` rule is replaced by `describe(rule, trace)`, where `trace()`
    gives the rule's jaxpr, its constants, and which of its results are zero."""
    if eqn.primitive.name != "custom_jvp_call" or eqn.params["num_consts"]:
        return eqn.params
    rule = eqn.params["jvp_jaxpr_fun"]
    trace = functools.partial(rule.call_wrapped, *[False] * len(eqn.invars))
    return eqn.params | {"jvp_jaxpr_fun": describe(rule, trace)}


def unchecked_variation() -> contextlib.AbstractContextManager[object]:
    """Within it, a trace inside `shard_map` does not follow which values vary between devices."""
    return config._check_vma(False)


def varying_axes(kind: jax.core.ShapedArray) -> frozenset[str]:
    return kind.manual_axis_type.varying


def plain_type(kind: jax.core.ShapedArray) -> jax.core.ShapedArray:
    """With no word of a mesh."""
    return kind if kind.sharding.mesh.empty else with_place(kind, _NOWHERE, frozenset())


def with_place(
    kind: jax.core.ShapedArray, sharding: jax.NamedSharding, varying: frozenset[str]
) -> jax.core.ShapedArray:
    with jax.sharding.use_abstract_mesh(sharding.mesh):  # type: ignore[arg-type]
        manual = type(kind.manual_axis_type)(varying=varying)
        return kind.update(sharding=sharding, manual_axis_type=manual)


def off_the_mesh(traced: Jaxpr) -> Jaxpr:
    """The same operations on plain types. Those that only change a type are left out."""
    jaxpr = opened(traced)[0]
    renamed: dict[core.Var, Atom] = {}
    with jax.sharding.use_abstract_mesh(NO_MESH):
        context = jax.make_jaxpr(jax.lax.neg)(0.0).eqns[0].ctx

    def read(atom: Atom) -> Any:
        if isinstance(atom, core.Literal):
            return core.Literal(atom.val, plain_type(type_of(atom)))
        return renamed.setdefault(atom, core.Var(plain_type(type_of(atom))))

    equations = []
    for eqn in jaxpr.eqns:
        inputs = list(map(read, eqn.invars))
        if eqn.primitive.name in _PLACING:
            renamed.update(zip(eqn.outvars, inputs, strict=True))
            continue
        params = eqn.params
        if eqn.primitive.name not in ("shard_map", "sharding_constraint"):
            params = {key: _plain_parameter(key, value) for key, value in params.items()}
        equations.append(
            eqn.replace(inputs, list(map(read, eqn.outvars)), None, params, ctx=context)
        )
    constants, inputs, outputs = (
        [*map(read, x)] for x in (jaxpr.constvars, jaxpr.invars, jaxpr.outvars)
    )
    plain = jaxpr.replace(constvars=constants, invars=inputs, outvars=outputs, eqns=equations)
    return plain if traced is jaxpr else traced.replace(jaxpr=plain)


def _plain_parameter(key: str, value: Any) -> Any:
    if isinstance(value, Jaxpr):
        return off_the_mesh(value)
    if key == "branches":
        return tuple(map(off_the_mesh, value))
    if key == "ctx_mesh":
        return _NO_DEVICES
    if key != "jvp_jaxpr_fun":
        return None if isinstance(value, jax.NamedSharding) else value

    def rule(*zeros: bool) -> tuple[object, ...]:
        jaxpr, *more = value.call_wrapped(*zeros)
        return off_the_mesh(jaxpr), *more

    return linear_util.wrap_init(rule, debug_info=value.debug_info)


ZeroTangent, is_linear_input, lower_function = ad.Zero, ad.is_undefined_primal, mlir.lower_fun
"""For the rules of a primitive: a symbolic zero, the test in a transposition, and a lowering."""

_Rule: TypeAlias = Callable[..., object]


def define(
    primitive: core.Primitive,
    *,
    run: _Rule,
    shapes_and_effects: _Rule,
    batch: _Rule,
    jvp: _Rule,
    transpose: _Rule,
    lowerings: Mapping[str | None, _Rule],
) -> None:
    """Give a primitive of several results its rules. The lowering for None is the default."""
    primitive.multiple_results = True
    # JAX 0.12 would ask it to expand composite primitives such as `custom_root`. A lowering does.
    primitive.is_high = lambda *_, **__: False  # type: ignore[method-assign]
    primitive.def_impl(run)
    primitive.def_effectful_abstract_eval(shapes_and_effects)
    batching.primitive_batchers[primitive] = batch
    ad.primitive_jvps[primitive], ad.primitive_transposes[primitive] = jvp, transpose
    for platform, rule in lowerings.items():
        mlir.register_lowering(primitive, rule, platform=platform)  # type: ignore[arg-type]
