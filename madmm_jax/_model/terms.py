"""The terms `fᵢ(Lᵢ x)` of `minimize`, read from what users write."""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from chex import ArrayTree
from jax import Array
from jax.typing import DTypeLike

from .._tools.aliases import Data, FunctionLike
from .._tools.faults import raise_visible
from .._tools.space import Space, ravel
from .._tools.tree import Tree, is_inexact, is_traced, nodes_of, static
from .._tracing import affine
from .._tracing.closure import Closure
from .._tracing.degree import degree
from .._tracing.lifting import close
from ..operators import _convert
from ..operators._algebra import Stack, place
from ..operators._base import Operator
from ..operators._matrices import Diagonal
from ..prox import _custom
from ..prox._base import Prox, Zero
from ..prox._polyhedra import Box
from ..prox._rules import Scale
from ..smooth._base import Multiple, Term, Total
from ..smooth._calculus import Composed
from ..smooth._divergences import Divergence, KullbackLeiblerLoss
from ..smooth._losses import refuse_complex
from . import mistakes


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Selection:
    """Consecutive entries of the flat variable, seen in some shape."""

    span: range
    space: Space


class AffineFunction(Tree):
    """A user's function that may add a constant."""

    function: FunctionLike
    proven: bool = static()
    """Whether its operations prove it affine. If not, its values are checked."""
    has_forward_mode: bool = static(default=True)


class Offset(Tree):
    """A map's value at zero."""

    function: Closure
    variable: Space = static()
    proven: bool = static()

    def flat(self, dtype: DTypeLike) -> Array:
        """NaN if the map proves not to be affine: under a trace, that gives `INVALID_INPUT`."""
        zero = self.variable.unravel(jnp.zeros(self.variable.size, dtype))
        offset = ravel(self.function(zero)).astype(dtype)
        if self.proven:
            return offset
        agrees = affine.looks_affine(jax.lax.stop_gradient(self.function), self.variable, dtype)
        return jnp.where(agrees, offset, jnp.nan)


class Summand(Tree):
    """One term. `map` is a `Selection`, an `AffineFunction`, or whatever `A` may be."""

    function: Prox
    map: Any
    position: int = static()
    in_phi: bool = static(default=False)
    """Whether it was written as a smooth term. A divergence then takes a flat vector."""

    @property
    def name(self) -> str:
        return "phi" if self.in_phi else f"terms[{self.position}]"

    @property
    def is_equality(self) -> bool:
        """Whether it is known on the host to fix every entry of its argument."""
        if not isinstance(self.function, Box):
            return False
        lower, upper = self.function.lower, self.function.upper
        return lower is upper or (not is_traced(lower, upper) and bool(np.all(lower == upper)))

    @property
    def is_barrier(self) -> bool:
        """Whether it is a penalty that is known to have a domain, as a logarithm has."""
        domain = self.function.domain
        return not self.function.is_set and domain is not None and not isinstance(domain, Zero)

    @property
    def fixed_value(self) -> Data:
        assert isinstance(self.function, Box)
        return self.function.lower

    def offset(self, variable: Space, dtype: DTypeLike) -> Offset | None:
        if not isinstance(self.map, AffineFunction):
            return None
        function, _ = close(self.map.function, variable.abstract(dtype))
        return Offset(function, variable, self.map.proven)

    def operator(self, variable: Space, dtype: DTypeLike) -> Operator:
        """The linear part of the map."""
        linear = self.map
        if isinstance(linear, Selection):
            return _selection(linear, variable)
        if isinstance(linear, AffineFunction):
            part = affine.linear_part if linear.has_forward_mode else affine.change_from_zero
            linear = jax.tree_util.Partial(part, linear.function)
        bound = _convert.bind(linear, variable, dtype, f"the map of {self.name}")
        if self.in_phi and bound.target != Space.array(bound.shape[0]):
            refuse_complex(bound.target)
            return Stack((bound,), variable, Space.array(bound.shape[0]))
        return bound


def _selection(selection: Selection, variable: Space) -> Operator:
    size = selection.space.size
    identity = Diagonal(1.0, selection.space)
    if size == variable.size:
        return identity
    placed = place(identity, range(size), selection.span, (size, variable.size))
    return Stack((placed,), variable, selection.space)


def read_terms(terms: object, variable: Space, dtype: DTypeLike) -> list[Summand]:
    if terms is None or isinstance(terms, Prox):
        terms = [] if terms is None else [terms]
    if not isinstance(terms, list | tuple):
        raise TypeError(
            "terms must be a list of entries of madmm_jax.prox and pairs (entry, map), "
            f"not {type(terms).__name__}. For a part of x, write (entry, lambda x: x[key])."
        )
    return [_read_term(term, position, variable, dtype) for position, term in enumerate(terms)]


def _read_term(term: FunctionLike, position: int, variable: Space, dtype: DTypeLike) -> Summand:
    name = f"terms[{position}]"
    pair = term if isinstance(term, tuple | list) else (term, None)
    if len(pair) != 2:
        raise TypeError(
            f"{name} must be an entry of madmm_jax.prox or a pair (entry, map), but has "
            f"{len(pair)} items. For A x = b, write (prox.box(b, b), A)."
        )
    entry, linear = pair
    if isinstance(linear, Prox):
        raise TypeError(
            f"{name} has an entry of madmm_jax.prox as its map. A pair is (entry, map), in that "
            "order, and each entry is a term of its own."
        )
    if isinstance(entry, Operator) or not (entry is None or callable(entry)):
        raise TypeError(
            f"{name} must be an entry of madmm_jax.prox or a pair (entry, map), not "
            f"{type(entry).__name__}. A pair has its own brackets: [(prox.l1(), A)]."
        )
    if isinstance(linear, Term):
        raise TypeError(f"{name} has a smooth term as its map: add that to phi")
    mistakes.check_prox(entry, name)
    return Summand(_custom.as_prox(entry, name), _read_map(linear, name, variable, dtype), position)


