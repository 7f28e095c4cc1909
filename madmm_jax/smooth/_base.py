"""What every smooth term offers, and how terms combine."""

import functools
import operator
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from chex import ArrayTree
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from .._tools.aliases import Data, FunctionLike
from .._tools.arrays import as_scalar, common_dtype, full_precision
from .._tools.faults import Check, nonnegative, raise_visible
from .._tools.space import Space, ravel
from .._tools.tree import Tree, as_pytree, map_nodes, static
from .._tools.vectors import cut, spans
from .._tracing.closure import Closure, in_precision
from .._tracing.degree import degree
from .._tracing.lifting import close
from ..operators._algebra import add
from ..operators._base import Operator, SelfAdjoint, ZeroMap
from ..operators._matrices import Dense
from ..operators._probing import Probes, probes_for

_DENSE_HESSIAN_LIMIT = 300  # variables, up to which autodiff writes a Hessian out cheaply (CPU)

Blocks = tuple[Space, ...]
"""The spaces of the one or two arguments of a term."""


class Bounds(NamedTuple):
    """Every Hessian lies between `Q` and `Q + H`."""

    Q: Operator
    H: Operator
    eta: ArrayLike = 0.0
    """The paper's η, once `H` is block diagonal."""


class Term(Tree):
    """A smooth convex function of the joined vector w.

    Users call it as `term(u, v)` or `term(w)`, and add terms with `+`. The solver calls `bind`,
    then `ready`, and from then on passes flat vectors.
    """

    __array_ufunc__ = None  # so that `numpy_scalar * term` reaches `__rmul__`

    @full_precision
    def __call__(self, *blocks: ArrayTree) -> Array:
        w = ravel(blocks).astype(common_dtype(blocks))
        bound = self.bind(tuple(map(Space.of, blocks)), w.dtype)
        return in_precision(bound, w.dtype).value(w)

    def __add__(self, other: FunctionLike | int) -> "Term":
        if isinstance(other, int) and other == 0:  # the start of `sum`
            return self
        return Total((self, as_term(other, "each summand of phi")))

    __radd__ = __add__

    def __mul__(self, factor: ArrayLike) -> "Term":
        factor = as_scalar(factor, "the factor of a smooth term")
        raise_visible([nonnegative(factor, "the factor of a smooth term")])
        return Multiple(self, factor)

    __rmul__ = __mul__

    def space_of(self, block: str) -> Space | None:
        """The space of "u", "v" or "w" (the whole argument), if the term's data reveal it."""
        return None

    def bind(self, blocks: Blocks, dtype: DTypeLike) -> "Term":
        """The term for arguments of these spaces, with users' functions traced."""
        return self

    def ready(self, dtype: DTypeLike) -> "Term":
        return self

    def value(self, w: Array) -> Array:
        raise NotImplementedError

    def gradient(self, w: Array) -> Array:
        return jax.grad(self.value)(w)

    def hessian(self, w: Array) -> Operator:
        if self.is_quadratic:
            return self.bounds(w, len(w)).Q
        return Hessian(self, w)

    def bounds(self, w: Array, split: int) -> Bounds:
        """Bounds with an H that does not couple `w[:split]` with `w[split:]`."""
        raise NotImplementedError

    def summands(self) -> list["Term"]:
        return [self]

    def checks(self, dtype: DTypeLike) -> list[Check]:
        return []

    def unproven(self, w: Array) -> list[Operator]:
        """Matrices that must be semidefinite for the term to be convex."""
        return []

    @property
    def is_quadratic(self) -> bool:
        return False

    @property
    def origins(self) -> frozenset[str]:
        """Where its bounds come from: "exact", "given", "constant" (Hessian) or "sampled"."""
        return frozenset(["exact"])

    @property
    def blocks_used(self) -> frozenset[str]:
        return frozenset("uv")


class Hessian(SelfAdjoint):
    """Products with a term's Hessian at one point, by autodiff."""

    term: Term
    point: Array

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.point), len(self.point)

    def mv(self, x: Array) -> Array:
        return jax.jvp(self.term.gradient, (self.point,), (x,))[1]

    def dense(self, dtype: DTypeLike) -> Array:
        """It is symmetric, so rows serve as columns, with no transposing."""
        return jax.vmap(self.mv)(jnp.eye(len(self.point), dtype=dtype))


