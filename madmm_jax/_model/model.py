"""The problem as the solver sees it: flat vectors, operators, and no Python functions."""

from collections.abc import Callable
from typing import TypeVar

import chex
import jax
import jax.numpy as jnp
import numpy as np
from chex import ArrayTree
from jax import Array

from .._tools.arrays import epsilon, noise, positive_or
from .._tools.faults import Check, finite
from .._tools.reductions import inf_norm
from .._tools.space import Space, identities, ravel
from .._tools.tree import Tree, all_finite, static
from .._tools.vectors import cut, join, replaced, spans, split
from .._tracing.closure import in_precision
from ..operators import _convert
from ..operators._algebra import side_by_side
from ..operators._base import Operator
from ..operators._matrices import Diagonal
from ..prox import _custom
from ..prox._base import Prox, Reduce, Zero
from ..prox._rules import SeparableSum
from ..prox._spectral import NegativeLogDet
from ..smooth._base import Term

T = TypeVar("T")

_START_DISTANCES = (1e-3, 1.0, 1e3)  # distances at which to look for a start inside phi's domain


class Part(Tree):
    """One variable with its function and its columns of the constraint."""

    function: Prox
    operator: Operator
    space: Space = static()
    names: tuple[str, str] = static()

    @property
    def is_smooth(self) -> bool:
        return isinstance(self.function, Zero)

    def prox(self, z: Array, step: Array) -> Array:
        """`step` is a scalar, or a vector that `tie` leaves as it is."""
        if self.is_smooth:
            return z
        shaped = self.space.unravel(z)
        if np.ndim(step):
            point = ravel(self.function.scaled_prox(shaped, self.space.unravel(step)))
        else:
            point = ravel(self.function.prox(shaped, step))
        chex.assert_trees_all_equal_shapes_and_dtypes(point, z)
        return point

    def tie(self, values: Array, reduce: Reduce) -> Array:
        return ravel(self.function.tie(self.space.unravel(values), reduce))


class Block(Tree):
    """Parts side by side: u, v, or both."""

    parts: tuple[Part, ...]

    @property
    def size(self) -> int:
        return sum(part.space.size for part in self.parts)

    @property
    def pieces(self) -> list[tuple[Part, range]]:
        return list(zip(self.parts, spans(part.space.size for part in self.parts), strict=True))

    @property
    def operator(self) -> Operator:
        return side_by_side([part.operator for part in self.parts])

    @property
    def is_smooth(self) -> bool:
        return all(part.is_smooth for part in self.parts)

    @property
    def separable(self) -> bool:
        return all(part.function.separable for part in self.parts)

    def map(self, function: Callable[..., T], *vectors: Array) -> list[T]:
        """`function` of each part's entry and its pieces of the vectors, in the part's shape."""
        shaped = ([part.space.unravel(cut(x, at)) for x in vectors] for part, at in self.pieces)
        return [function(part.function, *xs) for part, xs in zip(self.parts, shaped, strict=True)]

    def prox(self, z: Array, step: Array) -> Array:
        return join(*(part.prox(cut(z, at), cut(step, at)) for part, at in self.pieces))

    def into_domain(self, z: Array) -> Array:
        return self.prox(z, jnp.full_like(z, epsilon(z.dtype) ** 2))

    def penalty(self, z: Array, subgradient: Array) -> Array:
        values = self.map(lambda entry, x, ξ: entry.penalty(x, ξ), z, subgradient)
        return sum(values[1:], values[0])

    def tie(self, values: Array, reduce: Reduce) -> Array:
        """The values in a pattern that each part's prox takes as its steps: see `Prox.tie`."""
        return join(*(part.tie(cut(values, at), reduce) for part, at in self.pieces))


class Layout(Tree):
    """The users' shapes. `v` is None in a problem of one block."""

    u: Space = static()
    v: Space | None = static()
    x: Space = static()

    def variables(self, w: Array) -> tuple[ArrayTree, ArrayTree]:
        u, v = split(w, self.u.size)
        return self.u.unravel(u), None if self.v is None else self.v.unravel(v)


