"""A traced function as one list of operations, to read or to run with some of them replaced."""

import itertools
from collections.abc import Callable, Container, Hashable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
from chex import ArrayTree
from jax import Array
from jax.extend import core
from jax.typing import ArrayLike

from .._tools.jax_internals import as_jaxpr, evaluate, type_of
from .closure import Closure, fingerprint
from .walk import is_plain_call, name_of, walk

Replacement = Callable[[Mapping[int, Array]], Sequence[Array]]
"""From the values so far, by their numbers, to the results of one operation."""

_OPENED = frozenset(["_logsumexp_impl"])  # their rules say what their bodies do
_SHARED = frozenset(
    """add broadcast_in_dim convert_element_type dot_general mul neg reshape slice squeeze sub
    transpose""".split()  # noqa: SIM905
)
"""Operations that are listed once if they are written twice, as in `(X @ w) @ (X @ w)`."""


class Operation(NamedTuple):
    name: str
    """The primitive's, or that of a function that is kept whole."""
    eqn: core.JaxprEqn
    inputs: tuple[int, ...]
    outputs: tuple[int, ...]


class Listing:
    """Values are numbered. Nested calls are opened, except those named in `whole`."""

    def __init__(self, function: Closure, whole: frozenset[str] = frozenset()) -> None:
        self._function = function
        self._whole = whole
        self._numbers = itertools.count()
        self.operations: list[Operation] = []
        self.constants: dict[int, Any] = {}
        self.makers: dict[int, Operation] = {}
        self._listed: dict[Hashable, tuple[int, ...]] = {}
        jaxpr = function.program.jaxpr
        captured = [self._constant(value) for value in function.captured]
        self.arguments = [next(self._numbers) for _ in jaxpr.invars[len(captured) :]]
        inputs = captured + self.arguments
        self.types = dict(zip(inputs, map(type_of, jaxpr.invars), strict=True))
        self.results = walk(jaxpr, inputs, self._constant, self._add, self._enters)

    def _constant(self, value: ArrayLike) -> int:
        number = next(self._numbers)
        self.constants[number] = value
        return number

    def _enters(self, eqn: core.JaxprEqn) -> bool:
        return name_of(eqn) in _OPENED or (is_plain_call(eqn) and name_of(eqn) not in self._whole)

    def _add(self, eqn: core.JaxprEqn, inputs: list[int]) -> tuple[int, ...]:
        outputs = tuple(next(self._numbers) for _ in eqn.outvars)
        if eqn.primitive.name in _SHARED:
            key = eqn.primitive, tuple(inputs), fingerprint(list(eqn.params.values()))
            if self._listed.setdefault(key, outputs) != outputs:
                return self._listed[key]
        self.operations.append(Operation(name_of(eqn), eqn, tuple(inputs), outputs))
        self.makers.update(dict.fromkeys(outputs, self.operations[-1]))
        self.types.update(zip(outputs, map(type_of, eqn.outvars), strict=True))
        return outputs

    def leading_to(self, wanted: Iterable[int], given: Container[int] = ()) -> list[Operation]:
        """The operations that these values need, in order, if those `given` are known."""
        needed, found = set(wanted), []
        for operation in reversed(self.operations):
            if any(number in needed and number not in given for number in operation.outputs):
                found.append(operation)
                needed.update(operation.inputs)
        return found[::-1]

    def values(self, wanted: Sequence[int], given: Mapping[int, Array]) -> list[Array]:
        """Compute some values from others, which need not be the arguments."""
        values = self.constants | dict(given)
        for operation in self.leading_to(wanted, given):
            results = self.apply(operation, *(values[i] for i in operation.inputs))
            for number, result in zip(operation.outputs, results, strict=True):
                values.setdefault(number, result)
        return [values[number] for number in wanted]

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
        alone = as_jaxpr(operation.eqn, self._function.program.jaxpr)
        return evaluate(alone, *map(_with_type, operands, alone.invars))


def _with_type(value: Array, variable: core.Var) -> Array:
    dtype = type_of(variable).dtype
    return value if jax.typeof(value).dtype == dtype else jax.lax.convert_element_type(value, dtype)
