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
from .._newton.composite import Composite
from .._tools.arrays import epsilon
from .._tools.batch import only_if
from .._tools.reductions import peak, peaks, totals
from .._tools.tree import Tree, select, static
from .._tools.vectors import head, join, split
from ..operators._algebra import block_diagonal
from .kkt import Equilibration, Estimate, Pair
from .krylov import Subspace

_GUARD = 4  # roundings of the Newton matrix's diagonal that are added to it
_SLOW = 0.1  # a step that is longer than this share of the last one calls for the Krylov method
_MEMORY = 16  # of that method; it needs one pair for each direction that regularization outweighs
_ROUNDINGS = 10  # of the solution, below which no residual is asked to fall
_STEPS_BEFORE_LENIENCE = 7
_ROUGH_RESIDUAL = 0.3  # of `Goal.error`, in the Euclidean norm
_GROUP = 32  # small systems of a batch that a CPU takes at once; 128 were no faster
_SMALL_ORDER = 64

# On total variation, many rough solves took a third of the products that a few fine ones did.
_CG = ConjugateGradients(tolerance=0.1)


class _Tuning(NamedTuple):
    penalty: float | Array
    """In units of σ, as is `damping`. Rounding in the Newton matrix grows in proportion to it, and
    the steps of conjugate gradients with its root."""
    damping: float | Array
    null: float | Array
    """Steps that differ by less than this share are a drift. So a direction counts as null if the
    system's curvature along it is below `null * damping` for y, or `null / penalty` for λ."""
    lenience: float | Array
    """On the goal, once several steps have failed to meet it."""
    most_error: float | Array
    """As a share of the right-hand side, however large the solution and its rounding."""
    most_steps: int | Array


_DOUBLE = _Tuning(1e7, 1e-9, 1e-6, 1e3, 1e-5, 60)
# Rows that differ only by the rounding of float32 data must count as dependent.
_WIDENED = _Tuning(1e6, 1e-9, 1e-4, 1e3, 1e-3, 60)
_DOUBLE_WITH_CG = _Tuning(1e3, 1e-8, 1e-4, 1, 1e-3, 150)
# Tried first. On total variation with a small weight it needs 40% of the products.
_QUICK_WITH_CG = _DOUBLE_WITH_CG._replace(penalty=1e2, most_steps=_STEPS_BEFORE_LENIENCE + 1)
# A sparse factorization does not pivot, and on degenerate LPs needs this much damping to be stable.
_STABLE_DAMPING = 1e-6
_SINGLE = _Tuning(1e2, 1e-4, 1e-2, 10, 1e-2, 60)
_SINGLE_WITH_CG = _Tuning(1e2, 1e-4, 1e-2, 1, 1e-2, 150)


def _either(condition: Array | bool, first: _Tuning, second: _Tuning, dtype: np.dtype) -> _Tuning:
    return _Tuning(*jnp.where(condition, *np.array([first, second], dtype)))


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


class Solved(NamedTuple):
    solution: Pair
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

    @property
    def group(self) -> int:
        """How many members of a batch a CPU should take at once."""
        return _GROUP if self.composite.size <= _SMALL_ORDER else 1

    @property
    def tuning(self) -> _Tuning:
        model = self.composite.model
        both = _SINGLE, _SINGLE_WITH_CG
        if model.dtype == jnp.float64:
            both = _WIDENED if model.widened else _DOUBLE, _DOUBLE_WITH_CG
        if self.solver.is_iterative:
            return _either(self.attempt == 0, _QUICK_WITH_CG, both[1], model.dtype)
        if not self.solver.is_sparse:
            return both[0]
        tuning = _either(self.direct, *both, model.dtype)  # only its pattern tells which it is
        stable = jnp.maximum(tuning.damping, _STABLE_DAMPING)
        return tuning._replace(damping=jnp.where(self.attempt == 2, stable, tuning.damping))

    @property
    def penalty(self) -> Array:
        return self.tuning.penalty / self.units.step

    def _regularized(self) -> Callable[[Array, Array], Pair]:
        """From a and b to the solution with proximal terms, by one Newton matrix."""
        composite, at, units, penalty = self.composite, self.at, self.units, self.penalty
        damping = self.tuning.damping * units.sigma / units.columns**2
        blocks = composite.stiffness(at.argument(1 / penalty), penalty)
        inverse = self.solver.factor(composite.system(at.y, blocks, damping, _GUARD).system)
        stiffness = block_diagonal(blocks)

        def solve(a: Array, b: Array) -> Pair:
            dy = inverse(a + composite.G_adjoint(stiffness.mv(b)), None).x
            return Pair(dy, stiffness.mv(composite.G(dy) - b))

        return solve

    @jax.jit
    def solve(self, rhs: Pair, goal: Goal, wanted: Array) -> Solved:
        """dy and dλ, for a and b. No steps are taken unless they are `wanted`."""
        kept = None if self.solver.may_iterate else self._regularized()

        def advance(state: tuple[Array, Solved]) -> tuple[Array, Solved]:
            system = self._replace(attempt=state[0])
            # The prox's Jacobian has more digits at the mild step than at the Newton matrix's own.
            # But at a kink, rounding may put the two on different faces; then the latter serves.
            mild = self.direct & (system.attempt != 1)
            step = jnp.where(mild, self.units.step, 1 / system.penalty)
            equations = _Equations.of(system, step, kept or system._regularized())
            return state[0] + 1, _iterate(system, equations, rhs, goal, wanted)

        def going(state: tuple[Array, Solved]) -> Array:
            return (
                wanted
                & ~state[1].converged
                & (state[0] < 2 + (self.direct & self.solver.may_iterate))
            )

        # Without factors only a rough answer is worth a quick attempt.
        is_cg = self.solver.is_iterative
        first = jnp.int32(~self.direct & ~(is_cg & (jnp.asarray(goal.error) > 0)))
        none = Solved(jax.tree.map(jnp.zeros_like, rhs), jnp.array(False), jnp.array(False))
        return jax.lax.while_loop(going, advance, (first, none))[1]


