"""Control over what `vmap` does to a function."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_batching import custom_vmap


def on_cpu() -> bool:
    return jax.default_backend() == "cpu"


def take(tree: Any, batched: Any, index: Any) -> Any:
    """The members `index` of a pytree of which only the leaves marked in `batched` are a batch."""
    return jax.tree.map(lambda leaf, has: leaf[index] if has else leaf, tree, batched)


def axes(batched: Any) -> Any:
    """Marks of batched leaves, as `in_axes`."""
    return jax.tree.map(lambda has: 0 if has else None, batched)


def map_members(function: Callable[..., Any], size: int, batched: Any, args: Any) -> Any:
    """Apply `function` to each member: one after another on a CPU, elsewhere all at once."""
    if not on_cpu():
        return jax.vmap(function, in_axes=axes(tuple(batched)))(*args)
    return jax.lax.map(lambda i: function(*take(args, tuple(batched), i)), jnp.arange(size))


def unbatched_on_cpu(function: Callable[..., Any]) -> Callable[..., Any]:
    """Under `vmap`, loop over a batch of first arguments; a shared first argument is left alone.

    jaxlib 0.10 deadlocks when two batched LAPACK calls run at once on few cores.
    """
    wrapped = custom_vmap(function)

    @wrapped.def_vmap
    def rule(size: int, batched: Any, *args: Any) -> Any:
        if any(jax.tree.leaves(batched[0])) and on_cpu():
            out = map_members(wrapped, size, batched, args)
        else:
            out = jax.vmap(function, in_axes=axes(tuple(batched)))(*args)
        return out, jax.tree.map(lambda _: True, out)

    return wrapped


@custom_vmap
def in_every_member(mask: Array) -> Array:
    """`mask`, but under `vmap` what holds in all members, so that the result is shared."""
    return mask


@in_every_member.def_vmap
def _reduce_over_members(size: int, batched: Any, mask: Array) -> tuple[Array, bool]:
    return in_every_member(jnp.all(mask, axis=0)), False


def only_if(condition: Array, function: Callable[[Any], Any], value: Any) -> Any:
    """`function(value)` if `condition`, else `value`.

    Under `vmap` a `cond` always runs both branches; this loop runs only if some member needs it.
    """
    once = lambda state: (jnp.array(False), function(state[1]))  # noqa: E731
    return jax.lax.while_loop(lambda state: state[0], once, (condition, value))[1]
