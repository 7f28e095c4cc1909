"""Trace a user's function, and make an input of everything that it captured, at any depth.

Arrays and Python floats may hide in a `jit`, a loop, a branch or a derivative rule. A user's `jit`
is opened. Any other such call is built again, with its data as operands, once for each program.
"""

import functools
import itertools
from collections.abc import Sequence

import jax
import numpy as np
from chex import ArrayTree
from jax import Array
from jax.extend import core

from .._tools.aliases import FunctionLike
from .._tools.arrays import full_precision, has_x64
from .._tools.jax_internals import (
    Atom,
    Jaxpr,
    is_library_call,
    jaxpr_of,
    off_the_mesh,
    opened,
    plain_jit_body,
    source_of,
    type_of,
    unchecked_variation,
)
from .._tools.mesh import mesh_of
from .._tools.tree import is_inexact
from .calls import Call, call_of
from .closure import Closure, TracedProgram
from .fresh import trace

_RULE_DEPTH = 3  # rules within rules: a gradient, a Hessian, and one more for a solve's Hessian
_KEPT = 256  # calls that were built again; each holds only operations


@full_precision
def close(function: FunctionLike, *abstract_args: ArrayTree) -> tuple[Closure, ArrayTree]:
    """Trace `function`; return it as a `Closure`, with the shapes of its result."""
    traced, result = trace(function, *abstract_args)
    mesh = mesh_of([variable.aval for variable in traced.jaxpr.constvars])
    _refuse_collectives(traced, mesh.manual_axes)
    with unchecked_variation():
        values, jaxpr = _Lifting(_RULE_DEPTH).of(traced)
    if not mesh.empty:
        jaxpr = opened(off_the_mesh(jaxpr))[0]
        result = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), result)
    captured = tuple(x if isinstance(x, Array) else np.asarray(x) for x in values)
    return Closure(captured, TracedProgram(jaxpr, jax.tree.structure(result))), result


def _refuse_collectives(traced: core.ClosedJaxpr, axes: Sequence[str]) -> None:
    """Each device would take its own path through the solve, and wait for the others for ever."""
    for eqn in TracedProgram(traced.jaxpr, None).equations() if axes else ():
        named = jax.tree.leaves([eqn.params.get(key) for key in ("axes", "axis_name")])
        if eqn.primitive.name not in ("axis_index", "pvary") and set(named) & set(axes):
            raise ValueError(
                f"it holds {eqn.primitive.name}, but inside shard_map each device solves a problem "
                "of its own. For one problem on many devices, shard its data and call outside."
            )


class _Lifting:
    """Builds one program. It keeps derivative rules down to `depth`."""

    def __init__(self, depth: int) -> None:
        self._depth = depth
        self._captured: dict[int, tuple[ArrayTree, core.Var]] = {}
        self._equations: list[core.JaxprEqn] = []

    def of(self, traced: Jaxpr) -> tuple[list[ArrayTree], core.Jaxpr]:
        """The values that it captured, and its program, which takes those first."""
        jaxpr = opened(traced)[0]
        outputs = list(map(self._lifted, self._inline(traced, jaxpr.invars)))
        inputs = [*(variable for _, variable in self._captured.values()), *jaxpr.invars]
        values = [value for value, _ in self._captured.values()]
        return values, jaxpr_of(inputs, self._equations, outputs, jaxpr)

    def _capture(self, value: object, like: Atom) -> core.Var:
        return self._captured.setdefault(id(source_of(value)), (value, core.Var(like.aval)))[1]

    def _lifted(self, atom: Atom) -> Atom:
        """A float becomes an input. Zero stays: it is structure, as in padding."""
        if not isinstance(atom, core.Literal) or not is_inexact(atom.aval) or np.all(atom.val == 0):
            return atom
        return self._capture(np.array(atom.val, type_of(atom).dtype), atom)

    def _inline(self, traced: Jaxpr, operands: Sequence[Atom], is_done: bool = False) -> list[Atom]:
        jaxpr, constants = opened(traced)
        given = [*map(self._capture, constants, jaxpr.constvars), *operands]
        renamed = dict(zip([*jaxpr.constvars, *jaxpr.invars], given, strict=True))

        def read(atom: Atom) -> Atom:
            return atom if isinstance(atom, core.Literal) else renamed[atom]

        for eqn in jaxpr.eqns:
            add = self._copy if is_done else self._add
            renamed.update(zip(eqn.outvars, add(eqn, list(map(read, eqn.invars))), strict=True))
        return list(map(read, jaxpr.outvars))

    def _copy(self, eqn: core.JaxprEqn, operands: list[Atom]) -> Sequence[Atom]:
        results = [core.Var(variable.aval) for variable in eqn.outvars]
        self._equations.append(eqn.replace(invars=operands, outvars=results))
        return results

    def _add(self, eqn: core.JaxprEqn, operands: list[Atom]) -> Sequence[Atom]:
        if eqn.primitive.name == "pow":  # its exponent is structure too
            return self._copy(eqn, operands)
        if is_library_call(eqn):
            return self._copy(eqn, list(map(self._lifted, operands)))
        if (body := plain_jit_body(eqn)) is not None:
            return self._inline(body, operands)
        operands = list(map(self._lifted, operands))
        if (call := call_of(eqn, with_rule=self._depth > 0)) is None:
            return self._copy(eqn, operands)
        depth = self._depth - call.has_rule
        lifted = [_Lifting(depth).of(body) for body in call.bodies]
        if not call.has_rule and not any(values for values, _ in lifted):
            return self._copy(eqn, operands)
        data = [self._capture(*pair) for xs, jaxpr in lifted for pair in zip(xs, jaxpr.invars)]  # noqa: B905
        bodies = tuple((len(values), TracedProgram(jaxpr, None)) for values, jaxpr in lifted)
        types = tuple(atom.aval for atom in [*data, *operands])
        rebuilt = _rebuilt(call._replace(bodies=()), bodies, types, has_x64())
        return self._inline(rebuilt, [*data, *operands], is_done=True)


@functools.lru_cache(_KEPT)
def _rebuilt(
    call: Call, bodies: tuple[tuple[int, TracedProgram], ...], types: tuple[object, ...], x64: bool
) -> Jaxpr:
    """Each body comes with the number of values that it captured."""

    def function(*inputs: Array) -> Sequence[Array]:
        rest = iter(inputs)
        closures = [Closure(tuple(itertools.islice(rest, n)), program) for n, program in bodies]
        return call.build(closures, list(rest), *call.settings)

    return jax.make_jaxpr(function)(*types)
