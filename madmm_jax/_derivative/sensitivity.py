"""The linearized KKT system of `minimize f(y) + g(G y)`:

    ∇²f dy + Gᵀ dλ = a        dλ ∈ ∂²g (G dy - b)

It is symmetric, and singular wherever y or λ is not unique. So it is solved like the problem
itself, by proximal multiplier steps, all with one Newton matrix. Where they are slow, a Krylov
method combines them. If no solution can meet a part of a or b, the steps settle into a steady
drift; that part is then removed, as in least squares.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._linear.choose import solver_for
from .._linear.dense import DenseSolver, refuse_beyond_dense_limit
from .._linear.iterative import ConjugateGradients
from .._linear.system import LinearSolver
from .._newton.active.problem import is_small
from .._newton.active.steps import Factored
from .._newton.composite import Composite
from .._tools import lapack
from .._tools.arrays import epsilon
from .._tools.batch import only_if
from .._tools.compile import scoped, while_loop
from .._tools.kept import kept_jit
from .._tools.reductions import inf_norm, inf_norms, totals
from .._tools.tree import Tree, select, static
from .._tools.vectors import head, join, split
from ..operators._algebra import block_diagonal
from . import tuning
from .kkt import Equilibration, Estimate, KktVector
from .krylov import Subspace

_CG = ConjugateGradients(tolerance=tuning.cg_tolerance)


def _either(condition: Array | bool, *two: tuning.Linear, dtype: np.dtype) -> tuning.Linear:
    return tuning.Linear(*jnp.where(condition, *np.array(two, dtype)))


def solver_of(composite: Composite, backward: str) -> LinearSolver:
    typical = composite.typical_system()
    solver = _CG if backward == "iterative" else solver_for(typical)
    if not solver.is_iterative:
        return solver.with_fallback(_CG)
    if backward == "direct":
        refuse_beyond_dense_limit(typical.size, 'backward="direct"', 'use "iterative"')
        return DenseSolver()
    return _CG


class Goal(NamedTuple):
    residual: Array
    """In equilibrated units."""
    rounding_of_rows: float = 0.0
    """The share of G and b that may be rounding errors, which are not worth following."""
    error: Array | float = 0.0
    """A relative error in dy that is also enough, for steps that converge only sublinearly."""


class Tangents(NamedTuple):
    solution: KktVector
    converged: Array
    least_squares: Array
    """Whether a part of the right-hand side had to be removed."""


class Sensitivity(Tree):
    composite: Composite
    units: Equilibration
    at: Estimate
    direct: Array
    """Whether the solver factors the system."""
    solver: LinearSolver = static()
    attempt: Array | int = 0
    """Counted from 0. The solvers that have no costly factor to keep change their tuning by it."""
    factored: Factored | None = None
    """The solve's own Newton matrix, which serves if it is that of this face."""

    @property
    def group(self) -> int:
        """The members of a batch that a CPU takes at once. With LAPACK, groups are slower."""
        return tuning.group if self.composite.size <= lapack.SMALL_ORDER else 1

    @property
    def constants(self) -> tuning.Linear:
        model = self.composite.model
        both = tuning.single, tuning.single_with_cg
        if model.dtype == jnp.float64:
            both = tuning.widened if model.widened else tuning.double, tuning.double_with_cg
        if self.solver.is_iterative:
            return _either(self.attempt == 0, tuning.quick_with_cg, both[1], dtype=model.dtype)
        if not self.solver.is_sparse:
            return both[0]
        constants = _either(self.direct, *both, dtype=model.dtype)  # its pattern tells which
        stable = jnp.maximum(constants.damping, tuning.stable_damping)
        return constants._replace(damping=jnp.where(self.attempt == 2, stable, constants.damping))

    @property
    def penalty(self) -> Array:
        return self.constants.penalty / self.units.step

    def _regularized(self) -> Callable[[Array, Array], KktVector]:
        """From a and b to the solution with proximal terms, by one Newton matrix."""
        composite, at, units, penalty = self.composite, self.at, self.units, self.penalty
        damping = self.constants.damping * units.sigma / units.columns**2
        blocks = composite.envelope_hessian(at.argument(1 / penalty), penalty)
        system = composite.system(at.y, blocks, damping, tuning.shift).system
        weights = block_diagonal(blocks)
        if self.factored is None:
            inverse = self.solver.factor(system)
        else:
            inverse = DenseSolver().factor(system, self.factored.of(weights.diagonal(system.dtype)))

        def solve(a: Array, b: Array) -> KktVector:
            dy = inverse(a + composite.G_adjoint(weights.mv(b)), None).x
            return KktVector(dy, weights.mv(composite.G(dy) - b))

        return solve

    @kept_jit
    @scoped("sensitivity")
    def solve(self, rhs: KktVector, goal: Goal, wanted: Array) -> Tangents:
        """dy and dλ, for a and b. No steps are taken unless they are `wanted`."""
        kept = None if self.solver.may_iterate else self._regularized()

        def advance(state: tuple[Array, Tangents]) -> tuple[Array, Tangents]:
            system = self._replace(attempt=state[0])
            # The prox's Jacobian has more digits at the mild step than at the Newton matrix's own.
            # But at a kink, rounding may put the two on different faces; then the latter serves.
            mild = self.direct & (system.attempt != 1)
            step = jnp.where(mild, self.units.step, 1 / system.penalty)
            equations = _Equations.of(system, step, kept or system._regularized())
            return state[0] + 1, _iterate(system, equations, rhs, goal, wanted)

        def going(state: tuple[Array, Tangents]) -> Array:
            attempts = 2 + (self.direct & self.solver.may_iterate)
            return wanted & ~state[1].converged & (state[0] < attempts)

        # Without factors only a rough answer is worth a quick attempt.
        is_cg = self.solver.is_iterative
        first = jnp.int32(~self.direct & ~(is_cg & (jnp.asarray(goal.error) > 0)))
        none = Tangents(jax.tree.map(jnp.zeros_like, rhs), jnp.array(False), jnp.array(False))
        return while_loop(going, advance, (first, none))[1]


