"""Prove from its operations that a function is a polynomial of low degree."""

import math
from typing import Any

from jax.extend import core

from .closure import Closure
from .space import is_complex
from .tree import is_float

_LINEAR = frozenset(
    [
        "add",
        "add_any",
        "sub",
        "neg",
        "reduce_sum",
        "cumsum",
        "reshape",
        "squeeze",
        "transpose",
        "broadcast_in_dim",
        "rev",
        "slice",
        "concatenate",
        "stack",
        "unstack",
        "split",
        "tile",
        "pad",
        "copy",
        "copy_p",
        "device_put",
        "fft",
        "real",
        "imag",
        "complex",
        "conj",
        "gather",
        "dynamic_slice",
        "dynamic_update_slice",
        "scatter",
        "scatter-add",
        "select_n",
    ]
)
_BILINEAR = frozenset(["mul", "dot_general", "conv_general_dilated", "bcoo_dot_general"])


def degree(function: Closure) -> float:
    """An upper bound on the degree in the arguments; infinite if any operation is unfamiliar."""
    jaxpr = function.program.jaxpr
    constants = len(function.captured)
    inputs = [0.0] * constants + [1.0] * (len(jaxpr.invars) - constants)
    return max(_propagate(jaxpr, inputs), default=0.0)


def _propagate(jaxpr: Any, inputs: list[float]) -> list[float]:
    known = dict(zip(jaxpr.invars, inputs, strict=True))

    def read(atom: Any) -> float:
        return 0.0 if isinstance(atom, core.Literal) else known.get(atom, 0.0)

    for eqn in jaxpr.eqns:
        degrees = [read(atom) for atom in eqn.invars]
        if eqn.primitive.name == "jit":
            outputs = _propagate(eqn.params["jaxpr"].jaxpr, degrees)
        else:
            outputs = [_of_operation(eqn, degrees)] * len(eqn.outvars)
        known.update(zip(eqn.outvars, outputs, strict=True))
    return [read(atom) for atom in jaxpr.outvars]


def _of_operation(eqn: Any, degrees: list[float]) -> float:
    """Comparisons and casts to integers are unfamiliar, so any index that varies is infinite."""
    name = eqn.primitive.name
    if not any(degrees):
        return 0.0
    if name in _LINEAR:
        return max(degrees)
    if name == "convert_element_type":
        result = eqn.outvars[0].aval
        return degrees[0] if is_float(result) or is_complex(result) else math.inf
    if name in _BILINEAR:
        return sum(degrees)
    if name == "div" and not degrees[1]:
        return degrees[0]
    if name == "square" or (name == "integer_pow" and eqn.params["y"] == 2):
        return 2 * degrees[0]
    return math.inf
