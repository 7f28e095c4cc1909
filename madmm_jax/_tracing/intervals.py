"""Bound the second derivative of an entrywise function over the whole line, by interval arithmetic.

It knows piecewise linear functions, their products in pairs, and `logaddexp` of them. That covers
the logistic, Huber and squared hinge losses, however they are written. The bounds hold between the
kinks, and so everywhere, since the function as a whole is smooth.
"""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.extend import core

from .._tools.jax_internals import called_jaxpr, type_of
from .._tools.tree import is_inexact
from .closure import Closure
from .listing import Listing, Operation
from .walk import name_of, walk

_COPIES = frozenset("broadcast_in_dim convert_element_type copy copy_p reshape squeeze".split())  # noqa: SIM905
_CHOICES = frozenset(["max", "min", "clamp", "select_n"])


class Interval(NamedTuple):
    """For each entry of a flat array, or for all."""

    low: Array | float
    high: Array | float

    @staticmethod
    def spanning(*ends: Array | float) -> "Interval":
        return Interval(functools.reduce(jnp.minimum, ends), functools.reduce(jnp.maximum, ends))

    def plus(self, other: "Interval") -> "Interval":
        return Interval(self.low + other.low, self.high + other.high)

    def times(self, *factors: Array | float) -> "Interval":
        return Interval.spanning(*(end * factor for end in self for factor in factors))

    def squared(self) -> "Interval":
        nearest = jnp.clip(0.0, self.low, self.high)
        return Interval(nearest**2, jnp.maximum(self.low**2, self.high**2))


_ZERO = Interval(0.0, 0.0)


class _Derivatives(NamedTuple):
    first: Interval | None
    """None if it has no bound."""
    second: Interval | None
    """None if the function is piecewise linear."""


class Unbounded(Exception):
    """The operations do not show a bound."""


_Fact = _Derivatives | Array | None
"""An array is a constant, and None a condition that varies."""


def second_derivatives(function: Closure) -> list[Interval]:
    """Of each result of an entrywise function of one array."""
    listing, dtype = Listing(function), type_of(function.program.jaxpr.invars[-1]).dtype

    def after(eqn: core.JaxprEqn, facts: list[_Fact]) -> Sequence[_Fact]:
        if not any(fact is None or isinstance(fact, _Derivatives) for fact in facts):
            return listing.apply(Operation("", eqn, (), ()), *facts)  # type: ignore[arg-type]
        if not is_inexact(eqn.outvars[0].aval):
            return [None]
        return [_after(eqn, [_flat(fact, eqn, dtype) for fact in facts])]

    def constant(value: Any) -> _Fact:
        return value

    def enters(eqn: core.JaxprEqn) -> bool:
        is_atom = eqn.primitive.name == "custom_jvp_call" and name_of(eqn) == "logaddexp"
        return called_jaxpr(eqn) is not None and not is_atom

    inputs: list[Any] = [*function.captured, _Derivatives(Interval(1.0, 1.0), None)]
    results: Sequence[Any] = walk(function.program.jaxpr, inputs, constant, after, enters)
    if not all(isinstance(result, _Derivatives) for result in results):
        raise Unbounded
    return [result.second or _ZERO for result in results]


def _flat(fact: _Fact, eqn: core.JaxprEqn, dtype: jnp.dtype) -> _Fact:
    if fact is None or isinstance(fact, _Derivatives):
        return fact
    value = jnp.asarray(fact).astype(dtype)
    return jnp.broadcast_to(value, type_of(eqn.outvars[0]).shape).ravel() if value.ndim else value


def _after(eqn: core.JaxprEqn, facts: list[_Fact]) -> _Derivatives:
    name = name_of(eqn)
    facts = facts[1:] if name == "select_n" else facts
    if any(fact is None for fact in facts):
        raise Unbounded
    own = [fact if isinstance(fact, _Derivatives) else _Derivatives(_ZERO, None) for fact in facts]
    a, b = own[0], own[-1]
    if not any(isinstance(fact, _Derivatives) for fact in facts):  # a step
        raise Unbounded
    if name in _COPIES:
        return a
    if name == "neg":
        return _scaled(a, -1.0)
    if name in ("add", "add_any", "sub"):
        return _sum(a, _scaled(b, -1.0) if name == "sub" else b)
    if name in _CHOICES:
        return _either(own)
    if name == "abs":
        return _either([a, _scaled(a, -1.0)])
    if name in ("mul", "div") and isinstance(facts[1], Array):
        return _scaled(a, facts[1] if name == "mul" else 1 / facts[1])
    if name == "mul" and isinstance(facts[0], Array):
        return _scaled(b, facts[0])
    if a.first is None or b.first is None or a.second or b.second:
        raise Unbounded
    if (
        name == "square"
        or (name == "integer_pow" and eqn.params["y"] == 2)
        or (name == "mul" and a is b)
    ):
        return _Derivatives(None, a.first.squared().times(2.0))
    if name == "mul":
        return _Derivatives(None, a.first.times(*b.first).times(2.0))
    if name == "logaddexp":
        gap = a.first.plus(b.first.times(-1.0)).squared().high
        return _Derivatives(Interval.spanning(*a.first, *b.first), Interval(0.0, gap / 4))
    raise Unbounded


def _scaled(a: _Derivatives, factor: Array | float) -> _Derivatives:
    return _Derivatives(*(interval and interval.times(factor) for interval in a))


def _sum(a: _Derivatives, b: _Derivatives) -> _Derivatives:
    second = a.second.plus(b.second) if a.second and b.second else a.second or b.second
    return _Derivatives(a.first and b.first and a.first.plus(b.first), second)


def _either(choices: Sequence[_Derivatives]) -> _Derivatives:
    firsts = [choice.first for choice in choices if choice.first]
    first = Interval.spanning(*sum(firsts, ())) if len(firsts) == len(choices) else None
    if not any(choice.second for choice in choices):
        return _Derivatives(first, None)
    seconds = (choice.second or _ZERO for choice in choices)
    return _Derivatives(first, Interval.spanning(*sum(seconds, ())))