class _Equations(NamedTuple):
    """With E the Jacobian of z less its prox at a step t, the second equation is

        E (G dy + t dλ) - t dλ = E b

    Unknowns and residuals are flat, and in equilibrated units.
    """

    flat: Callable[[Pair], Array]
    """From a and b to the right-hand side."""
    product: Callable[[Array], Array]
    proximal_step: Callable[[Array], Array]
    """From a residual."""
    solution: Callable[[Array], Pair]

    @staticmethod
    def of(
        system: Sensitivity, t: Array, regularized: Callable[[Array, Array], Pair]
    ) -> "_Equations":
        composite, units, at = system.composite, system.units, system.at
        hessian = composite.hessian(at.y)
        _, E = jax.linearize(lambda z: composite.resolve(z, t).excess, at.argument(t))
        weights = join(units.columns, units.sigma * units.rows)

        def solution(unknowns: Array) -> Pair:
            return Pair(*split(weights * unknowns / units.sigma, composite.size))

        def product(unknowns: Array) -> Array:
            dy, force = solution(unknowns)
            dual = hessian.mv(dy) + composite.G_adjoint(force)
            return weights * join(dual, E(composite.G(dy) + t * force) - t * force)

        def proximal_step(residual: Array) -> Array:
            a, b = split(residual / weights, composite.size)
            dy, force = regularized(
                a + composite.G_adjoint(b / t), (1 - 1 / (system.penalty * t)) * b
            )
            return units.sigma * join(dy, force - b / t) / weights

        def flat(rhs: Pair) -> Array:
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
    system: Sensitivity, equations: _Equations, rhs: Pair, goal: Goal, wanted: Array
) -> Solved:
    tuning, flat, no = system.tuning, equations.flat(rhs), jnp.array(False)
    zero, size = jnp.zeros_like(flat), peak(flat)
    of_rows = peak(split(flat, system.composite.size)[1])
    # Inexact solves would mislead the Krylov method, which then only watches for a drift.
    no_space = Subspace.empty(1 if system.solver.is_iterative else _MEMORY, flat)

    def is_met(solution: Array, residual: Array, steps: Array) -> Array:
        columns, rows = zip(
            *(split(x, system.composite.size) for x in (residual, solution)), strict=True
        )
        (dual, dy), (primal, force) = peaks(*columns), peaks(*rows)
        allowed = goal.residual + _ROUNDINGS * epsilon(flat.dtype) * jnp.maximum(dy, force)
        allowed *= jnp.where(steps >= _STEPS_BEFORE_LENIENCE, tuning.lenience, 1)
        allowed = jnp.minimum(allowed, jnp.maximum(goal.residual, tuning.most_error * size))
        return (dual <= allowed) & (primal <= allowed + goal.rounding_of_rows * (dy + of_rows))

    def is_near(solution: Array, move: Array, residual: Array, steps: Array) -> Array:
        """If the error falls as 1 / k, it is about k times the last move."""
        moved, length = totals(*(head(x, system.composite.size) ** 2 for x in (move, solution)))
        left, given = totals(residual**2, flat**2)
        small = left <= (_ROUGH_RESIDUAL * goal.error) ** 2 * given
        return (
            (steps >= _STEPS_BEFORE_LENIENCE) & small & (steps**2 * moved <= goal.error**2 * length)
        )

    def advance(old: _State) -> _State:
        plain = equations.proximal_step(old.residual)

        def accelerated(state: tuple[Subspace, Array, Array]) -> tuple[Subspace, Array, Array]:
            space, null = state[0].extended(old.move, old.plain - plain, tuning.null)
            space = select(system.direct & ~null, space, no_space)
            return space, space.step(plain), null

        length, last = peaks(plain, old.plain)
        slow = going(old) & (last > 0) & (length > _SLOW * last)
        space, move, drifts = only_if(slow, accelerated, (old.space, plain, no))
        # After a drift, start afresh on the part of the right-hand side that could be met.
        rhs = jnp.where(drifts, old.rhs - old.residual, old.rhs)
        plain, move, solution = select(drifts, (zero,) * 3, (plain, move, old.solution + move))
        residual = jnp.where(drifts, rhs, old.residual - equations.product(move))
        steps = old.steps + 1
        met = is_met(solution, residual, steps)
        if system.solver.may_iterate:
            met |= is_near(solution, move, residual, steps)
        return _State(
            solution, rhs, residual, plain, move, space, steps, met, old.least_squares | drifts
        )

    def going(state: _State) -> Array:
        return wanted & ~state.converged & (state.steps < tuning.most_steps)

    first = _State(zero, flat, flat, zero, zero, no_space, jnp.int32(0), size <= goal.residual, no)
    last = jax.lax.while_loop(going, advance, first)
    return Solved(equations.solution(last.solution), last.converged, last.least_squares)
