"""Every use of JAX's inner structure, but for compiled programs, which `serialize` takes apart.

None of it is promised by JAX. `tests/tools/test_jax_internals.py` checks each function here, and
`pyproject.toml` allows only the versions on which those tests ran.
"""

import functools
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import TypeAlias

import jax
import numpy as np
from jax import Array
from jax.extend import core
from jax.interpreters import ad, batching, mlir
from jax.typing import ArrayLike

Jaxpr: TypeAlias = core.Jaxpr | core.ClosedJaxpr
Atom: TypeAlias = core.Var | core.Literal

_CALLED = {"jit": "jaxpr", "remat2": "jaxpr", "custom_jvp_call": "call_jaxpr"}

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


def called_jaxpr(eqn: core.JaxprEqn) -> Jaxpr | None:
    """The body of a `jit`, a `checkpoint` or a `custom_jvp`."""
    return eqn.params.get(_CALLED.get(eqn.primitive.name, ""))


def called_name(eqn: core.JaxprEqn) -> str:
    """That of the function behind a `jit` or a `custom_jvp`; otherwise empty."""
    if eqn.primitive.name == "custom_jvp_call":
        return opened(eqn.params["call_jaxpr"])[0].debug_info.func_name
    return eqn.params["name"] if eqn.primitive.name == "jit" else ""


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
