"""Read a plain function as its author means it.

- A matrix that goes into `slogdet`, `det`, `inv`, `solve`, `cholesky` or `eigh` is symmetric.
- The first four are defined only where a symmetric argument is positive definite. Elsewhere they
  would give a finite value, on a branch where the function is not convex.
- `abs(z)**2` and `norm(z)**2` are quadratics. Autodiff gives them no curvature, or NaN, at zero.
"""

import functools
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._tools.aliases import FunctionLike
from .._tools.jax_internals import type_of
from .._tools.matrices import is_positive_definite, is_symmetric
from .closure import Closure
from .listing import Listing, Operation, Replacement

_NEED_DEFINITE = frozenset(["slogdet", "det", "inv", "solve"])
_SYMMETRIZE = frozenset(["cholesky", "_cholesky", "eigh", "_eigh"])
_MATRIX_FUNCTIONS = _NEED_DEFINITE | _SYMMETRIZE
_MAY_MIX = frozenset(["transpose", "scan", "while", "cond", "custom_vjp_call", "lu", "eig"])
_SUMS = frozenset(["add", "add_any", "sub", "neg", "convert_element_type", "copy", "copy_p"])
_REARRANGE = frozenset(
    ["slice", "dynamic_slice", "squeeze", "reshape", "broadcast_in_dim", "split", "unstack"]
)


class _Sources(NamedTuple):
    """The arguments that a value depends on, by the way that they reach it."""

    added: frozenset[int] = frozenset()
    """Only by sums and multiples, as X reaches `2 * X - S`."""
    multiplied: frozenset[int] = frozenset()
    """Also by products with constant matrices, as in `A @ X @ A.T`."""
    other: frozenset[int] = frozenset()
    """In any other way. `X + X.T` and `X.T @ X` are symmetric whatever X is."""

    @property
    def every(self) -> frozenset[int]:
        return self.added | self.multiplied | self.other

    @property
    def as_matrices(self) -> frozenset[int]:
        return (self.added | self.multiplied) - self.other


class Analysis:
    """What the operations of a traced function show. Arguments are counted by their arrays."""

    def __init__(self, function: Closure) -> None:
        self._listing = listing = Listing(function, _MATRIX_FUNCTIONS)
        self._sources = {n: _Sources(frozenset([i])) for i, n in enumerate(listing.arguments)}
        for operation in listing.operations:
            inputs = [self._sources.get(number) for number in operation.inputs]
            if any(sources is not None for sources in inputs):
                self._sources.update(dict.fromkeys(operation.outputs, _after(operation, inputs)))

    def _of(self, number: int) -> _Sources:
        return self._sources.get(number, _Sources())

    @property
    def symmetric_arguments(self) -> frozenset[int]:
        found: frozenset[int] = frozenset()
        for operation in filter(_is_matrix_function, self._listing.operations):
            sources = self._of(operation.inputs[0])
            # eigh and cholesky read the symmetric part, so eigh(A + B @ K) is convex in any K.
            excused = sources.multiplied if operation.name in _SYMMETRIZE else frozenset()
            found |= sources.as_matrices - excused
        return found

    def arguments_behind(self, result: int) -> frozenset[int]:
        """Those that must be symmetric for this array of the result to be."""
        return self._of(self._listing.results[result]).as_matrices

    @property
    def mixes_entries(self) -> bool:
        """Whether it may be convex on symmetric matrices alone, as `trace(X @ X)` is."""
        for operation in self._listing.operations:
            varying = [number in self._sources for number in operation.inputs]
            if operation.name in _MATRIX_FUNCTIONS | _MAY_MIX and any(varying):
                return True
            is_product = operation.name == "dot_general" and all(varying)
            if is_product and type_of(operation.eqn.outvars[0]).shape:
                return True
        return False

    def as_meant(self) -> FunctionLike | None:
        """The function with its domain and its squares put right; None if it needs no change."""
        listing = self._listing
        replacements: dict[int, Replacement] = {}
        makers = listing.makers
        for position, operation in enumerate(listing.operations):
            if not operation.inputs or operation.inputs[0] not in self._sources:
                continue
            if self._needs_domain(operation):
                replacements[position] = functools.partial(_within_domain, listing, operation)
            elif is_square(operation) and (square := _square_of(operation.inputs[0], makers)):
                replacements[position] = square
        return functools.partial(listing.run, replacements) if replacements else None

    def _needs_domain(self, operation: Operation) -> bool:
        """`det` is also the area of a parallelogram, which has no domain."""
        if not _is_matrix_function(operation) or operation.name not in _NEED_DEFINITE:
            return False
        return operation.name == "slogdet" or bool(self._of(operation.inputs[0]).as_matrices)


