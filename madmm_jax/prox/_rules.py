"""New functions from old ones, with their proximal maps."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import optax
from chex import ArrayTree
from jax import Array
from jax.typing import ArrayLike

from .._tools.aliases import Data, FunctionLike
from .._tools.arrays import as_data, as_scalar, norm
from .._tools.faults import Check, finite, nonnegative, positive
from .._tools.planes import to_planes
from .._tools.space import Space, ravel
from .._tools.tree import static
from ._base import KeepsSets, Prox, Reduce, Zero, as_one_array, checked, is_scalar
from ._complex import OfModuli, OnModuli
from ._custom import as_prox, as_set
from ._norms import L2

T = TypeVar("T")


def for_each_leaf(function: Callable[..., Array], z: ArrayTree, *others: ArrayTree) -> ArrayTree:
    """Apply to each leaf of z. A plain array among `others` is handed to every leaf."""
    others = tuple(jax.tree.map(lambda _, x=x: x, z) if Space.of(x).is_array else x for x in others)
    return jax.tree.map(function, z, *others)


def _all(check: Callable[[Data, str], Check], tree: ArrayTree, name: str) -> list[Check]:
    return [check(leaf, name) for leaf in jax.tree.leaves(tree)]


class Rule(Prox):
    """By default a rule keeps the separability and the domain of `inner`."""

    inner: Prox

    @property
    def separable(self) -> bool:
        return self.inner.separable

    @property
    def domain(self) -> Prox | None:
        return self.inner.domain

    def pinned(self) -> ArrayTree:
        return self.inner.pinned()

    def checks(self) -> list[Check]:
        return self.inner.checks() + self._own_checks()

    def checks_on(self, z: ArrayTree) -> list[Check]:
        return self.inner.checks_on(z) + self._own_checks()

    def _own_checks(self) -> list[Check]:
        return []

    @property
    def shape(self) -> tuple[int, ...]:
        return self.inner.shape or super().shape

    def _on_complex(self, space: Space, name: str) -> Prox:
        return self._replace(inner=self.inner.real_form(space, name))


class Scale(Rule):
    factor: Data

    def prox(self, z: ArrayTree, step: ArrayTree) -> ArrayTree:
        return self.inner.prox(z, jax.tree.map(lambda t: t * self.factor, step))

    def penalty(self, z: ArrayTree, subgradient: ArrayTree) -> Array:
        inner = jax.tree.map(lambda g: g / self.factor, subgradient)
        return self.factor * self.inner.penalty(z, inner)

    def _own_checks(self) -> list[Check]:
        return [positive(self.factor, "factor")]


class Shift(KeepsSets, Rule):
    offset: ArrayTree

    def prox(self, z: ArrayTree, step: ArrayTree) -> ArrayTree:
        moved = self.inner.prox(for_each_leaf(jnp.subtract, z, self.offset), step)
        return for_each_leaf(jnp.add, moved, self.offset)

    def penalty(self, z: ArrayTree, subgradient: ArrayTree) -> Array:
        return self.inner.penalty(for_each_leaf(jnp.subtract, z, self.offset), subgradient)

    def recession(self, direction: ArrayTree) -> ArrayTree:
        return self.inner.recession(direction)

    def support(self, y: ArrayTree) -> Array:
        bounded = optax.tree.sub(y, self.recession(y))
        return self.inner.support(y) + optax.tree.sum(
            for_each_leaf(jnp.multiply, bounded, self.offset)
        )

    def _own_checks(self) -> list[Check]:
        return _all(finite, self.offset, "offset")

    def _on_complex(self, space: Space, name: str) -> Prox:
        inner = self.inner.real_form(space, name)
        return Shift(inner, to_planes(self.offset, space, f"the offset of {name}"))


class PlusQuadratic(Rule):
    """`inner(x) + weight |x|² / 2 + <linear, x>`."""

    weight: Data
    linear: ArrayTree

    def prox(self, z: ArrayTree, step: ArrayTree) -> ArrayTree:
        damped = jax.tree.map(lambda t: t / (1 + t * self.weight), step)
        moved = for_each_leaf(
            lambda x, t, g: (x - t * g) / (1 + t * self.weight), z, step, self.linear
        )
        return self.inner.prox(moved, damped)

    def penalty(self, z: ArrayTree, subgradient: ArrayTree) -> Array:
        own = for_each_leaf(lambda x, g: x * (self.weight * x / 2 + g), z, self.linear)
        rest = for_each_leaf(lambda x, s, g: s - self.weight * x - g, z, subgradient, self.linear)
        return self.inner.penalty(z, rest) + optax.tree.sum(own)

    def _own_checks(self) -> list[Check]:
        return [nonnegative(self.weight, "weight"), *_all(finite, self.linear, "g")]

    def _on_complex(self, space: Space, name: str) -> Prox:
        inner = self.inner.real_form(space, name)
        gradient = jax.tree.map(lambda g: g.conjugate(), self.linear)  # of Re(sum(g * x))
        return PlusQuadratic(inner, self.weight, to_planes(gradient, space, f"g of {name}"))


class Conjugate(Rule):
    domain = None

    def prox(self, z: ArrayTree, step: ArrayTree) -> ArrayTree:
        dual = self.inner.prox(
            for_each_leaf(jnp.divide, z, step), jax.tree.map(jnp.reciprocal, step)
        )
        return for_each_leaf(lambda x, y, t: x - t * y, z, dual, step)

    def penalty(self, z: ArrayTree, subgradient: ArrayTree) -> Array:
        return optax.tree.vdot(z, subgradient) - self.inner.penalty(subgradient, z)

    def pinned(self) -> ArrayTree:
        return False


class Distance(Rule):
    weight: Data

    separable = False
    domain = Zero()

    def prox(self, z: ArrayTree, step: ArrayTree) -> ArrayTree:
        nearest = ravel(self.inner.prox(z, step))
        return Space.of(z).unravel(nearest + L2(self.weight)._prox(ravel(z) - nearest, step))

    def penalty(self, z: ArrayTree, subgradient: ArrayTree) -> Array:
        return self.weight * norm(ravel(z) - ravel(self.inner.into_domain(z)))

    def pinned(self) -> ArrayTree:
        return False

    def _own_checks(self) -> list[Check]:
        return [nonnegative(self.weight, "weight")]


class AlongAxis(KeepsSets, Rule):
    axis: int = static()

    separable = False
    shape = ()

    def _slices(self, z: ArrayTree) -> Array:
        moved = jnp.moveaxis(as_one_array(z), self.axis, -1)
        return moved.reshape(-1, moved.shape[-1])

    def _map(self, function: Callable[[Array], Array], z: Array) -> Array:
        mapped = jax.vmap(function)(self._slices(z))
        return jnp.moveaxis(mapped.reshape(jnp.moveaxis(z, self.axis, -1).shape), -1, self.axis)

    def _prox(self, z: Array, step: Array) -> Array:
        return self._map(lambda x: self.inner.prox(x, step), z)

    def penalty(self, z: ArrayTree, subgradient: ArrayTree) -> Array:
        return jnp.sum(jax.vmap(self.inner.penalty)(self._slices(z), self._slices(subgradient)))

    def _recession(self, direction: Array) -> Array:
        return self._map(self.inner.recession, direction)

    def _support(self, y: Array) -> Array:
        return jnp.sum(jax.vmap(self.inner.support)(self._slices(y)))

    def pinned(self) -> ArrayTree:
        return False

    def checks_on(self, z: ArrayTree) -> list[Check]:
        return self.inner.checks_on(self._slices(z)[0])

    def _on_complex(self, space: Space, name: str) -> Prox:
        inner = self.inner
        while isinstance(inner, AlongAxis):
            inner = inner.inner
        if isinstance(inner, OfModuli):
            return OnModuli(self, space)
        return Prox._on_complex(self, space, name)


class SeparableSum(Prox):
    """A pytree of entries, for a variable of the same structure."""

    entries: ArrayTree

    shape = ()

    @property
    def _flat(self) -> list[Prox]:
        return jax.tree.leaves(self.entries, is_leaf=callable)

    def _map(self, function: FunctionLike, *trees: ArrayTree) -> ArrayTree:
        return jax.tree.map(function, self.entries, *trees, is_leaf=callable)

    def each(self, function: Callable[..., T], z: ArrayTree) -> list[T]:
        """`function` of each entry and its item of z, as a list."""
        found: list[T] = []
        self._map(lambda entry, x: found.append(function(entry, x)), z)
        return found

    def prox(self, z: ArrayTree, step: ArrayTree) -> ArrayTree:
        if is_scalar(step):
            return self._map(lambda entry, x: entry.prox(x, step), z)
        return self._map(lambda entry, x, t: entry.prox(x, t), z, step)

    def tie(self, values: ArrayTree, reduce: Reduce) -> ArrayTree:
        return self._map(lambda entry, x: entry.tie(x, reduce), values)

    def scaled_prox(self, z: ArrayTree, steps: ArrayTree) -> ArrayTree:
        return self._map(lambda entry, x, t: entry.scaled_prox(x, t), z, steps)

    def penalty(self, z: ArrayTree, subgradient: ArrayTree) -> Array:
        return optax.tree.sum(self._map(lambda entry, x, g: entry.penalty(x, g), z, subgradient))

    @property
    def separable(self) -> bool:
        return all(entry.separable for entry in self._flat)

    @property
    def is_set(self) -> bool:
        return all(entry.is_set for entry in self._flat)

    @property
    def domain(self) -> Prox | None:
        if any(entry.domain is None for entry in self._flat):
            return None
        return SeparableSum(self._map(lambda entry: entry.domain))

    def recession(self, direction: ArrayTree) -> ArrayTree:
        return self._map(lambda entry, d: entry.recession(d), direction)

    def support(self, y: ArrayTree) -> Array:
        return optax.tree.sum(self._map(lambda entry, x: entry.support(x), y))

    def pinned_in(self, z: ArrayTree) -> ArrayTree:
        return self._map(lambda entry, x: entry.pinned_in(x), z)

    def checks(self) -> list[Check]:
        return [check for entry in self._flat for check in entry.checks()]

    def checks_on(self, z: ArrayTree) -> list[Check]:
        return sum(self.each(lambda entry, x: entry.checks_on(x), z), [])

    def real_form(self, space: Space, name: str) -> Prox:
        shapes = space.abstract(np.float32)
        return SeparableSum(self._map(lambda entry, x: entry.real_form(Space.of(x), name), shapes))


def _as_parameter(value: ArrayTree, name: str) -> ArrayTree:
    """An array, or a dict or tuple of them for a variable that is a pytree."""
    if isinstance(value, list) or np.isscalar(value):
        return as_data(value, name, allow_complex=True)
    return jax.tree.map(lambda leaf: as_data(leaf, name, allow_complex=True), value)


def scale(f: FunctionLike, factor: ArrayLike) -> Prox:
    """`factor * f(x)`, for a positive factor.

    Args:
        f: an entry of `madmm_jax.prox`, or a function `(z, step) -> point`.
        factor: a positive scalar.
    """
    return checked(Scale(as_prox(f, "f"), as_scalar(factor, "factor")))


def shift(f: FunctionLike, offset: ArrayTree) -> Prox:
    """`f(x - offset)`. It moves a set's centre to `offset`.

    Args:
        f: an entry of `madmm_jax.prox`, or a function `(z, step) -> point`.
        offset: an array that broadcasts against x, or a pytree like x.
    """
    return checked(Shift(as_prox(f, "f"), _as_parameter(offset, "offset")))


def add_linear(f: FunctionLike, g: ArrayLike) -> Prox:
    """`f(x) + sum(g * x)`.

    Args:
        f: an entry of `madmm_jax.prox`, or a function `(z, step) -> point`.
        g: an array that broadcasts against x, or a pytree like x.
    """
    return checked(PlusQuadratic(as_prox(f, "f"), 0.0, _as_parameter(g, "g")))


def add_quadratic(f: FunctionLike, weight: ArrayLike) -> Prox:
    """`f(x) + weight * |x|² / 2`.

    Args:
        f: an entry of `madmm_jax.prox`, or a function `(z, step) -> point`.
        weight: a scalar, not negative.
    """
    return checked(PlusQuadratic(as_prox(f, "f"), as_scalar(weight, "weight"), 0.0))


def conjugate(f: FunctionLike) -> Prox:
    """The convex conjugate of f; for a set, its support function.

    Args:
        f: an entry of `madmm_jax.prox`, or a function `(z, step) -> point`.
    """
    return Conjugate(as_prox(f, "f"))


def distance(K: FunctionLike, weight: ArrayLike = 1.0) -> Prox:
    """`weight` times the Euclidean distance to the set K.

    Args:
        K: a set of `madmm_jax.prox`, or a projection `(z, step) -> point`.
        weight: a scalar, not negative.
    """
    return checked(Distance(as_set(K), as_scalar(weight, "weight")))


def along_axis(f: FunctionLike, axis: int = -1) -> Prox:
    """The sum of f over all one-dimensional slices along `axis`.

    Args:
        f: an entry of `madmm_jax.prox`, or a function `(z, step) -> point`.
        axis: the axis along which each slice runs.
    """
    return AlongAxis(as_prox(f, "f"), axis)


def separable_sum(entries: ArrayTree) -> Prox:
    """For a variable that is a tuple, list or dict: one entry for each of its items.

    Args:
        entries: entries of `madmm_jax.prox`, in the containers of the variable.
    """
    return SeparableSum(jax.tree.map(lambda f: as_prox(f, "entries"), entries, is_leaf=callable))
