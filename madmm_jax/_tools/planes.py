"""Between complex arrays and their planes: real arrays whose first axis has the two parts."""

import jax
import numpy as np
from chex import ArrayTree

from .arrays import array_module
from .kept import kept_jit
from .space import Space, holds_complex, is_complex
from .vectors import spans


def to_planes(value: ArrayTree, space: Space, name: str) -> ArrayTree:
    """Data for a variable of this space, shaped as `space.planar`. NumPy data stay on the host.

    The data are a pytree like the variable, an array that broadcasts, or all entries in one array.
    """
    leaves = []
    for i, (leaf, shape) in enumerate(zip(_per_leaf(value, space), space.shapes, strict=True)):
        xp = array_module(leaf)
        try:
            leaf = xp.broadcast_to(leaf, shape)
        except ValueError:
            raise ValueError(f"{name} has shape {np.shape(leaf)}, not {shape}") from None
        if i in space.complex_leaves:
            leaf = xp.stack([leaf.real, leaf.imag])
        elif is_complex(leaf):
            raise TypeError(complex_on_real(name))
        leaves.append(leaf)
    return space.structure.unflatten(leaves)


def flat_planes(value: ArrayTree, space: Space, name: str) -> ArrayTree:
    """The same as one flat vector. Real data for a real variable are left as they are."""
    if not space.is_complex and not holds_complex(value):
        return value
    leaves = jax.tree.leaves(to_planes(value, space, name))
    return _joined(leaves) if array_module(*leaves) is np else kept_jit(_joined)(leaves)


def _joined(leaves: list[ArrayTree]) -> ArrayTree:
    return array_module(*leaves).concatenate([leaf.ravel() for leaf in leaves])


def _per_leaf(value: ArrayTree, space: Space) -> list[ArrayTree]:
    if not Space.of(value).is_array:
        return space.structure.flatten_up_to(value)
    if np.size(value) != space.entries or not np.ndim(value):
        return [value] * len(space.shapes)
    at = spans(int(np.prod(shape)) for shape in space.shapes)
    pairs = zip(at, space.shapes, strict=True)
    return [value.reshape(-1)[span.start : span.stop].reshape(shape) for span, shape in pairs]


def from_planes(planes: ArrayTree, space: Space) -> ArrayTree:
    leaves = space.structure.flatten_up_to(planes)
    for i in space.complex_leaves:
        leaves[i] = jax.lax.complex(*leaves[i])
    return space.structure.unflatten(leaves)


def complex_on_real(name: str) -> str:
    return (
        f"{name} must hold real numbers, since what it acts on is real. For a complex variable, "
        "give a complex start, such as np.zeros(n, complex)"
    )
