"""Control over what `vmap` does to a function."""

import operator
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from chex import ArrayTree
from jax import Array
from jax.custom_batching import custom_vmap

from .aliases import Marks
from .platform import by_platform
from .tree import select

T = TypeVar("T")


def take(tree: T, batched: T, index: Array) -> T:
    """The members `index` of a pytree of which only the leaves marked in `batched` are a batch."""
    return jax.tree.map(lambda leaf, has: leaf[index] if has else leaf, tree, batched)


def axes(batched: T) -> T:
    """Marks of batched leaves, as `in_axes`."""
    return jax.tree.map(lambda has: 0 if has else None, batched)


def spread(tree: T, batched: T, size: int) -> T:
    """With a batch in every leaf."""
    if jax.export.is_symbolic_dim(size):
        raise ValueError(
            "a solve under vmap needs a batch size that is a number, since its members are "
            'grouped. Export each size, or use jax.lax.map with precision="native" or in float64.'
        )

    def of_leaf(leaf: Array, has_members: bool) -> Array:
        return leaf if has_members else jnp.broadcast_to(leaf, (size, *jnp.shape(leaf)))

    return jax.tree.map(of_leaf, tree, batched)


def map_in_groups(function: Callable[[Array], T], size: int, most: int) -> T:
    """`function` of the indices of a batch, at most so many at a time.

    Groups are equal in size, so that they share one compilation; the last member fills up.
    """
    count = -(-size // most)
    width = -(-size // count)
    index = jnp.minimum(jnp.arange(count * width), size - 1).reshape(count, width)
    results = jax.lax.map(function, index)
    return jax.tree.map(lambda leaf: leaf.reshape(count * width, *leaf.shape[2:])[:size], results)


def is_one_group(size: int, most: int) -> bool:
    """Two groups would save less time than their gathers take to compile."""
    return most > 1 and size <= 2 * most


def _split_on_cpu(
    function: Callable[..., T], most: int, choose: Callable[..., T]
) -> Callable[..., T]:
    wrapped = custom_vmap(function)

    @wrapped.def_vmap
    def rule(size: int, batched: Marks, *args: ArrayTree) -> tuple[T, Marks]:
        marks = tuple(batched)
        together = jax.vmap(function, in_axes=axes(marks))

        def in_groups(*args: ArrayTree) -> T:
            if most == 1:
                return jax.lax.map(lambda i: wrapped(*take(args, marks, i)), jnp.arange(size))
            return map_in_groups(lambda index: together(*take(args, marks, index)), size, most)

        if is_one_group(size, most) or not any(jax.tree.leaves(marks[0])):
            out = together(*args)
        else:
            out = choose(in_groups, together, *args)
        return out, jax.tree.map(lambda _: True, out)

    return wrapped


def unbatched_on_cpu(function: Callable[..., T]) -> Callable[..., T]:
    """Under `vmap` on a CPU, loop over a batch of first arguments. A shared one is left alone."""

    def choose(on_cpu: Callable[..., T], elsewhere: Callable[..., T], *args: ArrayTree) -> T:
        return jax.lax.platform_dependent(*args, cpu=on_cpu, default=elsewhere)

    return _split_on_cpu(function, 1, choose)


def grouped_on_cpu(function: Callable[..., T], most: int) -> Callable[..., T]:
    """Likewise, so many at a time, for a function that is too long to trace for each platform.

    A group fits the cache, and its loops wait only for its own slowest member.
    """
    return jax.jit(_split_on_cpu(function, most, by_platform))


@custom_vmap
def with_members_of(model: ArrayTree, tree: T) -> T:
    """`tree`; but under `vmap`, with a batch in every leaf if there is one in any argument.

    As a loop's first state, it spares JAX batching the body again for each leaf that joins in.
    """
    return tree


@with_members_of.def_vmap
def _all_batched(size: int, batched: Marks, model: ArrayTree, tree: T) -> tuple[T, Marks]:
    marks = jax.tree.map(lambda _: True, tree)
    return with_members_of(model, spread(tree, batched[1], size)), marks


def _over_members(reduce: Callable[..., Array]) -> Callable[[Array], Array]:
    """The identity, but under `vmap` a reduction over the batch, so that the result is shared."""
    shared = custom_vmap(lambda value: value)
    shared.def_vmap(lambda size, batched, values: (shared(reduce(values, axis=0)), False))
    return shared


in_every_member = _over_members(jnp.all)
in_any_member = _over_members(jnp.any)
least_of_members = _over_members(jnp.min)


@custom_vmap
def unless_needed(mask: Array, needed: Array) -> Array:
    """`mask & ~needed`. Under `vmap` a shared mask stays shared: it yields to any member's need."""
    return mask & ~needed


@unless_needed.def_vmap
def _unless_needed_by_members(
    size: int, batched: list[bool], mask: Array, needed: Array
) -> tuple[Array, bool]:
    if not batched[0]:
        return unless_needed(mask, jnp.any(needed, axis=0)), False
    return jax.vmap(lambda mask, needed: mask & ~needed, axes(tuple(batched)))(mask, needed), True


@custom_vmap
def _where_needed(needed: Array, new: T, old: T) -> T:
    """`new`; but under `vmap`, only in the members that needed it."""
    return new


@_where_needed.def_vmap
def _by_member(size: int, batched: Marks, needed: Array, new: T, old: T) -> tuple[T, Marks]:
    if batched[0]:
        chosen = jax.vmap(select, axes(tuple(batched)))(needed, new, old)
        return chosen, jax.tree.map(lambda _: True, chosen)
    # An outer batch may still need both, with the same axes.
    marks = jax.tree.map(operator.or_, batched[1], batched[2])
    ready = (jax.tree.map(operator.eq, own, marks) for own in batched[1:])
    new, old = (spread(tree, has, size) for tree, has in zip((new, old), ready, strict=True))
    return _where_needed(needed, new, old), marks


def only_if(condition: Array, function: Callable[[T], T], value: T) -> T:
    """`function(value)` if `condition`, else `value`.

    Under `vmap` a plain `cond` always runs both branches. This runs only if some member needs it.
    """
    needed = lambda: _where_needed(condition, function(value), value)  # noqa: E731
    return jax.lax.cond(in_any_member(condition), needed, lambda: value)
