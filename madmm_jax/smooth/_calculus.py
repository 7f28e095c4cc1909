"""Terms made from other terms: on one block, after a linear map, or with given bounds."""

from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from .._tools.aliases import FunctionLike, MatrixLike
from .._tools.arrays import as_scalar
from .._tools.compile import in_memory
from .._tools.faults import Check, raise_visible
from .._tools.space import Space
from .._tools.tree import all_finite, nodes_of, static
from .._tools.vectors import cut, pad, spans
from ..operators import _convert
from ..operators._algebra import block_diagonal, place
from ..operators._base import Described, Operator
from ..operators._matrices import Dense, Rounded
from ..operators._products import sandwich
from ..operators._signal import Convolution
from ..operators._sparse import Sparse
from ._base import Blocks, Bounds, Term, TermWrapper, as_term, joined, zero_square


class OnBlock(TermWrapper):
    block: str = static()
    span: range = static(default=range(0))

    def space_of(self, block: str) -> Space | None:
        return self.inner.space_of("w") if block == self.block else None

    def bind(self, blocks: Blocks, dtype: DTypeLike) -> Term:
        index = "uv".index(self.block)
        if index >= len(blocks):
            raise ValueError('phi has a term on "v", but none of q, B and v0 is given')
        span = spans(space.size for space in blocks)[index]
        return OnBlock(self.inner.bind((blocks[index],), dtype), self.block, span)

    def _placed(self, block: Operator, size: int) -> Operator:
        return place(block, self.span, self.span, (size, size))

    def value(self, w: Array) -> Array:
        return self.inner.value(cut(w, self.span))

    def gradient(self, w: Array) -> Array:
        return pad(self.inner.gradient(cut(w, self.span)), self.span, len(w))

    def hessian(self, w: Array) -> Operator:
        return self._placed(self.inner.hessian(cut(w, self.span)), len(w))

    def summands(self) -> list[Term]:
        return [self._replace(inner=term) for term in self.inner.summands()]

    def bounds(self, w: Array, split: int) -> Bounds:
        Q, H, _ = self.inner.bounds(cut(w, self.span), len(self.span))
        return Bounds(self._placed(Q, len(w)), self._placed(H, len(w)))

    def unproven(self, w: Array) -> list[Operator]:
        return [self._placed(m, len(w)) for m in self.inner.unproven(cut(w, self.span))]

    @property
    def blocks_used(self) -> frozenset[str]:
        return frozenset(self.block)


class Composed(TermWrapper):
    X: Any

    def space_of(self, block: str) -> Space | None:
        if isinstance(self.X, Operator):
            return self.X.source if block == "w" else None
        return None if callable(self.X) else self.inner.space_of(block)

    def bind(self, blocks: Blocks, dtype: DTypeLike) -> Term:
        X = _convert.bind(self.X, joined(blocks), dtype, "X in phi")
        return Composed(self.inner.bind((X.target,), dtype), X)

    def ready(self, dtype: DTypeLike) -> Term:
        term = Composed(self.inner.ready(dtype), _convert.written_out(self.X, dtype))
        if term.is_quadratic and isinstance(term.X, Convolution):
            zero = jnp.zeros(term.X.shape[1], dtype)
            if isinstance(normal := term.hessian(zero), Convolution):
                linear = term.X.rmv(term.inner.gradient(zero))
                return Deconvolution(term.inner, term.X, normal, linear)
        return term

    def value(self, w: Array) -> Array:
        return self.inner.value(self.X.mv(w))

    def gradient(self, w: Array) -> Array:
        slopes = self.inner.gradient(self.X.mv(w))
        is_gathered = not self.inner.is_quadratic and nodes_of(self.X, Sparse)
        return self.X.rmv(in_memory(slopes) if is_gathered else slopes)

    def hessian(self, w: Array) -> Operator:
        return sandwich(self.X, self.inner.hessian(self.X.mv(w)))

    def bounds(self, w: Array, split: int) -> Bounds:
        Q, H, _ = self.inner.bounds(self.X.mv(w), self.X.shape[0])
        Q, H = sandwich(self.X, Q), sandwich(self.X, H)
        if split == len(w) or H.stored == 0:
            return Bounds(Q, H)
        if H.is_diagonal:
            return Bounds(Q, H, 0.5)
        # A semidefinite operator lies below twice its two diagonal blocks.
        halves = [H.window(span, span) * 2.0 for span in spans([split, len(w) - split])]
        return Bounds(Q, block_diagonal(halves), 0.5)

    def checks(self, dtype: DTypeLike) -> list[Check]:
        return _convert.checks(self.X, dtype, "X") + self.inner.checks(dtype)

    def unproven(self, w: Array) -> list[Operator]:
        return [sandwich(self.X, matrix) for matrix in self.inner.unproven(self.X.mv(w))]