class Deferred(Tree):
    """A `c` that takes arithmetic, which must wait for the compiled call and its precision."""

    def filled_in(self, model: "Model") -> "Model":
        raise NotImplementedError


class Model(Tree):
    """A problem of one block has a v of size zero; one without a constraint, no rows."""

    phi: Term
    u: Block
    v: Block
    c: ArrayTree
    start: tuple[ArrayTree | None, ...]
    """One entry for each part: None where the user gave no start."""
    samples: ArrayTree
    layout: Layout
    dtype: np.dtype = static()
    """The precision of the solver's arithmetic."""
    widened: bool = static(default=False)
    """Whether that is float64 although the user's is float32."""
    copies: tuple[tuple[range, range], ...] | None = static(default=None)
    """None unless v is a slack that `minimize` made. Then its x is u, but for these slices of u,
    each of which is read from its copy in v."""
    has_constant: bool = static(default=True)
    """False if c is known to be zero."""
    fills_in: bool = static(default=False)
    """Whether a sparse factorization is known to cost too much for ADMM's own steps."""

    @property
    def user_dtype(self) -> np.dtype:
        """The precision of the results, and to which the data must be taken as rounded."""
        return np.dtype(np.float32) if self.widened else self.dtype

    @property
    def is_sampled(self) -> bool:
        """Whether phi has no bound on its curvature, and so may have a domain, too."""
        return "sampled" in self.phi.origins

    @property
    def w(self) -> Block:
        return Block(self.u.parts + self.v.parts)

    @property
    def rows(self) -> int:
        return self.layout.x.size

    @property
    def is_large(self) -> bool:
        """Whether its vectors outgrow a processor's cache (CPU)."""
        return self.w.size >= 100_000

    @property
    def slack(self) -> Array | None:
        """b, if B is b times the identity and phi ignores v: then v can be eliminated."""
        B = self.v.operator
        plain = len(self.v.parts) == 1 and isinstance(B, Diagonal) and not np.ndim(B.values)
        return B.values if plain and "v" not in self.phi.blocks_used else None  # type: ignore[attr-defined]

    @property
    def kept(self) -> Block:
        """The variables that are no slack."""
        return self.w if self.slack is None else self.u

    def multiplier(self, x: Array, subgradient: Array) -> Array:
        """x, or better a slack's subgradient, which is exactly zero on inactive rows."""
        return x if self.slack is None else -split(subgradient, self.u.size)[1] / self.slack

    def objective(self, w: Array, subgradient: Array) -> Array:
        return self.phi.value(w) + self.w.penalty(w, subgradient)

    def users_objective(self, w: Array, subgradient: Array) -> Array:
        """The one to report: for `minimize`, that of x alone, with its constraints taken as met."""
        if self.copies is None:
            return self.objective(w, subgradient)
        (x, v), (ξ_u, ξ_v) = (split(z, self.u.size) for z in (w, subgradient))
        for own, copy in self.copies:
            x = replaced(x, own, cut(v, copy))
        w, (slack,) = self.completed(x), self.v.parts
        image, ξ_v = (slack.space.unravel(z) for z in (split(w, len(x))[1], ξ_v))
        penalties = self.u.penalty(x, ξ_u) + _penalty_near(slack.function, image, ξ_v)
        return self.phi.value(w) + penalties

    def first_point(self) -> Array:
        """The users' start; zero, moved into the domain, where they gave none."""

        def first(part: Part, given: ArrayTree | None) -> Array:
            zero = jnp.zeros(part.space.size, self.dtype)
            return Block((part,)).into_domain(zero) if given is None else ravel(given)

        return join(*map(first, self.w.parts, self.start))

    def ready(self) -> tuple["Model", list[Check]]:
        """The model in its precision and fit for many products, with the checks of its values."""
        model = jax.tree.map(jnp.asarray, in_precision(self, self.dtype))
        if isinstance(model.c, Deferred):
            model = model.c.filled_in(model)

        def written_out(part: Part) -> Part:
            return part._replace(operator=_convert.written_out(part.operator, self.dtype))

        phi, c = model.phi.ready(self.dtype), jnp.broadcast_to(ravel(model.c), self.rows)
        ready = model.map_parts(written_out)._replace(phi=phi, c=c)
        if model.is_sampled:
            ready = ready._with_finite_start()
        return ready, model._checks()

    def map_parts(self, function: Callable[[Part], Part]) -> "Model":
        u, v = (Block(tuple(map(function, block.parts))) for block in (self.u, self.v))
        return self._replace(u=u, v=v)

    def completed(self, w: Array) -> Array:
        """w, which may be u alone: v is then the slack that meets the constraint, or its start."""
        if len(w) == self.w.size:
            return w
        if self.slack is None:
            return join(w, split(self.first_point(), self.u.size)[1])
        return join(w, (self.c - self.u.operator.mv(w)) / self.slack)

    def starting_at(self, w: Array) -> "Model":
        return self._replace(start=tuple(cut(w, at) for _, at in self.w.pieces))

    def _with_finite_start(self) -> "Model":
        """Step off a start outside phi's domain, or where autodiff fails: a norm at zero, say."""
        given, fixed = self.first_point(), jax.lax.stop_gradient(self)
        origin = jax.lax.stop_gradient(given)
        positive = 2 + noise(len(given), self.dtype) / 2
        eyes = join(*(identities(part.space, self.dtype) for part in self.w.parts))
        directions = jnp.stack([positive, eyes, -origin, -positive, -eyes])
        distances = jnp.array(_START_DISTANCES, self.dtype)
        offsets = (distances[:, None, None] * directions[None]).reshape(-1, len(given))
        count = 1 + len(offsets)

        def attempt(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            k, _, _ = state
            w = fixed.w.into_domain(origin + jnp.where(k > 0, offsets[k - 1], 0))
            return k + 1, w, all_finite(fixed.phi.gradient(w))

        first = jnp.int32(0), origin, jnp.array(False)
        tries, w, found = jax.lax.while_loop(lambda s: ~s[2] & (s[0] < count), attempt, first)
        return self.starting_at(jnp.where(found & (tries > 1), w, given))

    def _checks(self) -> list[Check]:
        checks = [(f"phi: {message}", fine) for message, fine in self.phi.checks(self.dtype)]
        for index, (part, given) in enumerate(zip(self.w.parts, self.start, strict=True)):
            zero = part.space.unravel(jnp.zeros(part.space.size, self.dtype))
            checks += _custom.checks(part.function, zero, part.names[0])
            checks += _convert.checks(part.operator, self.dtype, part.names[1])
            if given is not None:
                checks.append(finite(ravel(given), "u0" if index < len(self.u.parts) else "v0"))
        return [*checks, finite(ravel(self.c), "c")]


def _penalty_near(function: Prox, z: ArrayTree, subgradient: ArrayTree) -> Array | float:
    """At the point of its domain that is nearest z."""
    if function.is_set:
        return 0.0
    if isinstance(function, SeparableSum):
        return sum(jax.tree.leaves(function._map(_penalty_near, z, subgradient)))
    if isinstance(function, NegativeLogDet):  # it is seldom outside, and a projection is dear
        value = function.penalty(z, subgradient)
        near = lambda: function.penalty(function.into_domain(z), subgradient)  # noqa: E731
        return jax.lax.cond(jnp.isfinite(value), lambda: value, near)
    everywhere = isinstance(function.domain, Zero)
    z = z if everywhere else function.into_domain(z)
    value, dtype = function.penalty(z, subgradient), jax.tree.leaves(z)[0].dtype
    if function.domain is not None or _custom.holds_functions(function) or dtype != np.float64:
        return value
    # A conjugate is known by its tangents, and a short step reveals a nearer one than v's.
    step = epsilon(dtype) ** 0.5 * positive_or(inf_norm(ravel(z)), 1)
    own = jax.tree.map(lambda a, b: (a - b) / step, z, function.prox(z, step))
    return jnp.maximum(value, function.penalty(z, own))
