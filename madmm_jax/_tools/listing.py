"""A traced function as one list of operations, to read or to run with some of them replaced."""

import itertools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
from jax.extend import core

from .closure import Closure

Replacement = Callable[[Mapping[int, Any]], Sequence[Any]]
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
        self.results = self._add(jaxpr, captured + self.arguments)

    def _constant(self, value: Any) -> int:
        number = next(self._numbers)
        self.constants[number] = value
        return number

    def _add(self, jaxpr: core.Jaxpr, inputs: Sequence[int]) -> list[int]:
        numbers = dict(zip([*jaxpr.constvars, *jaxpr.invars], inputs, strict=True))

        def read(atom: Any) -> int:
            return self._constant(atom.val) if isinstance(atom, core.Literal) else numbers[atom]

        for eqn in jaxpr.eqns:
            operands, name = [read(atom) for atom in eqn.invars], eqn.primitive.name
            if name == "jit" and eqn.params["name"] not in self._whole:
                called = eqn.params["jaxpr"]
                outputs = self._add(called.jaxpr, [*map(self._constant, called.consts), *operands])
            else:
                outputs = [next(self._numbers) for _ in eqn.outvars]
                name = eqn.params["name"] if name == "jit" else name
                self.operations.append(Operation(name, eqn, tuple(operands), tuple(outputs)))
            numbers.update(zip(eqn.outvars, outputs, strict=True))
        return [read(atom) for atom in jaxpr.outvars]

    def run(self, replacements: Mapping[int, Replacement], *args: Any) -> Any:
        """Call the function, with the operations at these positions replaced."""
        values = self.constants | dict(zip(self.arguments, jax.tree.leaves(args), strict=True))
        for position, operation in enumerate(self.operations):
            if position in replacements:
                results = replacements[position](values)
            else:
                results = self.apply(operation, *(values[i] for i in operation.inputs))
            values.update(zip(operation.outputs, results, strict=True))
        return self._function.program.out_structure.unflatten(values[i] for i in self.results)

    def apply(self, operation: Operation, *operands: Any) -> Sequence[Any]:
        eqn = operation.eqn
        inputs: list[Any] = [core.Var(atom.aval) for atom in eqn.invars]
        outputs = [core.Var(atom.aval) for atom in eqn.outvars]
        typed = [
            jax.lax.convert_element_type(x, var.aval.dtype) if _differ(x, var.aval) else x
            for x, var in zip(operands, inputs, strict=True)
        ]
        alone = eqn.replace(invars=inputs, outvars=outputs)
        debug_info = self._function.program.jaxpr.debug_info
        jaxpr = core.Jaxpr((), inputs, outputs, [alone], eqn.effects, debug_info)
        return jax.core.eval_jaxpr(jaxpr, (), *typed)


def _differ(value: Any, aval: Any) -> bool:
    return jax.typeof(value).dtype != aval.dtype
