"""Check a sampled bound H on the steps that are taken, and repair it.

With e the change of the gradient over a step Δ, a convex phi with Hessians below `repair * H` has
`<e, Δ> ≥ 0` and `|e|² in H⁻¹ ≤ repair <e, Δ>`.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._geometry.setup import Setup
from .._tools.arrays import by_precision, epsilon, norm, ratio
from .._tools.reductions import dot

_MOST_CUTS = 8


class Guard(NamedTuple):
    repair: Array
    """The factor on H."""
    needed: Array
    """The largest factor that a step has needed since the last review."""
    cuts: Array
    concave: Array

    @staticmethod
    def first(like: Array) -> "Guard":
        return Guard(jnp.ones_like(like), jnp.zeros_like(like), jnp.int32(0), jnp.array(False))


def inspect(
    setup: Setup, guard: Guard, points: tuple[Array, Array], gradients: tuple[Array, Array]
) -> tuple[Guard, Array]:
    """Return the guard after one step, and whether that step must be rejected."""
    root, eps = jnp.sqrt(setup.plan.diagonals[1]), epsilon(guard.repair.dtype)
    move, change = root * (points[1] - points[0]), ratio(gradients[1] - gradients[0], root)
    pull = jnp.abs(gradients[0]) + setup.units.force / setup.plan.scaling.columns
    size = norm(ratio(pull, root) + guard.repair * root * jnp.abs(points[0]))
    rounding, work = 100 * eps * size, dot(move, change)
    needed = ratio(
        jnp.maximum(norm(change) - rounding, 0) ** 2, jnp.abs(work) + rounding * norm(move)
    )
    left_domain = ~jnp.isfinite(work) & jnp.isfinite(size)
    breach = left_domain | (needed > guard.repair)
    raised = jnp.where(
        left_domain, 4 * guard.repair, jnp.clip(1.2 * needed, 2 * guard.repair, 100 * guard.repair)
    )
    concave = work < -by_precision(setup.model.dtype, 1e-7, 1e-2) * size * norm(move)
    return Guard(
        jnp.where(breach, raised, guard.repair),
        jnp.fmax(guard.needed, jnp.where(left_domain, raised, needed)),
        guard.cuts,
        guard.concave | (concave & jnp.isfinite(work)),
    ), breach


def review(guard: Guard) -> Guard:
    """Tighten a bound that is far too loose, as a sample near a barrier makes it; a few times."""
    cut = (guard.needed < guard.repair / 20) & (guard.needed > 0) & (guard.cuts < _MOST_CUTS)
    repair = jnp.where(cut, jnp.maximum(3 * guard.needed, 1e-3 * guard.repair), guard.repair)
    return Guard(repair, jnp.zeros_like(repair), guard.cuts + cut.astype(jnp.int32), guard.concave)
