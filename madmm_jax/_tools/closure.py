"""Turn any JAX function into a pytree whose leaves are the data that it captured.

Two closures with the same code and different data then have the same structure. So they share one
compilation, and derivatives reach what they captured.
"""

from collections.abc import Callable, Hashable, Iterator
from typing import Any

import jax
import numpy as np
from chex import ArrayTree
from jax.extend import core
from jax.typing import DTypeLike

from .arrays import cast, full_precision
from .tree import Tree, is_float, is_inexact, static

_RULE_DEPTH = 2  # derivative rules within rules: those that reach a gradient or a Hessian


class Program:
    """A jaxpr that compares equal to any other with the same operations."""

    def __init__(self, jaxpr: Any, out_structure: Any) -> None:
        self.jaxpr = jaxpr
        self.out_structure = out_structure
        self._key = (_fingerprint(jaxpr), out_structure)
        self._hash = hash(self._key)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Program) and self._key == other._key

    def equations(self) -> Iterator[core.JaxprEqn]:
        """All of them, those inside calls and loops included."""
        pending = [self.jaxpr]
        while pending:
            for eqn in pending.pop().eqns:
                yield eqn
                inner = (getattr(x, "jaxpr", x) for x in jax.tree.leaves(list(eqn.params.values())))
                pending += [x for x in inner if isinstance(x, core.Jaxpr)]


class Closure(Tree):
    captured: tuple[Any, ...]
    program: Program = static()

    def __call__(self, *args: Any) -> ArrayTree:
        # On its way through a `jit` without x64, a float64 input may have been narrowed.
        pairs = zip(
            [*self.captured, *jax.tree.leaves(args)], self.program.jaxpr.invars, strict=True
        )
        inputs = [cast(x, v.aval.dtype) if is_inexact(v.aval) else x for x, v in pairs]
        outputs = jax.core.eval_jaxpr(self.program.jaxpr, (), *inputs)
        return self.program.out_structure.unflatten(outputs)

    def ignores_last(self, count: int) -> bool:
        """Whether no operation reads the last `count` leaves of the arguments."""
        jaxpr = self.program.jaxpr
        read = {id(atom) for eqn in jaxpr.eqns for atom in eqn.invars} | set(map(id, jaxpr.outvars))
        return not read & set(map(id, jaxpr.invars[len(jaxpr.invars) - count :]))


@full_precision
def close(function: Callable[..., Any], *abstract_args: Any) -> tuple[Closure, Any]:
    """Trace `function`; return it as a `Closure`, with the shapes of its result."""
    # The fresh lambda defeats JAX's cache of traces, which would miss a rebound global.
    traced, result = jax.make_jaxpr(lambda *a: function(*a), return_shape=True)(*abstract_args)
    jaxpr = traced.jaxpr
    variables, captured = list(jaxpr.constvars), [_plain(value) for value in traced.consts]

    def lift(atom: Any) -> Any:
        """Make a captured Python float an input. Zero stays: it is structure, as in padding."""
        if not isinstance(atom, core.Literal) or not is_inexact(atom.aval) or np.all(atom.val == 0):
            return atom
        variables.append(core.Var(atom.aval))
        captured.append(np.asarray(atom.val, atom.aval.dtype))  # type: ignore[attr-defined]
        return variables[-1]

    equations = [
        eqn if eqn.primitive.name == "pow" else eqn.replace(invars=list(map(lift, eqn.invars)))
        for eqn in jaxpr.eqns
    ]
    opened = core.Jaxpr(
        (),
        [*variables, *jaxpr.invars],
        jaxpr.outvars,
        equations,
        jaxpr.effects,
        jaxpr.debug_info.with_unknown_names(),
    )
    return Closure(tuple(captured), Program(opened, jax.tree.structure(result))), result


def in_precision(tree: ArrayTree, dtype: DTypeLike) -> Any:
    """Cast the float data of a pytree, but not what its closures captured."""
    return jax.tree.map(
        lambda leaf: cast(leaf, dtype) if is_float(leaf) else leaf,
        tree,
        is_leaf=lambda node: isinstance(node, Closure),
    )


def _plain(value: Any) -> Any:
    return value if isinstance(value, jax.Array) else np.asarray(value)


class _ByIdentity:
    """Compares by identity, and keeps its object alive so that the identity stays unique."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _ByIdentity) and self.value is other.value


def _fingerprint(value: Any, depth: int = _RULE_DEPTH) -> Hashable:
    """A hashable that is equal only for jaxprs, or parameters of them, that compute the same."""
    if isinstance(value, core.Jaxpr | core.ClosedJaxpr):
        constants = tuple(map(_ByIdentity, getattr(value, "consts", None) or ()))
        jaxpr: Any = getattr(value, "jaxpr", value)
        return constants, _operations(jaxpr, depth)
    if isinstance(value, tuple | list):
        return tuple(_fingerprint(item, depth) for item in value)
    try:
        hash(value)
    except TypeError:
        return _ByIdentity(value)
    return value


def _rule_fingerprint(eqn: core.JaxprEqn, depth: int) -> Hashable:
    """A `custom_jvp` rule is a new object at each trace, so compare what it computes."""
    if depth == 0:
        return None
    rule = eqn.params["jvp_jaxpr_fun"]
    try:
        jaxpr, constants, zeros = rule.call_wrapped(*[False] * len(eqn.invars))
        values = tuple(np.asarray(constant).tobytes() for constant in constants)
    except Exception:  # a rule that fails, or holds a tracer, may never be needed
        return _ByIdentity(rule)
    return _operations(getattr(jaxpr, "jaxpr", jaxpr), depth - 1), values, tuple(zeros)


def _operations(jaxpr: core.Jaxpr, depth: int) -> Hashable:
    numbers: dict[core.Var, int] = {}

    def name(atom: Any) -> Hashable:
        kind = getattr(atom.aval, "shape", None), getattr(atom.aval, "dtype", None)
        if isinstance(atom, core.Literal):
            return kind, np.asarray(atom.val).tobytes()
        return kind, numbers.setdefault(atom, len(numbers))

    def parameters(eqn: core.JaxprEqn) -> Hashable:
        params = {key: _fingerprint(param, depth) for key, param in eqn.params.items()}
        if eqn.primitive.name == "custom_jvp_call" and not params["num_consts"]:
            params["jvp_jaxpr_fun"] = _rule_fingerprint(eqn, depth)
        return tuple(sorted(params.items()))

    inputs = tuple(map(name, [*jaxpr.constvars, *jaxpr.invars]))
    body = tuple(
        (eqn.primitive, parameters(eqn), *map(name, [*eqn.invars, *eqn.outvars]))
        for eqn in jaxpr.eqns
    )
    return inputs, body, tuple(map(name, jaxpr.outvars))
