"""Before the interior steps, a larger QP tries Newton steps on its start's active set.

From ADMM's point, or a warm start, a few of them often replace a dozen interior steps. Each is
the interior step from a point on the boundary, taken whole, and so needs no solver of its own.
"""

from typing import NamedTuple, TypeVar, cast

import jax.numpy as jnp
from chex import ArrayTree
from jax import Array

from ..._geometry.setup import Point, Setup
from ..._tools.arrays import epsilon
from ..._tools.reductions import total
from ..._tools.tree import select
from ..active.problem import Pair, is_small
from ..sides import Sides
from . import tuning
from .direction import Variables, paired

T = TypeVar("T")


def polishes(setup: Setup) -> bool:
    """Not an LP, whose set shows too late; nor in float32, where regularization slows the steps."""
    model = setup.model
    is_qp = model.phi.is_quadratic and not setup.plan.linear
    is_larger = not setup.settings.options.active_set and not is_small(model)
    return is_qp and is_larger and model.dtype == jnp.float64


def _on_its_set(setup: Setup, sides: Sides, y: Array, net: Array) -> Variables:
    """One of each slack and its multiplier is zero. The step does not depend on a slack's size."""
    penalty = setup.newton_sigma * sides.factors(setup.plan.scaling) ** 2
    own, tiny = sides.sign * net[None], epsilon(y.dtype) ** 2
    pushed = own - penalty[None] * sides.distance(sides.image(y))
    held = sides.present & (pushed > 0)
    slacks = jnp.where(held, 0, 1 / penalty[None])
    multipliers = jnp.where(held, jnp.maximum(own, tiny), 0)
    if sides.prices is not None:
        paying = (sides.prices > 0) & (pushed > sides.prices)
        multipliers = jnp.where(paying, sides.prices, multipliers)
        spare = jnp.maximum(sides.prices - multipliers, tiny)
        slacks = jnp.vstack([slacks, jnp.where(paying, 1 / penalty[None], 0)])
        multipliers = jnp.vstack([multipliers, spare])
    return Variables(
        y=y,
        equalities=jnp.where(sides.equal, net, 0),
        slacks=jnp.where(paired(sides), slacks, 1),
        multipliers=jnp.where(paired(sides), multipliers, 0),
    )


class Polish(NamedTuple):
    inside: Variables
    """Where the interior steps will start."""
    allowed: Array
    """The changes of the set that the next step may make. Negative once the polish has failed."""

    @property
    def is_on(self) -> Array:
        return self.allowed >= 0

    @staticmethod
    def first(
        setup: Setup, sides: Sides, start: Point, inside: Variables
    ) -> tuple[Variables, "Polish"]:
        """With the variables of the first step."""
        at = _on_its_set(setup, sides, *Pair.at(sides, start))
        held = total((at.slacks[:2] == 0).astype(at.y.dtype))
        return at, Polish(inside, tuning.settling * held + tuning.spare_changes + 1)

    def after(
        self, setup: Setup, sides: Sides, old: Variables, new: Variables, broke_down: Array
    ) -> tuple[Variables, "Polish"]:
        """With the variables of the next step. It gives up unless the set is settling."""
        at = _on_its_set(setup, sides, new.y, new.net)
        changes = total(((at.slacks == 0) != (old.slacks == 0)).astype(new.y.dtype))
        settles = (changes <= self.allowed) & ~broke_down
        allowed = jnp.minimum(tuning.settling * changes + tuning.spare_changes, self.allowed - 1)
        polish = self._replace(allowed=jnp.where(settles, allowed, -1))
        return select(polish.is_on, at, select(self.is_on, self.inside, new)), polish


def while_polishing(polish: Polish | None, own: ArrayTree, usual: T) -> T:
    return usual if polish is None else select(polish.is_on, cast(T, own), usual)
