"""Find the summands of a scalar function, and what kind each one is.

From the result, go back through the operations that are linear, such as sums, means and weights.
The values at which that ends are the *leaves*, and the function is affine in them. A leaf that is
an entrywise function of one affine value, its *root*, is part of a separable summand.
"""

import enum
import itertools
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._tools.tree import is_float, is_inexact
from .closure import Closure
from .degree import degrees_after
from .listing import Listing, Operation
from .pattern import acts_entrywise
from .walk import MOVES

_KEEP_A_SUM = frozenset(["abs", "broadcast_in_dim", "reshape", "squeeze"])


class Kind(enum.Enum):
    LINEAR = enum.auto()
    SEPARABLE = enum.auto()
    LOG_SUM_EXP = enum.auto()
    QUADRATIC = enum.auto()
    OTHER = enum.auto()


class Group(NamedTuple):
    """The leaves of one summand."""

    kind: Kind
    leaves: tuple[int, ...]
    roots: tuple[int, ...] = ()
    """The affine values through which alone it depends on the arguments, if that is known."""


class SummedPowers(NamedTuple):
    root: int
    summation: Operation


class AsSum:
    """A function of degree two or more, as a sum."""

    def __init__(self, function: Closure, whole: frozenset[str] = frozenset()) -> None:
        self.listing = listing = Listing(function, whole)
        self.degrees = dict.fromkeys(listing.arguments, 1.0)
        """Of the values that vary."""
        self.roots = {number: number for number in listing.arguments}
        self._shifts: set[int] = set()
        """The values that vary, but have no derivative: the maximum inside a log-sum-exp."""
        for operation in listing.operations:
            self._follow(operation)
        self.leaves = self._find_leaves()

    def _varying(self, operation: Operation) -> list[int]:
        return [number for number in operation.inputs if number in self.degrees]

    def _follow(self, operation: Operation) -> None:
        varying = self._varying(operation)
        if not varying:
            return
        degrees = degrees_after(operation.eqn, [self.degrees.get(i, 0.0) for i in operation.inputs])
        root, *others = {self.roots.get(number) for number in varying}
        marks = [number in self.degrees for number in operation.inputs]
        is_entrywise = root is not None and not others and acts_entrywise(operation.eqn, marks)
        for number, degree in zip(operation.outputs, degrees, strict=True):
            self.degrees[number] = max(degree, 1)
            if operation.name == "stop_gradient" or self._shifts.issuperset(varying):
                self._shifts.add(number)
            elif root is not None and is_entrywise:
                self.roots[number] = root
            elif degree <= 1:
                self.roots[number] = number

    def _is_linear(self, operation: Operation) -> bool:
        if not all(is_inexact(self.listing.types[i]) for i in self._varying(operation)):
            return False
        marks = [float(number in self.degrees) for number in operation.inputs]
        return max(degrees_after(operation.eqn, marks)) <= 1

    def _find_leaves(self) -> list[int]:
        pending, seen, leaves = [*self.degrees.keys() & self.listing.results], set(), []
        while pending:
            if (number := pending.pop()) in seen:
                continue
            seen.add(number)
            if number in self.roots or not self._is_linear(self.listing.makers[number]):
                leaves.append(number)
            else:
                pending += self._varying(self.listing.makers[number])
        return sorted(leaves)

    def zero(self, number: int) -> Array:
        return jnp.zeros(self.listing.types[number].shape, self.listing.types[number].dtype)

    def total(self, leaves: Mapping[int, Array]) -> Array:
        """The function of these leaves, with zeros for the others."""
        given = {number: self.zero(number) for number in self.leaves} | dict(leaves)
        return self.listing.values(self.listing.results, given)[0]

    def share(self, leaves: Mapping[int, Array]) -> Array:
        """The same, without the function's constant term."""
        zeros = {number: self.zero(number) for number in leaves}
        return jax.jvp(self.total, (zeros,), (dict(leaves),))[1]

    def weights(self, leaves: Sequence[int]) -> dict[int, Array]:
        """The function's coefficients on these leaves."""
        return jax.grad(self.total)({number: self.zero(number) for number in leaves})

    def log_sum_exp(self, leaf: int) -> SummedPowers | None:
        """If the leaf is `log(sum(exp(root - shift)))`, along any axes."""
        makers = self.listing.makers
        if leaf not in makers or makers[leaf].name != "log":
            return None
        summation = makers.get(makers[leaf].inputs[0])
        while summation is not None and summation.name in _KEEP_A_SUM:
            summation = makers.get(summation.inputs[0])
        if summation is None or summation.name != "reduce_sum":
            return None
        power = makers.get(summation.inputs[0])
        if power is None or power.name != "exp":
            return None
        root = power.inputs[0]
        if root in makers and makers[root].name == "sub" and makers[root].inputs[1] in self._shifts:
            root = makers[root].inputs[0]
        # Without a shift it would overflow, and only a guard steps back from that.
        fits = root != power.inputs[0] and self.degrees.get(root) == 1
        fits = fits and self.listing.types[root].shape == self.listing.types[power.inputs[0]].shape
        fits = (
            fits and self.listing.types[leaf].size == self.listing.types[summation.outputs[0]].size
        )
        return (
            SummedPowers(root, summation)
            if fits and self.arguments_of([leaf], [root]) == []
            else None
        )

    def arguments_of(self, numbers: Sequence[int], given: Sequence[int] = ()) -> list[int]:
        """Those that these values read, other than through the `given` ones."""
        read = {i for op in self.listing.leading_to(numbers, given) for i in op.inputs}
        return sorted((read | set(numbers)).intersection(self.listing.arguments) - set(given))

    def groups(self) -> list[Group]:
        """The linear one comes first. Summands that share a product stay together."""
        sums = {found.root for leaf in self.leaves if (found := self.log_sum_exp(leaf))}
        curved = {self.roots.get(leaf) for leaf in self.leaves if self.degrees[leaf] > 1}
        singles = [self._alone(leaf, sums, curved) for leaf in self.leaves]
        linear = tuple(group.leaves[0] for group in singles if group.kind == Kind.LINEAR)
        clusters: list[tuple[Group, set[object]]] = []
        for group in singles:
            ties = self._ties(group)
            if group.kind == Kind.LINEAR:
                continue
            while tied := [cluster for cluster in clusters if cluster[1] & ties]:
                clusters.remove(tied[0])
                group = self._joined(tied[0][0], group)
                ties |= tied[0][1] | self._ties(group)
            clusters.append((group, ties))
        return [Group(Kind.LINEAR, linear)] * bool(linear) + [group for group, _ in clusters]

    def _alone(self, leaf: int, sums: set[int], curved: set[int | None]) -> Group:
        """`sums` are the roots of log-sum-exps, and `curved` those of nonlinear leaves."""
        root = self.roots.get(leaf)
        if self.degrees[leaf] == 1 and root not in curved:
            return Group(Kind.LINEAR, (leaf,))
        if root is not None and is_float(self.listing.types[root]):
            return Group(Kind.SEPARABLE, (leaf,), (root,))
        if leaf in self._shifts or self.log_sum_exp(leaf):
            for root in sorted(sums):
                if not self.arguments_of([leaf], [root]):
                    return Group(Kind.LOG_SUM_EXP, (leaf,), (root,))
        return Group(Kind.QUADRATIC if self.degrees[leaf] <= 2 else Kind.OTHER, (leaf,))

    def _ties(self, group: Group) -> set[object]:
        """What it would share with a group that belongs in the same summand."""
        if group.kind == Kind.SEPARABLE and set(group.roots) <= set(self.listing.arguments):
            return {(group.kind, None)}
        before = self.listing.leading_to(group.roots or group.leaves)
        products = {op.outputs for op in before if self._varying(op) and self._is_product(op)}
        return products | {(group.kind, root) for root in group.roots or [None]}

    def _is_product(self, operation: Operation) -> bool:
        """Whether it is too dear to do twice."""
        marks = [True] * len(operation.inputs)
        is_cheap = operation.name in MOVES or operation.name in ("add", "sub", "mul", "div")
        return not is_cheap and not acts_entrywise(operation.eqn, marks)

    def _joined(self, first: Group, second: Group) -> Group:
        leaves = tuple(sorted(first.leaves + second.leaves))
        roots = tuple(sorted(set(itertools.chain(first.roots, second.roots))))
        if first.kind == second.kind and (first.kind == Kind.SEPARABLE or len(roots) == 1):
            return Group(first.kind, leaves, roots)
        is_quadratic = max(self.degrees[leaf] for leaf in leaves) <= 2
        return Group(Kind.QUADRATIC if is_quadratic else Kind.OTHER, leaves)
