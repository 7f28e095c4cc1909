"""Derivatives of a solution, from the KKT conditions rather than the iterations.

Differentiating the data at the fixed solution gives the right-hand side of a linear system, which
`Sensitivity` solves. Written as a transposable solve, one rule serves both modes and every order.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero

from .._geometry.setup import Point, Setup
from .._model.model import Model
from .._newton.composite import Composite
from .._tools.arrays import epsilon, full_precision, positive_or
from .._tools.batch import grouped_on_cpu, unless_needed
from .._tools.reductions import every, inf_norm
from .._tools.tree import is_a, is_inexact, nodes_of, select
from .._tools.vectors import join, split
from .._tracing.closure import Closure
from . import tuning
from .barriers import with_barriers
from .face import Face
from .kkt import KktVector, finite_or_one
from .sensitivity import Goal, Sensitivity, solver_of

T = TypeVar("T")


class _Context(NamedTuple):
    """What the derivative needs beside the model. None of it is differentiated."""

    setup: Setup
    face: Face
    has_fatal_nan: list[Array]


_Arguments = tuple[Model, _Context, Point]


def differentiate(
    model: Model, tangent: Model, setup: Setup, face: Face, point: Point
) -> tuple[tuple[Point, Array], tuple[Point, Array]]:
    """The point with its objective, and their tangents."""
    context = _Context(setup, face, _fatal_nans(setup.model, face.usable))

    def of_model(model: Model) -> tuple[Point, Array]:
        solution = _solution(model, context, point)
        return solution, _objective(model, context, solution)

    return _jvp(of_model, model, tangent)


@jax.custom_jvp
def _solution(model: Model, context: _Context, point: Point) -> Point:
    return point


@jax.custom_jvp
def _objective(model: Model, context: _Context, point: Point) -> Array:
    return point.objective(model)


def _fatal_nans(model: Model, usable: Array) -> list[Array]:
    """For each array that a user's function captured: whether its NaN made the solve fail.

    The NaN in the data of a solve that succeeded must stay: phi may be using it as a mask.
    """
    captured = filter(is_inexact, jax.tree.leaves(nodes_of(model, Closure)))
    return [unless_needed(jnp.any(jnp.isnan(array)), usable) for array in captured]


def _without_nan(model: Model, context: _Context) -> Model:
    """A failed member's zero cotangent must not meet its NaN on the way to a shared parameter."""
    flags = iter(context.has_fatal_nan)

    def cleaned(leaf: Array, has_fatal_nan: Array | bool = True) -> Array:
        return jnp.where(jnp.isnan(leaf) & has_fatal_nan, 0, leaf) if is_inexact(leaf) else leaf

    def of_node(node: Closure | Array) -> Closure | Array:
        if isinstance(node, Closure):
            return jax.tree.map(lambda x: cleaned(x, next(flags)) if is_inexact(x) else x, node)
        return cleaned(node)

    return jax.tree.map(of_node, model, is_leaf=is_a(Closure))


def _moves(tangent: object) -> bool:
    return not isinstance(tangent, SymbolicZero) and is_inexact(tangent)


def _jvp(function: Callable[[Model], T], model: Model, tangent: Model) -> tuple[T, T]:
    """No work goes to data with no tangent."""
    leaves, structure = jax.tree.flatten(model)
    tangents = jax.tree.leaves(tangent)
    moving = [i for i, t in enumerate(tangents) if _moves(t)]

    def of_moving(*values: Array) -> T:
        changed = dict(zip(moving, values, strict=True))
        all_leaves = [changed.get(i, x) for i, x in enumerate(leaves)]
        return function(jax.tree.unflatten(structure, all_leaves))

    return jax.jvp(of_moving, [leaves[i] for i in moving], [tangents[i] for i in moving])


def _poison_unless(valid: Array, tangent: Array) -> Array:
    """`tangent`, but NaN where it is not zero and not `valid`; its transpose does the same."""

    def solve(_: object, x: Array) -> Array:
        return jnp.where(valid | (x == 0), x, jnp.nan)

    return jax.lax.custom_linear_solve(lambda x: x, tangent, solve, symmetric=True)


@full_precision
def _objective_jvp(primals: _Arguments, tangents: _Arguments) -> tuple[Array, Array]:
    """The envelope theorem: only the Lagrangian's own dependence on the data counts."""
    model, context, point = primals
    w, x, subgradient = select(context.face.usable, point, context.face.point)
    step = finite_or_one(context.setup.plan.scaling.columns**2 / context.setup.natural_sigma)
    z = w + step * subgradient

    def lagrangian(model: Model) -> Array:
        # Through the Moreau envelope, the parameters of a set count too.
        near = model.w.prox(z, step)
        envelope = model.w.penalty(near, (z - near) / step) + jnp.sum((z - near) ** 2 / step) / 2
        return model.phi.value(w) + envelope + jnp.vdot(x, model.w.operator.mv(w) - model.c)

    change = _jvp(lagrangian, _without_nan(model, context), tangents[0])[1]
    return _objective(*primals), _poison_unless(context.face.usable, change)


