"""Immutable records that are pytrees, and small helpers for pytrees."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, Self, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np
from chex import ArrayTree
from jax import Array
from jax.typing import ArrayLike

from .aliases import FunctionLike

T = TypeVar("T")
Node = TypeVar("Node")


def static(**options: Any) -> Any:
    """Mark a field as structure, not data: changing it recompiles."""
    return dataclasses.field(metadata={"static": True}, **options)


@dataclass_transform(frozen_default=True, field_specifiers=(static, dataclasses.field))
class Tree:
    """Subclasses become frozen dataclasses and pytrees."""

    def __init_subclass__(cls) -> None:
        own_repr = cls.__repr__ is not object.__repr__
        dataclasses.dataclass(frozen=True, eq=False, repr=not own_repr)(cls)
        jax.tree_util.register_dataclass(cls)

    def __repr__(self) -> str:
        fields = dataclasses.fields(self)  # type: ignore[arg-type]
        shown = ", ".join(f"{field.name}={getattr(self, field.name)!r}" for field in fields)
        return f"{type(self).__name__}({shown})"

    def _replace(self, **changes: object) -> Self:
        """As `dataclasses.replace`, which takes several times as long."""
        assert changes.keys() <= self.__dataclass_fields__.keys()  # type: ignore[attr-defined]
        changed = object.__new__(type(self))
        vars(changed).update(vars(self), **changes)
        return changed


def select(condition: ArrayLike, if_true: T, if_false: T) -> T:
    """`jnp.where` with one scalar condition, over whole pytrees."""
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), if_true, if_false)


def bundle(values: Sequence[ArrayTree]) -> ArrayTree:
    """A tuple; but one value stays bare, which shows its structure to the solver."""
    return values[0] if len(values) == 1 else tuple(values)


def is_traced(*trees: ArrayTree) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def is_float(leaf: object) -> bool:
    if isinstance(leaf, float):
        return True
    dtype = getattr(leaf, "dtype", np.dtype(bool))
    return getattr(dtype, "kind", "") == "f" or jnp.issubdtype(dtype, jnp.floating)


def is_inexact(leaf: object) -> bool:
    """Whether it is real or complex, and so may have a derivative."""
    return is_float(leaf) or getattr(getattr(leaf, "dtype", None), "kind", "") == "c"


def as_pytree(function: FunctionLike) -> FunctionLike:
    """Make a plain function a pytree with no leaves, so that it passes through `jit`."""
    return jax.tree_util.Partial(function) if jax.tree_util.all_leaves([function]) else function


def all_finite(*trees: ArrayTree) -> Array:
    leaves = [leaf for leaf in jax.tree.leaves(trees) if is_float(leaf)]
    # x - x is NaN exactly where x is not finite, and a sum is the cheapest reduction.
    return jnp.isfinite(sum((jnp.sum(leaf - leaf) for leaf in leaves), 0.0))


def is_a(*kinds: type) -> Callable[[object], bool]:
    """A test of a node's class, for `is_leaf`."""
    return lambda node: isinstance(node, kinds)


def nodes_of(tree: object, *kinds: type[T]) -> list[T]:
    """The outermost nodes of these classes."""
    return list(filter(is_a(*kinds), jax.tree.leaves(tree, is_leaf=is_a(*kinds))))


def map_nodes(function: Callable[[Node], object], tree: T, kind: type[Node]) -> T:
    """The tree with each outermost node of this class replaced."""
    return jax.tree.map(lambda x: function(x) if is_a(kind)(x) else x, tree, is_leaf=is_a(kind))
