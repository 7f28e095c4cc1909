"""A JAX function as a pytree whose leaves are the data that it captured. `lifting` makes one.

Two closures with the same code and different data then have the same structure. So they share one
compilation, and derivatives reach what they captured.
"""

import functools
import weakref
from collections.abc import Callable, Hashable, Iterator
from typing import Any, TypeVar

import jax
import numpy as np
from chex import ArrayTree
from jax import Array
from jax.extend import core
from jax.tree_util import PyTreeDef
from jax.typing import DTypeLike

from .._tools.arrays import cast
from .._tools.jax_internals import (
    Atom,
    Jaxpr,
    evaluate,
    opened,
    type_of,
    with_traced_rule,
)
from .._tools.tree import Tree, is_a, is_float, is_inexact, static

T = TypeVar("T")

_COMPARED_DEPTH = 2
"""Of rules within a library's own rules, which `lifting` leaves whole. These reach a Hessian."""


class TracedProgram:
    """A jaxpr that compares equal to any other with the same operations.

    With no structure, its results are a list.
    """

    def __init__(self, jaxpr: core.Jaxpr, out_structure: PyTreeDef | None) -> None:
        if out_structure is None:
            out_structure = jax.tree.structure([0] * len(jaxpr.outvars))
        self.jaxpr = jaxpr
        self.out_structure = out_structure
        self._key = (fingerprint(jaxpr), out_structure)
        self._hash = hash(self._key)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, TracedProgram) and self._key == other._key

    def equations(self) -> Iterator[core.JaxprEqn]:
        """All of them, those inside calls and loops included."""
        pending = [self.jaxpr]
        while pending:
            for eqn in pending.pop().eqns:
                yield eqn
                parameters = jax.tree.leaves(list(eqn.params.values()))
                pending += [opened(x)[0] for x in parameters if isinstance(x, Jaxpr)]


class Closure(Tree):
    captured: tuple[Array | np.ndarray, ...]
    program: TracedProgram = static()

    def __call__(self, *args: ArrayTree) -> ArrayTree:
        # On its way through a `jit` without x64, a float64 input may have been narrowed.
        jaxpr, given = self.program.jaxpr, [*self.captured, *jax.tree.leaves(args)]
        pairs = zip(given, jaxpr.invars, strict=True)
        inputs = [cast(x, type_of(v).dtype) if is_inexact(v.aval) else x for x, v in pairs]
        return self.program.out_structure.unflatten(evaluate(jaxpr, *inputs))

    def for_inputs(self, of_captured: T, of_argument: T) -> list[T]:
        """One of the two for each input of the program."""
        arguments = len(self.program.jaxpr.invars) - len(self.captured)
        return [of_captured] * len(self.captured) + [of_argument] * arguments

    def ignores_last(self, count: int) -> bool:
        """Whether no operation reads the last `count` leaves of the arguments."""
        jaxpr = self.program.jaxpr
        read = {id(atom) for eqn in jaxpr.eqns for atom in eqn.invars} | set(map(id, jaxpr.outvars))
        return not read & set(map(id, jaxpr.invars[len(jaxpr.invars) - count :]))


def in_precision(tree: T, dtype: DTypeLike) -> T:
    """Cast the float data of a pytree, but not what its closures captured."""
    return jax.tree.map(lambda x: cast(x, dtype) if is_float(x) else x, tree, is_leaf=is_a(Closure))


class _ByIdentity:
    """Compares by identity, and keeps its object alive so that the identity stays unique."""

    def __init__(self, value: object) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _ByIdentity) and self.value is other.value


_fingerprints: weakref.WeakKeyDictionary[core.Jaxpr, dict[int, Hashable]] = (
    weakref.WeakKeyDictionary()
)
"""JAX keeps the jaxprs of its own jitted functions, and some, as `slogdet`, are long."""


def fingerprint(value: object, depth: int = _COMPARED_DEPTH) -> Hashable:
    """A hashable that is equal only for jaxprs, or parameters of them, that compute the same."""
    if isinstance(value, Jaxpr):
        jaxpr, constants = opened(value)
        known = _fingerprints.setdefault(jaxpr, {})
        if depth not in known:
            known[depth] = _operations(jaxpr, depth)
        return tuple(map(_ByIdentity, constants)), known[depth]
    if isinstance(value, tuple | list):
        return tuple(fingerprint(item, depth) for item in value)
    try:
        hash(value)
    except TypeError:
        return _ByIdentity(value)
    return value


def _rule_fingerprint(depth: int, rule: object, trace: Callable[[], Any]) -> Hashable:
    """A `custom_jvp` rule is a new object at each trace, so compare what it computes."""
    if depth == 0:
        return None
    try:
        jaxpr, constants, zeros = trace()
        values = tuple(np.asarray(constant).tobytes() for constant in constants)
    except Exception:  # a rule that fails, or holds a tracer, may never be needed
        return _ByIdentity(rule)
    return frozenset(
        [(_operations(opened(jaxpr)[0], depth - 1), values, tuple(zeros))]
    )  # read once


def _operations(jaxpr: core.Jaxpr, depth: int) -> Hashable:
    numbers: dict[core.Var, int] = {}

    def name(atom: Atom) -> Hashable:
        kind = getattr(atom.aval, "shape", None), getattr(atom.aval, "dtype", None)
        if isinstance(atom, core.Literal):
            return kind, np.asarray(atom.val).tobytes()
        return kind, numbers.setdefault(atom, len(numbers))

    def parameters(eqn: core.JaxprEqn) -> Hashable:
        params = with_traced_rule(eqn, functools.partial(_rule_fingerprint, depth))
        return tuple((key, fingerprint(params[key], depth)) for key in sorted(params))

    inputs = tuple(map(name, [*jaxpr.constvars, *jaxpr.invars]))
    body = tuple(
        (eqn.primitive, parameters(eqn), *map(name, [*eqn.invars, *eqn.outvars]))
        for eqn in jaxpr.eqns
    )
    return inputs, body, tuple(map(name, jaxpr.outvars))