def _change(x: Array) -> Array:
    """Zero, with the derivative of x."""
    return x - jax.lax.stop_gradient(x)


def _linear_solver(context: _Context) -> Callable[[Array, Array], KktVector]:
    """From a and b of `Sensitivity` to dy and dλ. They are NaN unless they can be trusted."""
    (setup, face, _), dtype = context, context.setup.model.dtype
    settings = setup.settings
    composite = Composite(with_barriers(setup.model, settings.smoothing))
    solver = solver_of(composite, settings.options.backward)
    direct = solver.is_direct(composite.typical_system())
    system = Sensitivity(composite, face.units, face.at, direct, solver, factored=face.factored)
    # Or XLA forms its matrices during the solve, where they cannot reuse the solve's memory.
    system = jax.lax.optimization_barrier(system)
    factored, iterative = tuning.tolerance(dtype), tuning.tolerance_with_cg(dtype)
    default = jnp.where(direct, jnp.array(factored, dtype), iterative)
    tolerance = settings.options.backward_tol or default
    rounding = 2 * epsilon(setup.model.user_dtype) * setup.model.widened
    # A point that was not polished may be the root of its tolerance from the solution.
    rough = ~face.polished & ~direct & (settings.options.backward_tol is None)
    error = jnp.minimum(jnp.sqrt(positive_or(settings.tol, 1)), tuning.most_rough_error)
    error = jnp.where(rough, error, 0)

    def solve(a: Array, b: Array) -> KktVector:
        size = face.units.residual_size(KktVector(a, b))
        run = grouped_on_cpu(Sensitivity.solve, system.group)
        found = run(system, KktVector(a, b), Goal(tolerance * size, rounding, error), face.known)
        right = face.known & found.converged
        if setup.model.widened:
            d_lambda = found.solution.rows
            net = inf_norm(face.units.columns * composite.G_adjoint(d_lambda))
            explained = rounding * inf_norm(d_lambda / face.units.rows)
            right &= explained <= tuning.most_rounded_share * (net + size)
        right |= every(a == 0) & every(b == 0)
        return jax.tree.map(lambda x: jnp.where(right, x, jnp.nan), found.solution)

    return solve


@full_precision
def _solution_jvp(primals: _Arguments, tangents: _Arguments) -> tuple[Point, Point]:
    model, context, _ = primals
    point, face, step = _solution(*primals), context.face, context.face.units.step
    model = _without_nan(model, context)

    def composite_of(model: Model) -> Composite:
        return Composite(with_barriers(model, context.setup.settings.smoothing))

    def kkt(composite: Composite, pair: Array) -> tuple[Array, Point]:
        """The KKT map and the point, with the prox's argument exactly on the face."""
        y, multiplier = split(pair, composite.size)
        z = face.at.argument(step) + _change(composite.G(y) + step * multiplier)
        resolved = composite.resolve(z, step)
        stationary = composite.gradient(y) + composite.G_adjoint(multiplier)
        errors = join(stationary, resolved.excess - step * multiplier)
        return errors, composite.to_point(y, multiplier, resolved.w)

    # Second derivatives need the face's point to move as the solution does.
    composite = composite_of(model)
    moving = composite.from_point(select(face.known, point, face.point))
    pair = join(face.at.y, face.at.multiplier) + _change(join(*moving[:2]))
    _, (errors, direct) = _jvp(lambda model: kkt(composite_of(model), pair), model, tangents[0])
    _, along = jax.linearize(lambda pair: kkt(composite, pair), pair)
    core = _linear_solver(context)

    def solve(_: object, rhs: Array) -> Array:
        a, b = split(rhs, composite.size)
        dy, d_lambda = core(a + composite.G_adjoint(b / step), b)
        return join(dy, d_lambda - b / step)

    def solve_transposed(_: object, rhs: Array) -> Array:
        a, b = split(rhs, composite.size)
        dy, d_lambda = core(a, b)
        return join(dy, d_lambda + (composite.G(dy) - b) / step)

    change = jax.lax.custom_linear_solve(lambda d: along(d)[0], -errors, solve, solve_transposed)
    # Where a prox is constant it would drop even a NaN, so the NaN of a failure is added apart.
    given = sum(jnp.sum(t.real) for t in jax.tree.leaves(tangents[0]) if _moves(t))
    alarm = _poison_unless(face.known, jnp.where(face.known, 0, given).astype(model.dtype))
    return point, jax.tree.map(lambda a, b: a + b + alarm, direct, along(change)[1])


_solution.defjvp(_solution_jvp, symbolic_zeros=True)
_objective.defjvp(_objective_jvp, symbolic_zeros=True)