def measured_hessian(term: Term, w: Array, dense_limit: int = _DENSE_HESSIAN_LIMIT) -> Operator:
    """The term's Hessian, with each part that is known only by products written out if small."""

    def write_out(node: Hessian) -> Operator:
        small = len(node.point) <= dense_limit
        return Dense(jax.hessian(node.term.value)(node.point)) if small else node

    return map_nodes(write_out, term.hessian(w), Hessian)


def hessian_of(terms: list[Term], w: Array) -> Operator:
    """Of their sum."""
    return add(zero_square(len(w)), *(term.hessian(w) for term in terms))


def zero_square(size: int) -> Operator:
    return ZeroMap((size, size))


def joined(blocks: Blocks) -> Space:
    """One block keeps its shape; two become one vector."""
    if len(blocks) == 1:
        return blocks[0]
    if any(block.is_complex for block in blocks):
        return Space.product(blocks)
    return Space.array(sum(block.size for block in blocks))


class Nothing(Term):
    is_quadratic = True
    blocks_used = frozenset()

    def value(self, w: Array) -> Array:
        return jnp.zeros((), w.dtype)

    def bounds(self, w: Array, split: int) -> Bounds:
        return Bounds(zero_square(len(w)), zero_square(len(w)))

    def summands(self) -> list[Term]:
        return []


class TermWrapper(Term):
    """A term that is another, but for what its subclass changes."""

    inner: Term

    def ready(self, dtype: DTypeLike) -> Term:
        return self._replace(inner=self.inner.ready(dtype))

    def value(self, w: Array) -> Array:
        return self.inner.value(w)

    def gradient(self, w: Array) -> Array:
        return self.inner.gradient(w)

    def hessian(self, w: Array) -> Operator:
        return self.inner.hessian(w)

    def bounds(self, w: Array, split: int) -> Bounds:
        return self.inner.bounds(w, split)

    def checks(self, dtype: DTypeLike) -> list[Check]:
        return self.inner.checks(dtype)

    @property
    def is_quadratic(self) -> bool:
        return self.inner.is_quadratic

    @property
    def origins(self) -> frozenset[str]:
        return self.inner.origins


class Multiple(TermWrapper):
    factor: Data

    def space_of(self, block: str) -> Space | None:
        return self.inner.space_of(block)

    def bind(self, blocks: Blocks, dtype: DTypeLike) -> Term:
        return self._replace(inner=self.inner.bind(blocks, dtype))

    def value(self, w: Array) -> Array:
        return self.factor * self.inner.value(w)

    def gradient(self, w: Array) -> Array:
        return self.factor * self.inner.gradient(w)

    def hessian(self, w: Array) -> Operator:
        return self.inner.hessian(w) * self.factor

    def summands(self) -> list[Term]:
        return [self._replace(inner=term) for term in self.inner.summands()]

    def bounds(self, w: Array, split: int) -> Bounds:
        Q, H, eta = self.inner.bounds(w, split)
        return Bounds(Q * self.factor, H * self.factor, eta)

    def checks(self, dtype: DTypeLike) -> list[Check]:
        return [*super().checks(dtype), nonnegative(self.factor, "the factor of a smooth term")]

    def unproven(self, w: Array) -> list[Operator]:
        return [matrix * self.factor for matrix in self.inner.unproven(w)]

    @property
    def blocks_used(self) -> frozenset[str]:
        return self.inner.blocks_used


class Total(Term):
    terms: tuple[Term, ...]

    def space_of(self, block: str) -> Space | None:
        known = [space for term in self.terms if (space := term.space_of(block)) is not None]
        return max(known, key=lambda space: len(space.shapes[0]), default=None)

    def bind(self, blocks: Blocks, dtype: DTypeLike) -> Term:
        return Total(tuple(term.bind(blocks, dtype) for term in self.terms))

    def ready(self, dtype: DTypeLike) -> Term:
        return Total(tuple(term.ready(dtype) for term in self.terms))

    def value(self, w: Array) -> Array:
        return functools.reduce(operator.add, (term.value(w) for term in self.terms))

    def gradient(self, w: Array) -> Array:
        return functools.reduce(operator.add, (term.gradient(w) for term in self.terms))

    def hessian(self, w: Array) -> Operator:
        return add(*(term.hessian(w) for term in self.terms))

    def summands(self) -> list[Term]:
        return [summand for term in self.terms for summand in term.summands()]

    def bounds(self, w: Array, split: int) -> Bounds:
        Q, H, eta = zip(*(term.bounds(w, split) for term in self.terms), strict=True)
        return Bounds(add(*Q), add(*H), jnp.max(jnp.array(eta, w.dtype)))

    def checks(self, dtype: DTypeLike) -> list[Check]:
        return [check for term in self.terms for check in term.checks(dtype)]

    def unproven(self, w: Array) -> list[Operator]:
        return [matrix for term in self.terms for matrix in term.unproven(w)]

    @property
    def is_quadratic(self) -> bool:
        return all(term.is_quadratic for term in self.terms)

    @property
    def origins(self) -> frozenset[str]:
        return frozenset().union(*(term.origins for term in self.terms))

    @property
    def blocks_used(self) -> frozenset[str]:
        return frozenset().union(*(term.blocks_used for term in self.terms))


