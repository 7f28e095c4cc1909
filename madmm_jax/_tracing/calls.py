"""The operations that hold other programs, and how to make each of them again from its parts."""

from collections.abc import Callable, Hashable, Sequence
from typing import NamedTuple

import jax
from jax.extend import core

from .._tools.jax_internals import Jaxpr, opened, scan_body
from .._tools.tree import is_traced
from .closure import Closure
from .custom_rules import Arrays, traced_rule, with_jvp, with_vjp

_WITH_RULES = {"custom_jvp_call": with_jvp, "custom_vjp_call": with_vjp}


class Call(NamedTuple):
    bodies: Sequence[Jaxpr]
    build: Callable[..., Arrays]
    """From the bodies as closures, the operands and the settings, to the results."""
    settings: tuple[Hashable, ...] = ()
    has_rule: bool = False


def call_of(eqn: core.JaxprEqn, with_rule: bool) -> Call | None:
    """None if it holds no program, or is better left as it is."""
    name, params = eqn.primitive.name, eqn.params
    if eqn.effects:
        return None
    if name == "scan":
        body, carry = scan_body(eqn)
        return Call([body], _scan, (carry, params["length"], params["reverse"], params["unroll"]))
    if name == "while":
        counts = params["cond_nconsts"], params["body_nconsts"]
        return Call([params["cond_jaxpr"], params["body_jaxpr"]], _while, counts)
    if name == "cond" and not params.get("branches_platforms"):
        return Call(params["branches"], _cond)
    if name == "remat2":
        return Call([params["jaxpr"]], _checkpoint, (bool(params["prevent_cse"]), params["policy"]))
    if name not in _WITH_RULES:
        return None
    if not with_rule:
        return Call([params["call_jaxpr"]], _without_rule)
    if (rule := traced_rule(eqn)) is None:
        return None
    settings = params["num_consts"], is_traced(opened(rule)[1])
    return Call([params["call_jaxpr"], rule], _WITH_RULES[name], settings, has_rule=True)


def _scan(
    bodies: Sequence[Closure],
    operands: Arrays,
    carry: range,
    length: int,
    reverse: bool,
    unroll: int,
) -> Arrays:
    def step(state: Arrays, entries: Arrays) -> tuple[Arrays, Arrays]:
        results = bodies[0](*operands[: carry.start], *state, *entries)
        return results[: len(carry)], results[len(carry) :]

    first, entries = operands[carry.start : carry.stop], operands[carry.stop :]
    last, stacked = jax.lax.scan(step, first, entries, length, reverse, unroll)
    return [*last, *stacked]


def _while(bodies: Sequence[Closure], operands: Arrays, of_test: int, of_step: int) -> Arrays:
    (test, step), fixed = bodies, of_test + of_step
    return jax.lax.while_loop(
        lambda state: test(*operands[:of_test], *state)[0],
        lambda state: step(*operands[of_test:fixed], *state),
        operands[fixed:],
    )


def _cond(bodies: Sequence[Closure], operands: Arrays) -> Arrays:
    return jax.lax.switch(operands[0], [body.__call__ for body in bodies], *operands[1:])


def _checkpoint(
    bodies: Sequence[Closure], operands: Arrays, no_cse: bool, policy: Callable[..., bool] | None
) -> Arrays:
    return jax.checkpoint(lambda *x: bodies[0](*x), prevent_cse=no_cse, policy=policy)(*operands)


def _without_rule(bodies: Sequence[Closure], operands: Arrays) -> Arrays:
    return bodies[0](*operands)