class Deconvolution(Composed):
    """A quadratic whose Hessian is a single filter: its gradient takes two FFTs, not four."""

    normal: Operator
    linear: Array

    def gradient(self, w: Array) -> Array:
        return self.normal.mv(w) + self.linear


class NormalEquations(Composed):
    """A quadratic whose Hessian is written out. Its value has lost the digits that cancel."""

    normal: Operator
    rounded: Rounded
    linear: Array
    constant: Array

    def _product(self, w: Array) -> Array:
        """From the left, which for a batch needs no transposition."""
        if w.dtype == jnp.float32:  # a stride would otherwise round the matrix again
            return self.rounded.scale * Dense(self.rounded.matrix).rmv(w)
        return self.normal.rmv(w)

    def value(self, w: Array) -> Array:
        return self.constant + jnp.vdot(w, self._product(w) / 2 + self.linear)

    def gradient(self, w: Array) -> Array:
        return self._product(w) + self.linear

    def hessian(self, w: Array) -> Operator:
        return self.normal

    def for_moves(self) -> "NormalEquations":
        """With a Hessian that has only float32's digits, and takes half the time."""
        return self._replace(normal=self.rounded)


class WithBounds(TermWrapper):
    Q: Any
    D: tuple[Any, ...]
    eta: ArrayLike

    origins = frozenset(["given"])
    is_quadratic = False

    def space_of(self, block: str) -> Space | None:
        given = {"w": self.Q, "u": self.D[0], "v": self.D[1]}[block]
        own = given.source if isinstance(given, Operator) else None
        return self.inner.space_of(block) or own

    def bind(self, blocks: Blocks, dtype: DTypeLike) -> Term:
        def square(given: Described | None, space: Space, name: str) -> Operator:
            if given is None:
                return zero_square(space.size)
            bound = _convert.bind(given, space, dtype, f"{name} of with_bounds")
            if bound.shape[0] != space.size:
                raise ValueError(f"{name} of with_bounds must be square, not {bound.shape}")
            return bound

        D = tuple(map(square, self.D, blocks, ("D1", "D2")))
        Q = square(self.Q, joined(blocks), "Q")
        return WithBounds(self.inner.bind(blocks, dtype), Q, D, self.eta)

    def bounds(self, w: Array, split: int) -> Bounds:
        H = block_diagonal([D.ready() for D in self.D])
        return Bounds(self.Q.ready(), H, self.eta if len(self.D) == 2 else 0.0)

    def checks(self, dtype: DTypeLike) -> list[Check]:
        given = zip(("Q", "D1", "D2"), (self.Q, *self.D), strict=False)
        return self.inner.checks(dtype) + [
            (
                f"{name} of with_bounds must be finite and positive semidefinite",
                all_finite(bound) & jnp.all(bound.diagonal(dtype) >= 0),
            )
            for name, bound in given
        ]

    def unproven(self, w: Array) -> list[Operator]:
        return self.inner.unproven(w)


def on(term: FunctionLike, block: str) -> Term:
    """A term, or a function of one argument, that acts on the block "u" or "v" alone.

    Args:
        term: a smooth term, or a JAX function of one argument.
        block: "u" or "v".
    """
    if block not in ("u", "v"):
        raise ValueError(f'block must be "u" or "v", not {block!r}')
    return OnBlock(as_term(term, "term"), block)


def compose(term: FunctionLike, X: MatrixLike) -> Term:
    """`term(X w)`, for a matrix, an operator or a linear function X.

    Args:
        term: a smooth term, or a JAX function of one argument.
        X: the linear map that is applied first.
    """
    return Composed(as_term(term, "term"), _convert.describe(X, "X"))


def with_bounds(
    f: FunctionLike,
    Q: MatrixLike = None,
    D1: MatrixLike = None,
    D2: MatrixLike = None,
    eta: ArrayLike = 0.5,
) -> Term:
    """f with the promise that every Hessian W obeys `Q ⪯ W ⪯ Q + Diag(D1, D2)`.

    Each bound is a matrix, a vector (its diagonal), a scalar or an operator; an omitted one is
    zero. `eta` is the paper's η: 1/2 always holds, and 0 if only Q couples the blocks.

    Args:
        f: a smooth term, or a JAX function.
        Q: the lower bound on the Hessians.
        D1: what they may add to Q on u.
        D2: what they may add to Q on v.
        eta: between 0 and 1.
    """
    if Q is None and D1 is None and D2 is None:
        raise ValueError("with_bounds needs at least one of Q, D1 and D2")
    eta = as_scalar(eta, "eta")
    raise_visible([("eta must lie between 0 and 1", (eta >= 0) & (eta <= 1))])
    D = _convert.describe_square(D1, "D1"), _convert.describe_square(D2, "D2")
    return WithBounds(as_term(f, "f"), _convert.describe_square(Q, "Q"), D, eta)
