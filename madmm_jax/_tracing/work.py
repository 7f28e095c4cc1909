"""Estimate from its operations how long a function takes, in nanoseconds on one core. (CPU)"""

import math

from jax.extend import core

from .._tools.jax_internals import Jaxpr, called_jaxpr, opened, scan_body, type_of

_LAUNCH = 150  # of one operation inside a loop; elsewhere most are fused, and it hardly counts
_ENTRY = 0.3  # of its largest array
_MULTIPLICATION = 0.05  # inside a product of matrices


def work(jaxpr: Jaxpr) -> float:
    return sum(map(_of_operation, opened(jaxpr)[0].eqns))


def _of_operation(eqn: core.JaxprEqn) -> float:
    if (called := called_jaxpr(eqn)) is not None:
        return work(called)
    if eqn.primitive.name == "scan":
        return eqn.params["length"] * (work(scan_body(eqn)[0]) + _LAUNCH * len(eqn.invars))
    sizes = [getattr(atom.aval, "size", 0) for atom in [*eqn.invars, *eqn.outvars]]
    total = _LAUNCH + _ENTRY * max(sizes, default=0)
    if eqn.primitive.name == "dot_general":
        (axes, _), _ = eqn.params["dimension_numbers"]
        total += (
            _MULTIPLICATION * sizes[-1] * math.prod(type_of(eqn.invars[0]).shape[i] for i in axes)
        )
    return total