class _Equations(NamedTuple):
    """With E the Jacobian of z less its prox at a step t, the second equation is

        E (G dy + t dλ) - t dλ = E b

    Unknowns and residuals are flat, and in equilibrated units.
    """

    flat: Callable[[KktVector], Array]
    """From a and b to the right-hand side."""
    product: Callable[[Array], Array]
    proximal_step: Callable[[Array], Array]
    """From a residual."""
    solution: Callable[[Array], KktVector]

    @staticmethod
    def of(
        system: Sensitivity, t: Array, regularized: Callable[[Array, Array], KktVector]
    ) -> "_Equations":
        composite, units, at = system.composite, system.units, system.at
        hessian = composite.hessian(at.y)
        _, E = jax.linearize(lambda z: composite.resolve(z, t).excess, at.argument(t))
        weights = join(units.columns, units.sigma * units.rows)

        def solution(unknowns: Array) -> KktVector:
            return KktVector(*split(weights * unknowns / units.sigma, composite.size))

        def product(unknowns: Array) -> Array:
            dy, d_lambda = solution(unknowns)
            dual = hessian.mv(dy) + composite.G_adjoint(d_lambda)
            return weights * join(dual, E(composite.G(dy) + t * d_lambda) - t * d_lambda)

        def proximal_step(residual: Array) -> Array:
            a, b = split(residual / weights, composite.size)
            share = 1 - 1 / (system.penalty * t)
            dy, d_lambda = regularized(a + composite.G_adjoint(b / t), share * b)
            return units.sigma * join(dy, d_lambda - b / t) / weights

        def flat(rhs: KktVector) -> Array:
            return weights * join(rhs.columns, E(rhs.rows))

        return _Equations(flat, product, proximal_step, solution)


class _State(NamedTuple):
    solution: Array
    rhs: Array
    residual: Array
    plain: Array
    """The last proximal step."""
    move: Array
    """What the Krylov method made of it."""
    space: Subspace
    steps: Array
    converged: Array
    least_squares: Array


def _iterate(
    system: Sensitivity, equations: _Equations, rhs: KktVector, goal: Goal, wanted: Array
) -> Tangents:
    constants, flat, no = system.constants, equations.flat(rhs), jnp.array(False)
    zero, size = jnp.zeros_like(flat), inf_norm(flat)
    of_rows = inf_norm(split(flat, system.composite.size)[1])
    # Inexact solves would mislead the Krylov method, which then only watches for a drift.
    no_space = Subspace.empty(1 if system.solver.is_iterative else tuning.memory, flat)

    def is_met(solution: Array, residual: Array, steps: Array) -> Array:
        left, found = (split(x, system.composite.size) for x in (residual, solution))
        (dual, dy), (primal, d_lambda) = map(inf_norms, left, found)
        allowed = goal.residual + tuning.roundings * epsilon(flat.dtype) * jnp.maximum(dy, d_lambda)
        allowed *= jnp.where(steps >= tuning.steps_before_lenience, constants.lenience, 1)
        allowed = jnp.minimum(allowed, jnp.maximum(goal.residual, constants.most_error * size))
        return (dual <= allowed) & (primal <= allowed + goal.rounding_of_rows * (dy + of_rows))

    def is_near(solution: Array, move: Array, residual: Array, steps: Array) -> Array:
        """If the error falls as 1 / k, it is about k times the last move."""
        moved, length = totals(*(head(x, system.composite.size) ** 2 for x in (move, solution)))
        left, given = totals(residual**2, flat**2)
        small = left <= (tuning.rough_residual * goal.error) ** 2 * given
        late = steps >= tuning.steps_before_lenience
        return late & small & (steps**2 * moved <= goal.error**2 * length)

    def advance(old: _State) -> _State:
        plain = equations.proximal_step(old.residual)

        def accelerated(state: tuple[Subspace, Array, Array]) -> tuple[Subspace, Array, Array]:
            space, null = state[0].extended(old.move, old.plain - plain, constants.null)
            space = select(system.direct & ~null, space, no_space)
            return space, space.step(plain), null

        length, last = inf_norms(plain, old.plain)
        slow = going(old) & (last > 0) & (length > tuning.slow * last)
        space, move, drifts = only_if(slow, accelerated, (old.space, plain, no))
        # After a drift, start afresh on the part of the right-hand side that could be met.
        rhs = jnp.where(drifts, old.rhs - old.residual, old.rhs)
        plain, move, solution = select(drifts, (zero,) * 3, (plain, move, old.solution + move))
        residual = jnp.where(drifts, rhs, old.residual - equations.product(move))
        steps = old.steps + 1
        met = is_met(solution, residual, steps)
        if system.solver.may_iterate:
            met |= is_near(solution, move, residual, steps)
        least_squares = old.least_squares | drifts
        return _State(solution, rhs, residual, plain, move, space, steps, met, least_squares)

    def going(state: _State) -> Array:
        return wanted & ~state.converged & (state.steps < constants.most_steps)

    first = _State(zero, flat, flat, zero, zero, no_space, jnp.int32(0), size <= goal.residual, no)
    last = while_loop(going, advance, first, lean=is_small(system.composite.model))
    return Tangents(equations.solution(last.solution), last.converged, last.least_squares)