def _read_map(linear: ArrayTree, name: str, variable: Space, dtype: DTypeLike) -> Any:
    if linear is None or (type(linear) in (int, float) and linear == 1):
        return Selection(range(variable.size), variable)
    described = _convert.describe(linear, f"the map of {name}")
    if isinstance(described, Operator) or not callable(described):
        return described
    try:
        closure, image = close(described, variable.abstract(dtype))
    except (TypeError, ValueError, LookupError) as error:
        raise TypeError(f"the map of {name} fails on x of shape {variable}: {error}") from error
    span = affine.selected_span(closure, variable)
    if span:
        return Selection(span, Space.of(image))
    leaves = jax.tree.leaves(image)
    if not leaves or not all(map(is_inexact, leaves)):
        raise TypeError(
            f"the map of {name} must be affine and return floats, but gives {image}. "
            "For g(x) <= h, write (prox.box(None, h), g)."
        )
    if degree(closure) <= 1:
        return described if affine.is_homogeneous(closure) else AffineFunction(described, True)
    if not affine.has_constant_jacobian(closure, variable, dtype):
        raise ValueError(not_affine(name))
    reverse_only = any("custom_vjp" in eqn.primitive.name for eqn in closure.program.equations())
    return AffineFunction(described, proven=False, has_forward_mode=not reverse_only)


def take_out_divergences(
    phi: Term | None, others: Sequence[Summand], variable: Space, dtype: DTypeLike
) -> tuple[Term | None, list[Summand]]:
    """What is left of phi, and its summands that have a domain as terms to follow the `others`.

    As a term, a divergence takes any start, and may end on the edge of its domain.
    """
    rest: list[Term] = []
    taken: list[Summand] = []
    for summand, factor in weighted_summands(phi):
        entry = _as_entry(summand, others)
        if entry is None or variable.is_complex or not (is_traced(factor) or factor != 0):
            rest.append(summand if factor is None else Multiple(summand, factor))
            continue
        assert isinstance(summand, Composed)
        linear = _read_map(summand.X, "phi", variable, dtype)
        if isinstance(linear, Selection) and linear.space.is_array:
            linear = Selection(linear.span, Space.array(len(linear.span)))
        entry = entry if factor is None else Scale(entry, factor)
        taken.append(Summand(entry, linear, len(others) + len(taken), in_phi=True))
    if not taken:
        return phi, []
    return (Total(tuple(rest)) if len(rest) > 1 else next(iter(rest), None)), taken


def _as_entry(term: Term, others: Sequence[Summand]) -> Prox | None:
    if not isinstance(term, Composed) or not isinstance(term.inner, Divergence):
        return None
    # An entropy of x itself takes far fewer steps in phi, but there it has no gradient at zero.
    of_x = isinstance(term.inner, KullbackLeiblerLoss) and isinstance(term.X, float) and term.X > 0
    return None if of_x and not _may_force_zeros(others) else term.inner.as_prox()


def _may_force_zeros(summands: Sequence[Summand]) -> bool:
    boxes = nodes_of([s.function for s in summands if isinstance(s.map, Selection)], Box)
    return any(not is_traced(box.upper) and np.any(box.upper == 0) for box in boxes)


def weighted_summands(
    phi: Term | None, factor: Data | None = None
) -> Iterator[tuple[Term, Data | None]]:
    if isinstance(phi, Total):
        for term in phi.terms:
            yield from weighted_summands(term, factor)
    elif isinstance(phi, Multiple):
        yield from weighted_summands(phi.inner, phi.factor * (1.0 if factor is None else factor))
    elif phi is not None:
        yield phi, factor


def not_affine(name: str) -> str:
    return (
        f"the map of {name} is not affine, or not finite. Leave only the affine part in the map, "
        "and say the rest with the entry: |A x - b|₁ <= r is (prox.l1_ball(r), lambda x: A @ x - b)"
    )


def raise_for_bad_term(
    phi: Term | None, summands: Sequence[Summand], variable: Space, dtype: np.dtype
) -> None:
    """Raise for the first term that is at fault on its own. It is too slow for every call."""
    try:
        if phi is not None:
            phi.bind((variable,), dtype)
    except TypeError as error:
        raise TypeError(str(error).replace("phi(u)", "phi(x)")) from error.__cause__
    for summand in summands:
        operator, offset = summand.operator(variable, dtype), summand.offset(variable, dtype)
        if offset is not None:
            raise_visible([(not_affine(summand.name), jnp.isfinite(offset.flat(dtype)))])
        raise_visible(_convert.checks(operator, dtype, f"the map of {summand.name}"))
        target = operator.target
        entry = _custom.bind(summand.function, target, dtype, summand.name)
        zero = target.planar.unravel(jnp.zeros(target.size, dtype))
        raise_visible(_custom.checks(entry, zero, summand.name))
