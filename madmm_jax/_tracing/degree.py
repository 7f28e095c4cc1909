"""Prove from its operations that a function is a polynomial of low degree."""

import math

from jax.extend import core

from .._tools.jax_internals import Jaxpr, scan_body
from .._tools.tree import is_inexact
from .closure import Closure
from .walk import BILINEAR, MOVES, walk

_LINEAR = MOVES.union(
    """add add_any complex conj copy copy_p cumsum device_put fft imag neg real reduce_sum scatter
    scatter-add select_n sub""".split()  # noqa: SIM905
)


def degree(function: Closure) -> float:
    """An upper bound on the degree in the arguments; infinite if any operation is unfamiliar."""
    return max(_of_program(function.program.jaxpr, function.for_inputs(0.0, 1.0)), default=0.0)


def degrees_after(eqn: core.JaxprEqn, degrees: list[float]) -> list[float]:
    """Of an operation's results, from those of its inputs."""
    if eqn.primitive.name == "scan" and any(degrees):
        return _of_scan(eqn, degrees)
    return [_of_operation(eqn, degrees)] * len(eqn.outvars)


def _of_program(jaxpr: Jaxpr, degrees: list[float]) -> list[float]:
    return walk(jaxpr, degrees, lambda _: 0.0, degrees_after)


def _of_scan(eqn: core.JaxprEqn, degrees: list[float]) -> list[float]:
    """Raise the carry's degrees until a step keeps them. Above two they are given up."""
    (body, carry), degrees = scan_body(eqn), list(degrees)
    while True:
        results, old = _of_program(body, degrees), degrees[carry.start : carry.stop]
        new = [max(a, b if b <= 2 else math.inf) for a, b in zip(old, results, strict=False)]
        if new == old:
            return new + results[len(new) :]
        degrees[carry.start : carry.stop] = new


def _of_operation(eqn: core.JaxprEqn, degrees: list[float]) -> float:
    """Comparisons and casts to integers are unfamiliar, so any index that varies is infinite."""
    name = eqn.primitive.name
    if not any(degrees):
        return 0.0
    if name in _LINEAR:
        return max(degrees)
    if name == "convert_element_type":
        return degrees[0] if is_inexact(eqn.outvars[0].aval) else math.inf
    if name in BILINEAR:
        return sum(degrees)
    if name == "div" and not degrees[1]:
        return degrees[0]
    if name == "square" or (name == "integer_pow" and eqn.params["y"] == 2):
        return 2 * degrees[0]
    return math.inf
