"""ADMM with a stored inverse, whose few steps show which rows are active.

It is Douglas and Rachford's iteration on the argument z of ψ's prox. y is eliminated, so a step is
two products with one matrix.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_batching import custom_vmap

from ..._geometry.metrics import DenseMetric, ExactMetric
from ..._geometry.setup import Setup
from ..._geometry.tuning import definite
from ..._tools.aliases import Marks
from ..._tools.arrays import diagonal_of, positive_or, ratio
from ..._tools.batch import axes, in_every_member
from ..._tools.compile import scoped
from ..._tools.lapack import inverse_root
from ..._tools.products import weighted_gram
from ..._tools.reductions import every, total
from ..._tools.tree import select
from ...operators._matrices import Dense
from . import tuning
from .problem import DenseProblem, Pair


def _by_cholesky(own: Array, gram: Array, sigma: Array) -> tuple[Array, Array]:
    """B and d with `Bᵀ diag(d) B = (own + σ gram)⁻¹`; NaN if that is indefinite."""
    return inverse_root(own + sigma * gram), jnp.ones_like(own[0])


_inverse = custom_vmap(_by_cholesky)


@_inverse.def_vmap
def _inverses(size: int, batched: Marks, own: Array, gram: Array, sigma: Array) -> tuple:
    """Members that share their matrices share B too, whatever their σ."""
    if any(batched[:2]):
        basis = jax.vmap(_by_cholesky, axes(tuple(batched)))(own, gram, sigma)[0]
        return (basis, jnp.ones(basis.shape[1], own.dtype)), (True, False)
    diagonals = diagonal_of(own), diagonal_of(gram)
    metric = DenseMetric.of(ExactMetric(Dense(own), Dense(gram), diagonals, has_H=False))
    gains = 1 / (metric.spectra[0] + sigma[:, None] * metric.spectra[1])
    return (metric.basis, gains), (False, True)


@scoped("guess")
def guess(
    problem: DenseProblem, start: Pair, sigma: Array, steps: Array, rounded_to: np.dtype
) -> Pair:
    """So many steps. A proximal term, centred at the start, outweighs the data's rounding."""
    H, G, share = problem.H, problem.G, definite(rounded_to)
    equal = problem.lower == problem.upper
    if problem.prices is not None:
        equal &= jnp.isinf(problem.prices[0])
    weights = jnp.where(in_every_member(equal), tuning.equality_weight, 1) * problem.rows**2
    own = H + jnp.diag(share * diagonal_of(H))
    gram = weighted_gram(G, weights) + jnp.diag(share / problem.columns**2)
    basis, gains = _inverse(own, gram, sigma)
    images = jnp.tensordot(basis.T, G.T, (0, 0))
    origin, slope, penalty = G @ start.y, basis @ (H @ start.y + problem.g), sigma * weights

    def step(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        """The next z, and y's move in the basis."""
        z = state[0]
        v = problem.prox(z, 1 / penalty)
        move = gains * (images @ (penalty * (2 * v - z - origin)) - slope)
        return z + tuning.relaxation * (origin + move @ images - v), move

    first = origin + start.multiplier / penalty, jnp.zeros_like(start.y)
    z, move = jax.lax.fori_loop(jnp.int32(0), steps, step, first)
    pair = Pair(start.y + move @ basis, penalty * (z - problem.prox(z, 1 / penalty)))
    return select(every(jnp.isfinite(z)), pair, start)


def balanced(setup: Setup, problem: DenseProblem, old: Pair, new: Pair, sigma: Array) -> Array:
    """The σ at which the multipliers would have moved as far as the point."""
    dual = total(((new.multiplier - old.multiplier) / problem.rows) ** 2)
    primal = total(((new.y - old.y) / problem.columns) ** 2)
    wanted = positive_or(jnp.sqrt(ratio(dual, primal)), sigma)
    wanted = jnp.clip(wanted, sigma / tuning.sigma_change, sigma * tuning.sigma_change)
    natural, reach = setup.natural_sigma, tuning.sigma_range(sigma.dtype)
    return jnp.clip(wanted, natural / reach, natural * reach)
