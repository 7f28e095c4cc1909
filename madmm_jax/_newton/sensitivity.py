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

from .._geometry.setup import Setup
from .._linear.choose import solver_for
from .._linear.dense import DenseSolver, refuse_beyond_dense_limit
from .._linear.iterative import ConjugateGradients
from .._linear.system import LinearSolver, System
from .._tools.arrays import by_precision
from .._tools.reductions import every, peak
from .._tools.tree import select
from ..operators._algebra import block_diagonal
from .composite import Composite

_MOST_STEPS = 300
_GUARD = 4  # roundings of the Newton matrix's diagonal that are added to it


class Pair(NamedTuple):
    """One vector for y and one for the rows of G: dy and dλ, or a and b."""

    columns: Array
    rows: Array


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

    def _solver(self, typical: System) -> LinearSolver:
        wanted, solver = self.setup.settings.options.backward, solver_for(typical)
        if wanted == "iterative":
            return ConjugateGradients()
        if wanted == "direct" and isinstance(solver, ConjugateGradients):
            refuse_beyond_dense_limit(typical.size, 'backward="direct"', 'use "iterative"')
            return DenseSolver()
        return solver

    def _size(self, residuals: Pair) -> Array:
        """In the equilibrated problem."""
        rows, columns = Composite(self.setup.model).units(self.setup.plan.scaling)
        primal = self.setup.natural_sigma * peak(rows * residuals.rows)
        return jnp.maximum(peak(columns * residuals.columns), primal)

    def solve(self, a: Array, b: Array) -> Pair:
        """dy and dλ. NaN if the solve or this iteration failed, unless a and b are zero."""
        setup, dtype, sigma = self.setup, a.dtype, self.setup.natural_sigma
        composite = Composite(setup.model)
        rows, columns = composite.units(setup.plan.scaling)
        typical = composite.typical_system()
        solver = self._solver(typical)

        # A stiff penalty takes few steps, but is hard on conjugate gradients.
        mild, stiff = (jnp.array(by_precision(dtype, x, 1e2), dtype) for x in (1e3, 1e6))
        penalty = jnp.where(solver.is_direct(typical), stiff, mild) * sigma * rows**2
        damping = by_precision(dtype, 1e-8, 1e-4) * sigma / columns**2
        # The side of a kink that counts is the one on which the solution's own multiplier lies.
        blocks = composite.stiffness(self.image + self.multiplier / penalty, penalty)
        inverse = solver.factor(composite.system(self.y, blocks, damping, _GUARD).system)
        hessian, stiffness = composite.hessian(self.y), block_diagonal(blocks)

        tolerance = setup.settings.options.backward_tol or by_precision(dtype, 1e-8, 1e-4)
        wanted = tolerance * self._size(Pair(a, b))
        steady_share = by_precision(dtype, 1e-4, 1e-2)
        zeros = Pair(jnp.zeros_like(a), jnp.zeros_like(b))

        def step(old: _State) -> _State:
            def force_at(dy: Array) -> Array:
                return stiffness.mv(composite.G(dy) - old.rhs.rows + old.solution.rows / penalty)

            def error_at(dy: Array) -> Array:
                return hessian.mv(dy) + composite.G_adjoint(force_at(dy)) - old.rhs.columns

            move = inverse(-error_at(old.solution.columns), None).x
            dy = old.solution.columns + move
            force = force_at(dy)
            drift = Pair(damping * move, (force - old.solution.rows) / penalty)
            done = self._size(Pair(error_at(dy), drift.rows)) <= wanted

            change = self._size(jax.tree.map(jnp.subtract, drift, old.drift))
            steady = ~done & (change < steady_share * self._size(drift))
            reachable = Pair(old.rhs.columns - drift.columns, old.rhs.rows + drift.rows)
            onward = _State(Pair(dy, force), old.rhs, drift, old.steps + 1, done)
            return select(
                steady, onward._replace(solution=zeros, rhs=reachable, drift=zeros), onward
            )

        def going(state: _State) -> Array:
            return ~state.done & (state.steps < _MOST_STEPS) & self.usable

        first = _State(zeros, Pair(a, b), zeros, jnp.int32(0), every(a == 0) & every(b == 0))
        last = jax.lax.while_loop(going, step, first)
        return jax.tree.map(lambda x: jnp.where(last.done, x, jnp.nan), last.solution)
