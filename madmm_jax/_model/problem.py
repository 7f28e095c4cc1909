"""The problem as users write it."""

import dataclasses
from typing import Any

import jax
import numpy as np
from chex import ArrayTree

from .._tools.aliases import FunctionLike, MatrixLike
from .._tools.arrays import as_data
from .._tools.tree import as_pytree
from ..operators._convert import describe, is_sparse_matrix


@dataclasses.dataclass(frozen=True, eq=False)
class Problem:
    """minimize p(u) + q(v) + phi(u, v) subject to A u + B v = c.

    Every field is optional. With no `q`, `B` or `v0` there is one block, and `phi` takes u alone.
    For a block of several parts, `p`, `A` and `u0` (or `q`, `B` and `v0`) are tuples of one length.
    A problem is a pytree; `dataclasses.replace` makes a changed copy.

    Attributes:
        phi: a smooth convex JAX function, or a term of `madmm_jax.smooth`.
        p: an entry of `madmm_jax.prox`, or a function `(z, step) -> point`.
        q: the same for v.
        A: a dense or sparse matrix, a scalar (a multiple of the identity), a linear function, or
            an entry of `madmm_jax.operators`.
        B: the same for v.
        c: the right-hand side; zero by default.
        u0: the start, an array or a pytree. It gives the shape where no matrix does.
        v0: the same for v.
        samples: where to measure the Hessian of a plain function `phi`: a list of points u, or of
            pairs (u, v). By default, points near the start.
    """

    phi: FunctionLike | None = None
    p: FunctionLike | tuple[FunctionLike | None, ...] | None = None
    q: FunctionLike | tuple[FunctionLike | None, ...] | None = None
    A: MatrixLike = None
    B: MatrixLike = None
    c: ArrayTree | None = None
    u0: ArrayTree | None = None
    v0: ArrayTree | None = None
    samples: ArrayTree | None = None

    def __post_init__(self) -> None:
        for name in _FIELDS[:-1]:
            object.__setattr__(self, name, _as_node(getattr(self, name), name))


def _as_node(value: Any, name: str) -> Any:
    """Make a field fit to pass through `jit`. It may be a batch, so its shape is checked later."""
    if name in ("p", "q", "A", "B") and isinstance(value, tuple):
        return tuple(_as_node(part, name) for part in value)
    if is_sparse_matrix(value) and name in ("A", "B") and jax.tree_util.all_leaves([value]):
        return describe(value, name)
    if isinstance(value, list) and all(map(np.isscalar, jax.tree.leaves(value))):
        return as_data(value, name, allow_complex=True)
    return as_pytree(value) if callable(value) else value


def _unflatten(_: None, values: ArrayTree) -> Problem:
    problem = object.__new__(Problem)
    problem.__dict__.update(zip(_FIELDS, values, strict=True))
    return problem


_FIELDS = tuple(field.name for field in dataclasses.fields(Problem))
jax.tree_util.register_pytree_with_keys(
    Problem,
    lambda problem: ([(jax.tree_util.GetAttrKey(f), getattr(problem, f)) for f in _FIELDS], None),
    _unflatten,
)
