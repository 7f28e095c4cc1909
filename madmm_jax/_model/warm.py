"""A warm start that is given as plain arrays."""

from typing import NamedTuple

import jax
import numpy as np
from chex import ArrayTree

from .._tools.planes import flat_planes
from .._tools.space import Space
from .describe import as_variable
from .model import Model


class Guess(NamedTuple):
    """Real arrays in the order of the flat vectors. v and `x` are None if they were not given."""

    w: tuple[ArrayTree, ArrayTree]
    x: ArrayTree


class Given(NamedTuple):
    """What the user gave, each in its own shape. None stands for what was left out."""

    u: ArrayTree
    v: ArrayTree | None = None
    multiplier: ArrayTree | None = None


def from_arrays(init: ArrayTree, model: Model) -> Guess:
    """`init` is u, or a tuple: `(u, multiplier)` with one block, and `(u, v, multiplier)` with two.

    The multiplier may be left out, and v may be None.
    """
    layout = model.layout
    given = _by_name(init, model)
    spaces = layout.u, layout.v, layout.x
    u, v, x = (
        None if value is None else checked(value, space, f"{name} in init")
        for value, space, name in zip(given, spaces, Given._fields, strict=True)
    )
    return Guess((u, v), x)


def _by_name(init: ArrayTree, model: Model) -> Given:
    has_v = model.layout.v is not None
    if isinstance(init, Given):
        return init
    if not isinstance(init, tuple | list) or fits(init, model.layout.u):
        return Given(init)
    if init and init[0] is not None and len(init) in (2, 3):
        if len(init) == 2 and not has_v:
            return Given(init[0], multiplier=init[1])
        if has_v or init[1] is None:
            return Given(*init)
    form = "(u, v, multiplier)" if has_v else "(u, multiplier)"
    raise TypeError(
        f"init must be an earlier solution, a point u of shape {model.layout.u}, or a tuple {form}"
    )


def fits(value: ArrayTree, space: Space) -> bool:
    """Whether the value has the space's containers and shapes."""
    if isinstance(value, list) and space.is_array:
        return all(np.isscalar(leaf) for leaf in jax.tree.leaves(value))
    return Space.of(value).as_real == space.as_real


def checked(value: ArrayTree, space: Space | None, name: str) -> ArrayTree:
    """The value as real arrays in the order of the space's flat vector."""
    assert space is not None
    if not jax.tree.leaves(value) and space.size:
        raise TypeError(f"{name} must be an array of shape {space}, not {value!r}")
    leaves = jax.tree.leaves(as_variable(value, name))
    if tuple(map(np.shape, leaves)) != space.shapes:
        raise ValueError(f"{name} has shape {Space.of(as_variable(value, name))}, not {space}")
    return flat_planes(space.structure.unflatten(leaves), space, name)
