"""Sets of the catalogue as cones: each is the points at which an affine map lies in a cone."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from chex import ArrayTree
from jax import Array

from ..._model.model import Block, Model
from ..._tools.space import ravel
from ..._tools.tree import nodes_of
from ..._tools.vectors import join, split
from ...prox._base import Prox, Zero, as_one_array, fit
from ...prox._cone_product import ConeProduct, Orthant, PsdCones, SecondOrderCones, ZeroCone
from ...prox._norms import L2Ball, SecondOrderCone
from ...prox._polyhedra import Box, Halfspace, Hyperplane, Simplex
from ...prox._rules import AlongAxis, SeparableSum, Shift
from ...prox._spectral import Semidefinite
from ...prox._triples import TripleCone


class _Membership(NamedTuple):
    group: Prox | None
    """None for a function that is no such set."""
    slack: Array


def _box(box: Box, z: Array) -> list[_Membership]:
    """Which bounds are there is data. An absent one becomes `1 >= 0`, or `0 = 0`."""
    lower, upper = fit(box.lower, z), fit(box.upper, z)
    equal = lower == upper
    above = jnp.where(jnp.isfinite(lower) & ~equal, z - lower, 1)
    below = jnp.where(jnp.isfinite(upper) & ~equal, upper - z, 1)
    pinned = jnp.where(equal, z - lower, 0)
    return [_Membership(Orthant(), ravel((above, below))), _Membership(ZeroCone(), pinned.ravel())]


def _semidefinite(z: Array) -> list[_Membership]:
    packed = PsdCones(len(z))
    twist = (z - z.T)[np.triu_indices(len(z), 1)]
    return [_Membership(packed, packed.pack((z + z.T)[None] / 2)), _Membership(ZeroCone(), twist)]


def _second_order(cones: Array) -> list[_Membership]:
    return [_Membership(SecondOrderCones(None, len(cones), cones.size), cones.ravel())]


def _memberships(entry: Prox, variable: ArrayTree) -> list[_Membership]:
    if isinstance(entry, SeparableSum):
        return sum(entry.each(_memberships, variable), [])
    z = as_one_array(variable)
    match entry:
        case Zero():
            return []
        case Box():
            return _box(entry, z)
        case Simplex():
            excess = jnp.sum(z) - entry.total
            return [_Membership(Orthant(), z.ravel()), _Membership(ZeroCone(), excess[None])]
        case Hyperplane():
            room = entry.offset - jnp.sum(entry.normal * z)
            cone = Orthant() if isinstance(entry, Halfspace) else ZeroCone()
            return [_Membership(cone, room[None])]
        case L2Ball():
            return _second_order(ravel((jnp.asarray(entry.radius, z.dtype), z))[None])
        case SecondOrderCone():
            return _second_order(z.reshape(1, -1))
        case AlongAxis(inner=SecondOrderCone()):
            return _second_order(entry._slices(z))
        case Semidefinite():
            return _semidefinite(z)
        case TripleCone():
            return [_Membership(entry, z.ravel())]
        case AlongAxis(inner=TripleCone()) if not any(map(np.ndim, jax.tree.leaves(entry.inner))):
            return [_Membership(entry.inner, entry._slices(z).ravel())]
        case Shift() if z is variable:
            return _memberships(entry.inner, z - entry.offset)
    return [_Membership(None, z.ravel())]


def _of_block(block: Block, values: Array) -> list[_Membership]:
    return sum(block.map(_memberships, values), [])


def holds_curved_cone(model: Model) -> bool:
    functions = [part.function for part in model.w.parts]
    return bool(nodes_of(functions, SecondOrderCone, Semidefinite, TripleCone))


def lift(model: Model, image: Array) -> tuple[ConeProduct, Array] | None:
    """The cone, and the slack that lies in it if `image` lies in the domain of `Composite`'s g."""
    rows, copies = split(image, model.rows)
    if model.slack is None:
        found = [_Membership(ZeroCone(), model.c - rows)]
    else:
        found = _of_block(model.v, (model.c - rows) / model.slack)
    if len(copies):
        found += _of_block(model.kept, copies)

    # All equalities make one group, as do all inequalities.
    gathered = [membership for membership in found if membership.group is None]
    for kind in (ZeroCone, Orthant):
        if slacks := [slack for group, slack in found if isinstance(group, kind)]:
            gathered.append(_Membership(kind(), join(*slacks)))
    gathered += [m for m in found if m.group is not None and not m.group.separable]
    groups = tuple(group for group, slack in gathered if len(slack))
    if not groups or None in groups:
        return None
    slacks = [slack for _, slack in gathered if len(slack)]
    return ConeProduct(groups, tuple(map(len, slacks))), join(*slacks)  # type: ignore[arg-type]
