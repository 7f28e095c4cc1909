"""What every entry of the catalogue offers."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from chex import ArrayTree
from jax import Array

from .._tools.aliases import Data
from .._tools.arrays import as_data, common_dtype, epsilon, full_precision
from .._tools.faults import Check, nonnegative, raise_visible
from .._tools.planes import complex_on_real, from_planes, to_planes
from .._tools.reductions import inf_norm
from .._tools.space import Space, holds_complex, is_complex, ravel
from .._tools.tree import Tree, is_a
from .._tracing.closure import in_precision

Reduce = Callable[[Array], Array]


class Prox(Tree):
    """A closed convex function f, known by its proximal map.

    Users call it and `value`. The other methods serve the solver, and take the variable in its
    own shape.
    """

    @full_precision
    def __call__(self, z: ArrayTree, step: ArrayTree = 1.0) -> ArrayTree:
        """`argmin f(x) + |x - z|² / (2 step)`. A separable f takes one step for each entry."""
        if holds_complex(self, z):
            real, planes, space = self._on_planes(z)
            return from_planes(real(planes, step), space)
        entry, z = self._in_precision_of(z)
        dtype = jax.tree.leaves(z)[0].dtype
        return entry.prox(z, jax.tree.map(lambda t: jnp.asarray(t, dtype), step))

    @full_precision
    def value(self, z: ArrayTree) -> Array:
        """f(z): infinite outside the domain, by more than rounding."""
        if holds_complex(self, z):
            real, planes, _ = self._on_planes(z)
            return real.value(planes)
        entry, z = self._in_precision_of(z)
        flat = ravel(z)
        eps = epsilon(flat.dtype)
        outside = inf_norm(flat - ravel(entry.into_domain(z))) > 300 * eps * (1 + inf_norm(flat))
        outside &= not isinstance(entry.domain, Zero)  # a large decomposition rounds by more
        step = jnp.asarray(eps**0.5, flat.dtype)
        subgradient = jax.tree.map(lambda a, b: (a - b) / step, z, entry.prox(z, step))
        return jnp.where(outside, jnp.inf, entry.penalty(z, subgradient))

    def _in_precision_of(self, z: ArrayTree) -> tuple["Prox", ArrayTree]:
        z = as_data(z, "z") if _is_list_of_numbers(z) else z
        dtype = common_dtype(z)
        return in_precision(self, dtype), jax.tree.map(lambda a: jnp.asarray(a, dtype), z)

    def _on_planes(self, z: ArrayTree) -> tuple["Prox", ArrayTree, Space]:
        z = jnp.asarray(z) if _is_list_of_numbers(z) else z
        space = Space.of(z) if holds_complex(z) else Space.of(z).as_complex
        return self.real_form(space, "the entry"), to_planes(z, space, "z"), space

    def real_form(self, space: Space, name: str) -> "Prox":
        """The entry for `space.planar` that means what this one means on `space`."""
        if space.is_complex:
            return self._on_complex(space, name)
        if any(map(is_complex, jax.tree.leaves(self, is_leaf=is_a(Opaque)))):
            raise TypeError(complex_on_real(name))
        return self

    def _on_complex(self, space: Space, name: str) -> "Prox":
        raise TypeError(
            f"{name}: {type(self).__name__} is not defined for complex numbers. "
            "Apply it to a real map of the variable, such as jnp.real."
        )

    def prox(self, z: ArrayTree, step: ArrayTree) -> ArrayTree:
        """Entries that know only arrays see any other pytree as one vector."""
        space = Space.of(z)
        if space.is_array:
            return self._prox(z, step)
        return space.unravel(self._prox(ravel(z), step if is_scalar(step) else ravel(step)))

    def _prox(self, z: Array, step: Array) -> Array:
        raise NotImplementedError

    def tie(self, values: ArrayTree, reduce: Reduce) -> ArrayTree:
        """Positive values, one for each entry, made into a pattern that `scaled_prox` takes.

        Entries that must share a step get the `reduce` of their values: the mean, or the maximum
        for a result above `values`. Products and powers of tied values are tied.
        """
        if self.separable:
            return values
        common = reduce(ravel(values))
        return jax.tree.map(lambda leaf: jnp.full_like(leaf, common), values)

    def scaled_prox(self, z: ArrayTree, steps: ArrayTree) -> ArrayTree:
        """`argmin f(x) + sum((x - z)² / (2 steps))`, for steps that `tie` leaves as they are."""
        return self.prox(z, steps if self.separable else ravel(steps)[0])

    def penalty(self, z: ArrayTree, subgradient: ArrayTree) -> Array:
        """f(z) for z in the domain, given a subgradient there."""
        return self._penalty(as_one_array(z))

    def _penalty(self, z: Array) -> Array:
        raise NotImplementedError

    def into_domain(self, z: ArrayTree) -> ArrayTree:
        dtype = jax.tree.leaves(z)[0].dtype
        return self.prox(z, jnp.asarray(epsilon(dtype) ** 2, dtype))

    @property
    def separable(self) -> bool:
        """Whether f is a sum of functions of one entry each."""
        return False

    @property
    def is_set(self) -> bool:
        """Whether f is zero on its domain."""
        return False

    @property
    def domain(self) -> "Prox | None":
        """The closure of the domain, as a set with `recession` and `support`; None if unknown."""
        return Zero()

    def recession(self, direction: ArrayTree) -> ArrayTree:
        """For a set: the projection onto the directions in which it is unbounded."""
        return Space.of(direction).unravel(self._recession(as_one_array(direction)).ravel())

    def _recession(self, direction: Array) -> Array:
        return jnp.zeros_like(direction)

    def support(self, y: ArrayTree) -> Array:
        """For a set: its support function at `y - recession(y)`, where it is finite."""
        return self._support(as_one_array(y))

    def _support(self, y: Array) -> Array:
        raise NotImplementedError

    def pinned(self) -> ArrayTree:
        """Which entries the domain fixes to one value, where that is cheap to tell."""
        return False

    def pinned_in(self, z: ArrayTree) -> ArrayTree:
        """`pinned`, in the shape of the variable z."""
        flat = as_one_array(z)
        return Space.of(z).unravel(jnp.broadcast_to(self.pinned(), flat.shape).ravel())

    def checks(self) -> list[Check]:
        return []

    def checks_on(self, z: ArrayTree) -> list[Check]:
        """The checks, with those that need the variable's shape."""
        return self.checks()

    @property
    def shape(self) -> tuple[int, ...]:
        """The variable's shape as far as the parameters reveal it; () if they do not."""
        shapes = [np.shape(leaf) for leaf in jax.tree.leaves(self)] if self.separable else []
        return max(shapes, key=len, default=())


