"""Write in one way what a plain function may say in several, so that its analysis sees one.

- `a @ b` of two vectors that vary is `sum(a * b)`, and `r ** 2.0` is a square.
- `log(1 + exp(t))` and the logarithms of a sigmoid are `logaddexp`, which also never overflows.
"""

from collections.abc import Callable, Mapping

import jax.numpy as jnp
import numpy as np
from chex import ArrayTree
from jax import Array

from .closure import Closure
from .listing import Listing, Operation, Replacement

_Formula = Callable[[Mapping[int, Array]], Array]


def respelt(function: Closure, *args: ArrayTree) -> ArrayTree:
    """It takes the constant in a sigmoid to be 1, so its values must be checked."""
    listing = Listing(function)
    spelling = _Spelling(listing)
    found = {i: spelling.of(operation) for i, operation in enumerate(listing.operations)}
    chosen = {i: _as_result(listing.operations[i], new) for i, new in found.items() if new}
    return listing.run(chosen, *args)


def _as_result(operation: Operation, formula: _Formula) -> Replacement:
    kind = operation.eqn.outvars[0].aval
    return lambda values: [jnp.broadcast_to(formula(values), kind.shape).astype(kind.dtype)]  # type: ignore[attr-defined]


class _Spelling:
    def __init__(self, listing: Listing) -> None:
        self._listing, self._varying = listing, set(listing.arguments)
        for operation in listing.operations:
            if self._varying.intersection(operation.inputs):
                self._varying.update(operation.outputs)

    def of(self, operation: Operation) -> _Formula | None:
        if not self._varying.intersection(operation.inputs):
            return None
        first, last = operation.inputs[0], operation.inputs[-1]
        if operation.name == "dot_general" and self._varying >= {first, last}:
            (left, right), _ = operation.eqn.params["dimension_numbers"]
            is_inner = not self._listing.types[operation.outputs[0]].shape and left == right
            return (lambda values: jnp.sum(values[first] * values[last])) if is_inner else None
        if operation.name == "pow" and self._is_two(last):
            return lambda values: jnp.square(values[first])
        if operation.name == "log":
            return self._logarithm(first)
        if operation.name == "log1p" and (t := self._operand(first, "exp")) is not None:
            return lambda values: jnp.logaddexp(0.0, values[t])
        if operation.name == "log1p" and (logit := self._logit(self._operand(first, "neg"))):
            return lambda values: -jnp.logaddexp(0.0, logit(values))
        return None

    def _is_two(self, number: int) -> bool:
        value = self._listing.constants.get(number)
        return isinstance(value, float | np.ndarray) and bool(np.all(value == 2))

    def _logarithm(self, number: int) -> _Formula | None:
        if (t := self._operand(self._beside_constant(number, "add"), "exp")) is not None:
            return lambda values: jnp.logaddexp(0.0, values[t])
        if logit := self._logit(number):
            return lambda values: -jnp.logaddexp(0.0, -logit(values))
        if other := self._logit(self._beside_constant(number, "sub")):
            return lambda values: -jnp.logaddexp(0.0, other(values))
        return None

    def _logit(self, number: int | None) -> _Formula | None:
        """The argument of the sigmoid that gives this value."""
        if (t := self._operand(number, "logistic")) is not None:
            return lambda values: values[t]
        power = self._beside_constant(self._beside_constant(number, "div"), "add")
        exponent = self._operand(power, "exp")
        return None if exponent is None else lambda values: -values[exponent]

    def _operand(self, number: int | None, name: str) -> int | None:
        maker = None if number is None else self._listing.makers.get(number)
        return maker.inputs[-1] if maker is not None and maker.name == name else None

    def _beside_constant(self, number: int | None, name: str) -> int | None:
        """t, if the value is `constant <name> t`; in a sum, in either order."""
        if number is None or self._operand(number, name) is None:
            return None
        first, second = self._listing.makers[number].inputs
        if name == "add" and second not in self._varying:
            return first
        return None if first in self._varying else second