class Bare(Term):
    """A user's function, before its arguments' shapes are known."""

    function: FunctionLike

    def bind(self, blocks: Blocks, dtype: DTypeLike) -> Term:
        call = "phi(u, v)" if len(blocks) == 2 else "phi(u)"
        try:
            closure, result = close(self.function, *(block.abstract(dtype) for block in blocks))
        except (TypeError, ValueError) as error:
            shapes = " and ".join(map(str, blocks))
            raise TypeError(f"{call} fails on shape {shapes}: {error}") from error
        if Space.of(result) != Space.array() or not jnp.issubdtype(result.dtype, jnp.floating):
            raise TypeError(f"phi must return a real scalar, but {call} gives {result}")
        order = degree(closure)
        return Traced(closure, blocks, order <= 2, linear=order <= 1)


class Traced(Term):
    """A user's function. Unless its operations prove it quadratic, it has no bounds of its own."""

    function: Closure
    blocks: Blocks = static()
    quadratic: bool = static()
    probes: Probes | None = None
    """How to find the Hessian's entries, if its operations show that it is sparse."""
    linear: bool = static(default=False)

    def analysed(self, dtype: DTypeLike) -> Self:
        """With the probes for a Hessian that is too large to write out, if it is sparse."""
        size = sum(block.size for block in self.blocks)
        if size <= _DENSE_HESSIAN_LIMIT or self.linear:
            return self

        def gradient(function: Closure, w: Array) -> Array:
            return jax.grad(self._replace(function=function).value)(w)

        return self._replace(probes=probes_for(self.function, gradient, size, dtype))

    def value(self, w: Array) -> Array:
        pieces = zip(self.blocks, spans(block.size for block in self.blocks), strict=True)
        return self.function(*(block.unravel(cut(w, at)) for block, at in pieces)).astype(w.dtype)

    def gradient(self, w: Array) -> Array:
        """NaN outside the function's domain: the derivative of a logarithm would not show it."""
        value, gradient = jax.value_and_grad(self.value)(w)
        return gradient if self.quadratic else jnp.where(jnp.isfinite(value), gradient, jnp.nan)

    def hessian(self, w: Array) -> Operator:
        if self.linear:
            return zero_square(len(w))
        products = Hessian(self, jnp.zeros_like(w) if self.quadratic else w)
        if self.probes is not None:
            return self.probes.matrix(products, w.dtype)
        if self.quadratic and len(w) <= _DENSE_HESSIAN_LIMIT:
            return Dense(jax.hessian(self.value)(products.point))
        return products

    def bounds(self, w: Array, split: int) -> Bounds:
        return Bounds(self.hessian(w), zero_square(len(w)))

    def unproven(self, w: Array) -> list[Operator]:
        return [self.hessian(w)] if self.quadratic else []

    @property
    def is_quadratic(self) -> bool:
        return self.quadratic

    @property
    def origins(self) -> frozenset[str]:
        return frozenset(["constant" if self.quadratic else "sampled"])

    @property
    def blocks_used(self) -> frozenset[str]:
        unused_v = len(self.blocks) == 2 and self.function.ignores_last(len(self.blocks[1].shapes))
        return frozenset("u" if unused_v else "uv")


def as_term(phi: object, name: str) -> Term:
    if isinstance(phi, Term):
        return phi
    if not callable(phi):
        raise TypeError(
            f"{name} must be a JAX function or a term of madmm_jax.smooth, not {type(phi).__name__}"
        )
    return Bare(as_pytree(phi))
