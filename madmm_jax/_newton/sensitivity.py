"""The linearized KKT system of `minimize f(y) + g(G y)` at a solution:

    ∇²f dy + Gᵀ dλ = a        dλ ∈ ∂²g (G dy - b)

It is symmetric, and singular wherever y or λ is not unique. So it is solved like the problem
itself, by proximal multiplier steps, all with one Newton matrix. If no solution can meet a part of
a or b, the steps settle into a steady drift; that part is then removed, as in least squares.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._admm.penalty import natural_sigma
from .._geometry.setup import Setup
from .._linear import choose
from .._tools.arrays import by_precision
from .._tools.reductions import every, peak
from .._tools.tree import select
from ..operators._algebra import block_diagonal
from .composite import Composite

Pair = tuple[Array, Array]
_MOST_STEPS = 300


class _State(NamedTuple):
    solution: Pair
    rhs: Pair
    drift: Pair
    """The part of the right-hand side that the last step spent on the proximal terms."""
    steps: Array
    done: Array


class Sensitivity(NamedTuple):
    setup: Setup
    y: Array
    multiplier: Array
    image: Array
    usable: Array
    """Whether the point is a solution."""

    @property
    def composite(self) -> Composite:
        return Composite(self.setup.model)

    def _method(self) -> str:
        choice, method = self.setup.settings.options.backward, self.composite.newton_method()
        if choice == "direct" and method == "iterative":
            size = self.composite.size
            choose.refuse_beyond_dense_limit(size, 'backward="direct"', 'use "iterative"')
            return "dense"
        return choice if choice == "iterative" else method

    def solve(self, a: Array, b: Array) -> Pair:
        """dy and dλ. NaN if the solve or this iteration failed, unless a and b are zero."""
        composite, setup, dtype, method = self.composite, self.setup, a.dtype, self._method()
        sigma, (rows, columns) = natural_sigma(setup), composite.units(setup.plan.scaling)
        # A stiff penalty takes few steps, but is hard on conjugate gradients.
        factored = composite.is_factored() if method == "sparse" else method == "dense"
        soft, hard = (jnp.array(by_precision(dtype, x, 1e2), dtype) for x in (1e3, 1e6))
        stiff = jnp.where(factored, hard, soft)
        penalty = stiff * sigma * rows**2
        damping = by_precision(dtype, 1e-8, 1e-4) * sigma / columns**2
        blocks = composite.stiffness(self.image + self.multiplier / penalty, penalty)
        inverse = composite.solver(self.y, blocks, damping, guard=4, method=method)
        hessian, stiffness = composite.hessian(self.y), block_diagonal(blocks)

        def size(dual: Array, primal: Array) -> Array:
            return jnp.maximum(peak(columns * dual), sigma * peak(rows * primal))

        wanted = (setup.settings.options.backward_tol or by_precision(dtype, 1e-8, 1e-4)) * size(
            a, b
        )
        zeros = jnp.zeros_like(a), jnp.zeros_like(b)

        def step(state: _State) -> _State:
            (dy, old_force), (a, b) = state.solution, state.rhs

            def balance(dy: Array) -> Pair:
                force = stiffness.mv(composite.G(dy) - b + old_force / penalty)
                return force, hessian.mv(dy) + composite.G_adjoint(force) - a

            move = -inverse(balance(dy)[1])
            force, error = balance(dy + move)
            drift = damping * move, (force - old_force) / penalty
            done = size(error, drift[1]) <= wanted
            change = size(drift[0] - state.drift[0], drift[1] - state.drift[1])
            steady = ~done & (change < by_precision(dtype, 1e-4, 1e-2) * size(*drift))
            onward, afresh = (
                ((dy + move, force), (a, b), drift),
                (zeros, (a - drift[0], b + drift[1]), zeros),
            )
            return _State(*select(steady, afresh, onward), state.steps + 1, done)

        def going(state: _State) -> Array:
            return ~state.done & (state.steps < _MOST_STEPS) & self.usable

        first = _State(zeros, (a, b), zeros, jnp.int32(0), every(a == 0) & every(b == 0))
        last = jax.lax.while_loop(going, step, first)
        return select(last.done, last.solution, (zeros[0] + jnp.nan, zeros[1] + jnp.nan))