class Opaque(Prox):
    """An entry whose leaves are not parameters, but what a user's function captured."""


class KeepsSets(Prox):
    """An entry made from `inner`, which is a set if that is."""

    inner: Prox

    @property
    def is_set(self) -> bool:
        return self.inner.is_set

    @property
    def domain(self) -> Prox | None:
        domain = self.inner.domain
        return domain if domain is None or isinstance(domain, Zero) else self._replace(inner=domain)


class Penalty(Prox):
    """A function with a weight that must not be negative."""

    weight: Data

    def checks(self) -> list[Check]:
        return [nonnegative(self.weight, "weight")]


class Set(Prox):
    """The indicator of a closed convex set. Its proximal map is the projection."""

    is_set = True

    def _project(self, z: Array) -> Array:
        raise NotImplementedError

    def _prox(self, z: Array, step: Array) -> Array:
        return self._project(z)

    def _penalty(self, z: Array) -> Array:
        return jnp.zeros((), z.dtype)

    @property
    def domain(self) -> Prox | None:
        return self


class Ball(Set):
    radius: Data

    def checks(self) -> list[Check]:
        return [nonnegative(self.radius, "radius")]


class Cone(Set):
    def _recession(self, direction: Array) -> Array:
        return self._project(direction)

    def _support(self, y: Array) -> Array:
        return jnp.zeros((), y.dtype)


class Zero(Cone):
    separable = True

    def _project(self, z: Array) -> Array:
        return z

    def _on_complex(self, space: Space, name: str) -> Prox:
        return self


def zero() -> Prox:
    """The zero function: no penalty and no constraint."""
    return Zero()


P = TypeVar("P", bound=Prox)


def checked(entry: P) -> P:
    raise_visible(entry.checks())
    return entry


def _is_list_of_numbers(z: ArrayTree) -> bool:
    return isinstance(z, list) and np.isscalar(jax.tree.leaves(z)[0])


def is_scalar(step: ArrayTree) -> bool:
    return Space.of(step) == Space.array()


def as_one_array(z: ArrayTree) -> Array:
    return z if Space.of(z).is_array else ravel(z)


def fit(parameter: Data, z: Array) -> Array:
    """A parameter broadcast to the variable's shape."""
    return jnp.broadcast_to(parameter, z.shape)
