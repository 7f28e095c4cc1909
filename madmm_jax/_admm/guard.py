"""Check a sampled bound H on the steps that are taken, and inflate it if it fails.

If the gradient changes by e over a step Δ, a convex phi with Hessians below `inflation * H` has
`<e, Δ> ≥ 0` and `|e|² in H⁻¹ ≤ inflation <e, Δ>`.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._geometry.setup import Setup
from .._tools.arrays import epsilon, norm, ratio
from .._tools.reductions import dot
from . import tuning


class Guard(NamedTuple):
    inflation: Array
    """The factor on H."""
    needed: Array
    """The largest factor that a step has needed since the last review."""
    cuts: Array
    concave: Array

    @staticmethod
    def first(like: Array) -> "Guard":
        return Guard(jnp.ones_like(like), jnp.zeros_like(like), jnp.int32(0), jnp.array(False))


def inspect_step(
    setup: Setup, guard: Guard, points: tuple[Array, Array], gradients: tuple[Array, Array]
) -> tuple[Guard, Array]:
    """Return the guard after one step, and whether that step must be rejected."""
    root, eps = jnp.sqrt(setup.plan.diagonals[1]), epsilon(guard.inflation.dtype)
    move, change = root * (points[1] - points[0]), ratio(gradients[1] - gradients[0], root)
    gradient_size = jnp.abs(gradients[0]) + setup.units.dual / setup.plan.scaling.columns
    size = norm(ratio(gradient_size, root) + guard.inflation * root * jnp.abs(points[0]))
    rounding, product = tuning.guard_roundings * eps * size, dot(move, change)
    beyond_rounding = jnp.maximum(norm(change) - rounding, 0)
    needed = ratio(beyond_rounding**2, jnp.abs(product) + rounding * norm(move))
    left_domain = ~jnp.isfinite(product) & jnp.isfinite(size)
    breach = left_domain | (needed > guard.inflation)
    least, most = (growth * guard.inflation for growth in tuning.inflation_growth)
    raised = jnp.clip(tuning.inflation_margin * needed, least, most)
    raised = jnp.where(left_domain, tuning.growth_outside_domain * guard.inflation, raised)
    concave = product < -tuning.concave(setup.model.dtype) * size * norm(move)
    concave = guard.concave | (concave & jnp.isfinite(product))
    needed = jnp.fmax(guard.needed, jnp.where(left_domain, raised, needed))
    return Guard(jnp.where(breach, raised, guard.inflation), needed, guard.cuts, concave), breach


def review_guard(guard: Guard) -> Guard:
    """Lower a bound that is far too large, as a sample near a barrier makes it."""
    inflation, needed, cuts, concave = guard
    cut = (needed < inflation / tuning.too_inflated) & (needed > 0) & (cuts < tuning.most_cuts)
    lowered = jnp.maximum(tuning.cut_margin * needed, tuning.deepest_cut * inflation)
    inflation = jnp.where(cut, lowered, inflation)
    return Guard(inflation, jnp.zeros_like(inflation), cuts + cut.astype(jnp.int32), concave)
