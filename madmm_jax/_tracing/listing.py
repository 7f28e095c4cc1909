"""A traced function as one list of operations, to read or to run with some of them replaced."""

import itertools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
from chex import ArrayTree
from jax import Array
from jax.extend import core
from jax.typing import ArrayLike

from .._tools.jax_internals import evaluate, jaxpr_of, type_of
from .closure import Closure
from .walk import is_jit, walk

Replacement = Callable[[Mapping[int, Array]], Sequence[Array]]
"""From the values so far, by their numbers, to the results of one operation."""


class Operation(NamedTuple):
    name: str
    """The primitive's, or that of a jitted function that is kept whole."""
    eqn: core.JaxprEqn
    inputs: tuple[int, ...]
    outputs: tuple[int, ...]


class Listing:
    """Values are numbered. Nested calls of `jit` are opened, except those named in `whole`."""

    def __init__(self, function: Closure, whole: frozenset[str] = frozenset()) -> None:
        self._function = function
        self._whole = whole
        self._numbers = itertools.count()
        self.operations: list[Operation] = []
        self.constants: dict[int, Any] = {}
        jaxpr = function.program.jaxpr
        captured = [self._constant(value) for value in function.captured]
        self.arguments = [next(self._numbers) for _ in jaxpr.invars[len(captured) :]]
        inputs = captured + self.arguments
        self.results = walk(jaxpr, inputs, self._constant, self._add, self._enters)

    def _constant(self, value: ArrayLike) -> int:
        number = next(self._numbers)
        self.constants[number] = value
        return number

    def _enters(self, eqn: core.JaxprEqn) -> bool:
        return is_jit(eqn) and eqn.params["name"] not in self._whole

    def _add(self, eqn: core.JaxprEqn, inputs: list[int]) -> tuple[int, ...]:
        outputs = tuple(next(self._numbers) for _ in eqn.outvars)
        name = eqn.params["name"] if is_jit(eqn) else eqn.primitive.name
        self.operations.append(Operation(name, eqn, tuple(inputs), outputs))
        return outputs

    def run(self, replacements: Mapping[int, Replacement], *args: ArrayTree) -> ArrayTree:
        """Call the function, with the operations at these positions replaced."""
        values = self.constants | dict(zip(self.arguments, jax.tree.leaves(args), strict=True))
        for position, operation in enumerate(self.operations):
            if position in replacements:
                results = replacements[position](values)
            else:
                results = self.apply(operation, *(values[i] for i in operation.inputs))
            values.update(zip(operation.outputs, results, strict=True))
        return self._function.program.out_structure.unflatten(values[i] for i in self.results)

    def apply(self, operation: Operation, *operands: Array) -> Sequence[Array]:
        eqn = operation.eqn
        inputs, outputs = ([core.Var(x.aval) for x in atoms] for atoms in (eqn.invars, eqn.outvars))
        typed = map(_with_type, operands, inputs)
        alone = eqn.replace(invars=list(inputs), outvars=outputs)
        return evaluate(jaxpr_of(inputs, [alone], outputs, self._function.program.jaxpr), *typed)


def _with_type(value: Array, variable: core.Var) -> Array:
    dtype = type_of(variable).dtype
    return value if jax.typeof(value).dtype == dtype else jax.lax.convert_element_type(value, dtype)
