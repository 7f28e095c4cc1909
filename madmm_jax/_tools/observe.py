"""Look at values, tangents and cotangents as they pass, wherever they are concrete.

It is the identity, and compiles to nothing.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

import jax
from jax import Array
from jax.extend import core

from .jax_internals import ZeroTangent, define, is_linear_input

T = TypeVar("T")
Look = Callable[[Sequence[Array]], None]


class Observers(NamedTuple):
    """Each is called with a list of arrays. Under `vmap` they hold the whole batch."""

    values: Look | None = None
    tangents: Look | None = None
    cotangents: Look | None = None


def observe(tree: T, observers: Observers, chosen: Callable[[object], bool]) -> T:
    """`tree`, with the leaves that are `chosen` under observation."""
    leaves, structure = jax.tree.flatten(tree)
    return jax.tree.unflatten(structure, _bind(leaves, observers, chosen))


_observe = core.Primitive("observe")


def _bind(
    leaves: Sequence[Array], observers: Observers, chosen: Callable[[object], bool]
) -> list[Array]:
    places = [i for i, leaf in enumerate(leaves) if chosen(leaf)]
    passed = _observe.bind(*(leaves[i] for i in places), observers=observers) if places else []
    by_place = dict(zip(places, passed, strict=True))
    return [by_place.get(i, leaf) for i, leaf in enumerate(leaves)]


def _evaluate(*arrays: Array, observers: Observers) -> Sequence[Array]:
    if observers.values is not None:
        observers.values(arrays)
    return arrays


def _is_nonzero(tangent: object) -> bool:
    return type(tangent) is not ZeroTangent


def _differentiate(
    primals: Sequence[Array], tangents: Sequence[Array], *, observers: Observers
) -> tuple[Sequence[Array], Sequence[Array]]:
    linear = Observers(values=observers.tangents, cotangents=observers.cotangents)
    return _observe.bind(*primals, observers=observers), _bind(tangents, linear, _is_nonzero)


def _transpose(
    cotangents: Sequence[Array], *args: Array, observers: Observers
) -> list[Array | None]:
    passed = _bind(cotangents, Observers(values=observers.cotangents), _is_nonzero)
    return [x if is_linear_input(arg) else None for x, arg in zip(passed, args, strict=True)]


def _batch(
    arrays: Sequence[Array], axes: Sequence[int | None], *, observers: Observers
) -> tuple[Sequence[Array], Sequence[int | None]]:
    return _observe.bind(*arrays, observers=observers), axes


define(
    _observe,
    run=_evaluate,
    shapes_and_effects=lambda *avals, observers: (avals, frozenset()),
    batch=_batch,
    jvp=_differentiate,
    transpose=_transpose,
    lowerings={None: lambda context, *arrays, observers: arrays},
)