def _is_matrix_function(operation: Operation) -> bool:
    if operation.name not in _MATRIX_FUNCTIONS or not operation.inputs:
        return False
    shape = type_of(operation.eqn.invars[0]).shape
    return len(shape) >= 2 and shape[-1] == shape[-2]


def _after(operation: Operation, inputs: Sequence[_Sources | None]) -> _Sources:
    varying = [sources for sources in inputs if sources is not None]
    joint = _Sources(*(frozenset().union(*ways) for ways in zip(*varying, strict=True)))
    name, shapes = operation.name, [type_of(atom).shape for atom in operation.eqn.invars]
    if name in _SUMS:
        return joint
    if len(varying) == 1:
        own = next(i for i, sources in enumerate(inputs) if sources is not None)
        result = type_of(operation.eqn.outvars[0]).shape
        if name in _REARRANGE and own == 0 and result[-2:] == shapes[0][-2:]:
            return joint
        if (name == "mul" or (name == "div" and own == 0)) and not shapes[1 - own]:
            return joint
        if name == "dot_general" and len(result) >= 2 and min(result[-2:]) > 1:
            return _Sources(multiplied=joint.added | joint.multiplied, other=joint.other)
    return _Sources(other=joint.every)


def _within_domain(
    listing: Listing, call: Operation, values: Mapping[int, Array]
) -> Sequence[Array]:
    matrix, *others = (values[number] for number in call.inputs)
    inside = _is_inside(jax.lax.stop_gradient(matrix), call.name == "slogdet")
    results = listing.apply(call, matrix, *others)
    return [result * jnp.where(inside, 1, jnp.nan).astype(result.dtype) for result in results]


def _is_inside(matrix: Array, is_logarithm: bool) -> Array:
    """A matrix that is not symmetric, such as `I + S @ X`, can only show its determinant's sign."""

    def otherwise(matrix: Array) -> Array:
        return jnp.all(jnp.linalg.slogdet(matrix)[0].real > 0) if is_logarithm else jnp.array(True)

    return jax.lax.cond(is_symmetric(matrix), is_positive_definite, otherwise, matrix)


def _square_of(number: int, makers: Mapping[int, Operation]) -> Replacement | None:
    """The square of a modulus or a norm, computed without the root."""
    maker = makers.get(number)
    if maker is not None and maker.name == "abs":
        return lambda values: [_squared_modulus(values[maker.inputs[0]])]
    if maker is not None and maker.name == "sqrt" and _is_sum_of_squares(maker.inputs[0], makers):
        return lambda values: [values[maker.inputs[0]]]
    return None


def _is_sum_of_squares(number: int, makers: Mapping[int, Operation]) -> bool:
    """Any other root has a domain, which its square must keep."""
    maker = makers.get(number)
    if maker is None:
        return False
    if maker.name in ("reduce_sum", "real"):
        return _is_sum_of_squares(maker.inputs[0], makers)
    if maker.name != "mul":
        return is_square(maker)
    conjugate = makers.get(maker.inputs[1])
    if conjugate is not None and conjugate.name == "conj":
        return conjugate.inputs == maker.inputs[:1]
    return maker.inputs[0] == maker.inputs[1]


def is_square(operation: Operation) -> bool:
    if operation.name == "pow":
        exponent = getattr(operation.eqn.invars[1], "val", None)
        return exponent is not None and bool(np.all(exponent == 2))
    if operation.name == "integer_pow":
        return bool(operation.eqn.params["y"] == 2)
    return operation.name == "square"


def _squared_modulus(z: Array) -> Array:
    return z.real**2 + z.imag**2 if jnp.iscomplexobj(z) else z**2
