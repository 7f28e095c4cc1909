"""Loops in which, under `vmap` on a CPU, the members that have finished do not wait for the rest.

Those that go on are gathered into groups of one size. No function here may capture a tracer: all
that it reads is in its context.
"""

import functools
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_batching import custom_vmap

from .aliases import Marks
from .arrays import full_precision
from .batch import axes, is_one_group, spread, take, unbatched_on_cpu
from .compile import while_loop
from .platform import by_platform

T = TypeVar("T")
Context = TypeVar("Context")


def _in_turn(flags: Array, update: Callable[[Array, T], T], states: T, most: int) -> T:
    """The flagged members replaced by `update` of their indices and states, so many at a time."""
    indices = jnp.arange(len(flags), dtype=jnp.uint32)
    order, count = jnp.sort(jnp.where(flags, indices, len(flags))), jnp.sum(flags, dtype=jnp.int32)

    def one_group(k: Array, states: T) -> T:
        # The last member fills the last group up, and gets the same result each time.
        places = k if most == 1 else k * most + jnp.arange(most, dtype=k.dtype)
        index = order[jnp.minimum(places, count - 1)]
        new = update(index, jax.tree.map(lambda leaf: leaf[index], states))
        return jax.tree.map(lambda all, some: all.at[index].set(some), states, new)

    return jax.lax.fori_loop(jnp.int32(0), (count + most - 1) // most, one_group, states)


def while_in_groups(
    going: Callable[[Context, T], Array],
    step: Callable[[Context, T], T],
    most: int | Callable[[Context], int],
) -> Callable[[Context, T], T]:
    """A `while_loop`, from a context and the first state.

    Each step is taken by `most` members at once. That may be a function of the context's marks.
    """
    step = full_precision(jax.jit(step))  # the batching rule runs later, outside the caller's

    def alone(context: Context, state: T) -> T:
        partial = functools.partial
        return while_loop(partial(going, context), partial(step, context), state)

    wrapped = custom_vmap(alone)

    @wrapped.def_vmap
    def rule(size: int, batched: Marks, context: Context, state: T) -> tuple[T, Marks]:
        marks, states = batched[0], spread(state, batched[1], size)
        width = most if isinstance(most, int) else most(marks)
        together, stepped = (jax.vmap(f, (axes(marks), 0)) for f in (alone, step))
        asked = jax.vmap(going, (axes(marks), 0))

        def gathered(both: tuple[Context, T]) -> T:
            context, states = both

            def update(index: Array, some: T) -> T:
                return (step if width == 1 else stepped)(take(context, marks, index), some)

            return jax.lax.while_loop(
                lambda states: jnp.any(asked(context, states)),
                lambda states: _in_turn(asked(context, states), update, states, width),
                states,
            )

        if is_one_group(size, width):
            last = together(context, states)
        else:  # a further `vmap` around this one runs a batch for each of its own members
            elsewhere = lambda both: together(*both)  # noqa: E731
            last = by_platform(unbatched_on_cpu(gathered), elsewhere, (context, states))
        return last, jax.tree.map(lambda _: True, last)

    return wrapped


def only_in_groups(
    condition: Array, function: Callable[[Context], T], context: Context, otherwise: T, most: int
) -> T:
    """`function(context)` if `condition`, for `most` members at once."""

    def once(context: Context, _: tuple[Array, T]) -> tuple[Array, T]:
        return jnp.array(False), function(context)

    loop = while_in_groups(lambda _, state: state[0], once, most)
    return loop(context, (condition, otherwise))[1]
