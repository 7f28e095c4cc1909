"""A call with a user's own derivative rule, as two closures: its body, and that rule.

Of its operands the first `fixed` are what the body captured.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jax.extend import core
from jax.tree_util import Partial

from .._tools.aliases import FunctionLike
from .._tools.jax_internals import Jaxpr, as_jaxpr, evaluate, opened, with_equations
from .._tools.tree import is_inexact
from .affine import is_homogeneous
from .closure import Closure
from .fresh import trace
from .walk import needed_equations

T = TypeVar("T")
Arrays = Sequence[Array]


def _floats(values: Sequence[T]) -> list[T]:
    return list(filter(is_inexact, values))


def _with_floats(values: Arrays, floats: Arrays, other: FunctionLike | None = None) -> list[Any]:
    """`values` with these as its floats; the rest as they are, or as `other` makes them."""
    given = iter(floats)
    return [next(given) if is_inexact(x) else other(x) if other else x for x in values]


def traced_rule(eqn: core.JaxprEqn) -> Jaxpr | None:
    """From the operands and some directions to what `with_jvp` or `with_vjp` asks of a rule."""
    fixed, alone = eqn.params["num_consts"], as_jaxpr(eqn, opened(eqn.params["call_jaxpr"])[0])
    is_forward = eqn.primitive.name == "custom_jvp_call"

    def derivative(operands: Arrays, directions: Arrays) -> Arrays:
        def call(*floats: Array) -> Arrays:
            arguments = _with_floats(operands[fixed:], floats)
            return evaluate(alone, *operands[:fixed], *arguments)

        point = _floats(operands[fixed:])
        if not is_forward:
            return jax.vjp(lambda *x: _floats(call(*x)), *point)[1](directions)
        results, changes = jax.jvp(call, point, directions)
        return [*results, *_floats(changes)]

    types, results = [x.aval for x in eqn.invars], [x.aval for x in eqn.outvars]
    try:
        rule, _ = trace(derivative, types, _floats(types[fixed:] if is_forward else results))
    except Exception:  # a rule that fails may never be needed
        return None
    return with_equations(rule, needed_equations(rule.jaxpr))


def with_jvp(bodies: Sequence[Any], operands: Arrays, fixed: int, moves: bool) -> Arrays:
    """The rule gives the results, and the changes of those that are floats.

    If what was captured is traced it `moves`, and the body gives the derivative in that.
    """

    @jax.custom_jvp
    def call(body: Closure, rule: FunctionLike, held: Arrays, arguments: Arrays) -> Arrays:
        return body(*held, *arguments)

    @functools.partial(call.defjvp, symbolic_zeros=True)
    def differentiate(primals: Any, tangents: Any) -> tuple[Arrays, Arrays]:
        body, rule, held, arguments = primals
        directions = [_instantiated(x) for x in _floats(tangents[3])]
        outputs, count = rule(*held, *arguments, *directions), len(body.program.jaxpr.outvars)
        results, changes = outputs[:count], outputs[count:]
        own = _floats(jax.tree.leaves((tangents[0], tangents[2])))
        if moves and not all(isinstance(x, SymbolicZero) for x in own):
            at, of_captured = _in_what_was_captured(body, held, arguments)
            more = jax.jvp(of_captured, at, list(map(_instantiated, own)))[1]
            changes = list(map(jnp.add, changes, more))
        return results, _with_floats(results, changes, _no_change)

    return call(bodies[0], bodies[1], operands[:fixed], operands[fixed:])


def with_vjp(bodies: Sequence[Closure], operands: Arrays, fixed: int, moves: bool) -> Arrays:
    """The rule gives the cotangents. If it can be transposed, forward derivatives work too."""
    body, rule = bodies
    results = [atom.aval for atom in body.program.jaxpr.outvars]

    def forward(body: Closure, rule: Closure, *given: Array) -> Arrays:
        point, directions = given[: len(operands)], given[len(operands) :]
        transposed = jax.linear_transpose(lambda *x: rule(*point, *x), *_floats(results))
        return [*call(body, rule, point), *transposed(list(directions))]

    def call(body: Closure, rule: Closure, operands: Arrays) -> Arrays:
        return with_jvp([body, Partial(forward, body, rule)], operands, fixed, moves)

    if is_homogeneous(rule._replace(captured=(*rule.captured, *operands))):
        try:
            jax.eval_shape(forward, body, rule, *operands, *_floats(operands[fixed:]))
        except Exception:  # each operation that has no transpose fails in its own way
            pass
        else:
            return call(body, rule, operands)
    return _in_reverse_only(body, rule, operands[:fixed], operands[fixed:], moves)


@functools.partial(jax.custom_vjp, nondiff_argnums=(4,))
def _in_reverse_only(body: Closure, rule: Closure, held: Arrays, at: Arrays, moves: bool) -> Arrays:
    return body(*held, *at)


def _pull_back(
    moves: bool, saved: tuple[Closure, Closure, Arrays, Arrays], cotangents: Arrays
) -> tuple[object, ...]:
    body, rule, held, at = saved
    of_arguments = _with_floats(at, rule(*held, *at, *_floats(cotangents)), _no_change)
    if not moves:
        return None, None, None, of_arguments
    point, of_captured = _in_what_was_captured(body, held, at)
    floats = jax.vjp(of_captured, *point)[1](_floats(cotangents))
    leaves, structure = jax.tree.flatten((body, held))
    of_body, of_held = jax.tree.unflatten(structure, _with_floats(leaves, floats, _no_change))
    return of_body, None, of_held, of_arguments


_in_reverse_only.defvjp(lambda *x: (x[0](*x[2], *x[3]), x[:4]), _pull_back)


def _in_what_was_captured(
    body: Closure, held: Arrays, arguments: Arrays
) -> tuple[Arrays, Callable[..., Arrays]]:
    """Its floats, and the body's float results as a function of them."""
    leaves, structure = jax.tree.flatten((body, held))

    def function(*floats: Array) -> Arrays:
        body, held = jax.tree.unflatten(structure, _with_floats(leaves, floats))
        return _floats(body(*held, *arguments))

    return _floats(leaves), function


def _instantiated(tangent: Array | SymbolicZero) -> Array:
    return jnp.zeros(tangent.shape, tangent.dtype) if isinstance(tangent, SymbolicZero) else tangent


def _no_change(value: Array) -> np.ndarray:
    return np.zeros(np.shape(value), jax.dtypes.float0)
