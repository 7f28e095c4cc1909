"""Derivatives of a solution, from the KKT conditions rather than the iterations.

In the composite form `minimize f(y) + g(G y)`, a change of the data moves the solution by

    W dy + Gᵀ dλ = a        dλ ∈ ∂²g (G dy - b)

where a and b come from differentiating the data at the fixed solution. The system is symmetric, so
one solver serves both modes. It is singular wherever y or λ is not unique, and is therefore solved
by the proximal iteration of the Newton finish, with the same matrix.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero

from ._iterate.composite import Composite
from ._iterate.setup import Point, Setup
from ._iterate.state import Progress
from ._iterate.verdicts import RUNNING
from ._model import Model
from ._solution import Status
from ._systems import choose
from ._tools.arrays import by_precision, full_precision
from ._tools.reductions import peak
from ._tools.tree import is_float, select
from ._tools.vectors import join, split
from .operators._algebra import block_diagonal

Pair = tuple[Array, Array]
_MOST_ROUNDS = 200


class _Context(NamedTuple):
    """What the derivative needs beside the model. None of it is differentiated."""

    setup: Setup
    point: Point
    usable: Array


def differentiable(model: Model, setup: Setup, progress: Progress) -> tuple[Point, Array]:
    """The final point and its objective, as functions of the model."""
    fixed_budget = (progress.status == RUNNING) & (setup.settings.tol == 0)
    context = _Context(
        setup, progress.point, (progress.status == int(Status.SOLVED)) | fixed_budget
    )
    point = _solution(model, context)
    return point, _objective(model, context, point)


@jax.custom_jvp
def _solution(model: Model, context: _Context) -> Point:
    return context.point


@jax.custom_jvp
def _objective(model: Model, context: _Context, point: Point) -> Array:
    return model.objective(point.w, point.slope)


def _without_nan(model: Model) -> Model:
    """A failed member's zero cotangent must not meet its NaN on the way to a shared parameter."""

    def clean(tree: Any, keep: Any) -> Any:
        return jax.tree.map(lambda x: jnp.where(keep(x), x, 0) if is_float(x) else x, tree)

    model = clean(model, lambda x: ~jnp.isnan(x))  # a bound may be infinite
    return model._replace(phi=clean(model.phi, jnp.isfinite))


def _linearize(function: Any, model: Model, tangent: Model) -> Any:
    """The change of `function(model)`. Data with no tangent are left out, so no work goes to them."""
    leaves, structure = jax.tree.flatten(_without_nan(model))
    tangents = jax.tree.leaves(tangent)
    moving = [i for i, t in enumerate(tangents) if not isinstance(t, SymbolicZero) and is_float(t)]

    def of_moving(*values: Array) -> Any:
        changed = dict(zip(moving, values, strict=True))
        return function(structure.unflatten(changed.get(i, leaf) for i, leaf in enumerate(leaves)))

    return jax.jvp(of_moving, [leaves[i] for i in moving], [tangents[i] for i in moving])[1]


def _safe(context: _Context, point: Point) -> Point:
    w = context.setup.model.first_point()
    harmless = Point(jnp.where(jnp.isfinite(w), w, 0), jnp.zeros_like(point.x), jnp.zeros_like(w))
    return select(context.usable, point, harmless)


def _natural(setup: Setup) -> Array:
    sigma = setup.units.force / setup.units.length
    return jnp.where(jnp.isfinite(sigma) & (sigma > 0), sigma, 1)


def _finite_or_one(factors: Array) -> Array:
    return jnp.where(jnp.isfinite(factors) & (factors > 0), factors, 1)


def _poison_unless(valid: Array, tangent: Array) -> Array:
    """`tangent`, but NaN where it is not zero and not `valid`; its transpose does the same."""

    def solve(_: Any, x: Array) -> Array:
        return jnp.where(valid | (x == 0), x, jnp.nan)

    return jax.lax.custom_linear_solve(lambda x: x, tangent, solve, symmetric=True)


@full_precision
def _objective_jvp(primals: Any, tangents: Any) -> Pair:
    """The envelope theorem: only the Lagrangian's own dependence on the data counts."""
    model, context, point = primals
    w, x, slope = _safe(context, point)
    step = _finite_or_one(context.setup.plan.scaling.columns**2 / _natural(context.setup))
    z = w + step * slope

    def lagrangian(model: Model) -> Array:
        # Through the Moreau envelope, the parameters of a set count too.
        near = model.w.prox(z, step)
        envelope = model.w.penalty(near, (z - near) / step) + jnp.sum((z - near) ** 2 / step) / 2
        return model.phi.value(w) + envelope + jnp.vdot(x, model.w.operator.mv(w) - model.c)

    change = _linearize(lagrangian, model, tangents[0])
    return _objective(*primals), _poison_unless(context.usable, change)


@full_precision
def _solution_jvp(primals: Any, tangents: Any) -> tuple[Point, Point]:
    model, context = primals
    point = _solution(model, context)
    composite, setup = Composite(_without_nan(model)), context.setup
    y, multiplier, image = composite.from_point(_safe(context, point))
    step = _finite_or_one(composite.units(setup.plan.scaling)[0] ** -2 / _natural(setup))

    def kkt(composite: Composite, pair: Array) -> tuple[Array, Point]:
        """The KKT map and the point, with the prox's argument exactly on its graph."""
        y, multiplier = split(pair, composite.size)
        resolved = composite.resolve(composite.G(y) + step * multiplier + offset, step)
        stationary = composite.gradient(y) + composite.G_adjoint(multiplier)
        errors = join(stationary, resolved.excess - step * multiplier)
        return errors, composite.to_point(y, multiplier, resolved.w)

    pair, offset = join(y, multiplier), jax.lax.stop_gradient(image - composite.G(y))
    errors, direct = _linearize(lambda model: kkt(Composite(model), pair), model, tangents[0])
    _, along = jax.linearize(lambda pair: kkt(composite, pair), pair)
    core = _Core(*jax.lax.stop_gradient((composite, y, multiplier, image)), context)

    def solve(_: Any, rhs: Array) -> Array:
        a, b = split(rhs, composite.size)
        dy, force = core.solve(a + composite.G_adjoint(b / step), b)
        return join(dy, force - b / step)

    def solve_transposed(_: Any, rhs: Array) -> Array:
        a, b = split(rhs, composite.size)
        dy, force = core.solve(a, b)
        return join(dy, force + (composite.G(dy) - b) / step)

    change = jax.lax.custom_linear_solve(lambda d: along(d)[0], -errors, solve, solve_transposed)
    return point, jax.tree.map(jnp.add, direct, along(change)[1])


class _Core(NamedTuple):
    composite: Composite
    y: Array
    multiplier: Array
    image: Array
    context: _Context

    def solve(self, a: Array, b: Array) -> Pair:
        """dy and dλ. They are NaN if the solve or this iteration failed, unless a and b are zero."""
        composite, setup, dtype = self.composite, self.context.setup, a.dtype
        options, sigma = setup.settings.options, _natural(setup)
        rows, columns = composite.units(setup.plan.scaling)
        method = _method(composite, options.backward)
        stiff = (
            by_precision(dtype, 1e6, 1e2)
            if method != "iterative"
            else by_precision(dtype, 1e2, 1e1)
        )
        penalty = stiff * sigma * rows**2
        damping = by_precision(dtype, 1e-8, 1e-4) * sigma / columns**2
        blocks = composite.stiffness(self.image + self.multiplier / penalty, penalty)
        inverse = composite.solver(self.y, blocks, damping, guard=4, method=method)
        hessian, stiffness = composite.hessian(self.y), block_diagonal(blocks)

        def size(dual: Array, primal: Array) -> Array:
            return jnp.maximum(peak(columns * dual), sigma * peak(rows * primal))

        wanted = (options.backward_tol or by_precision(dtype, 1e-8, 1e-4)) * size(a, b)

        def errors(dy: Array, old_force: Array) -> tuple[Array, Pair]:
            force = stiffness.mv(composite.G(dy) - b + old_force / penalty)
            return force, (
                hessian.mv(dy) + composite.G_adjoint(force) - a,
                (force - old_force) / penalty,
            )

        def refine(state: Any) -> Any:
            (dy, force), _, old, count, _ = state
            move = -inverse(errors(dy, force)[1][0])
            new_force, new = errors(dy + move, force)
            # With no exact solution the errors settle at their least; the iterates then drift.
            settled = size(new[0] - old[0], new[1] - old[1]) <= 1e-2 * wanted
            settled &= size(new[0] + damping * move, 0 * b) <= wanted
            done = (size(*new) <= wanted) | settled
            return (dy + move, new_force), (move, new_force - force), new, count + 1, done

        zeros = jnp.zeros_like(a), jnp.zeros_like(b)
        idle = jnp.all(a == 0) & jnp.all(b == 0)
        start = zeros, zeros, (zeros[0] + jnp.inf, zeros[1]), jnp.zeros((), dtype), idle
        found, drift, last, count, done = jax.lax.while_loop(
            lambda state: ~state[-1] & (state[3] < _MOST_ROUNDS) & self.context.usable,
            refine,
            start,
        )
        drifted = jnp.where(size(*last) > wanted, count, 0)
        found = jax.tree.map(lambda x, d: x - drifted * d, found, drift)
        return jax.tree.map(lambda x: jnp.where(done, x, jnp.nan), found)


def _method(composite: Composite, choice: str) -> str:
    method = composite.newton_method()
    if choice == "direct" and method == "iterative":
        choose.refuse_beyond_dense_limit(composite.size, 'backward="direct"', 'use "iterative"')
        return "dense"
    return choice if choice == "iterative" else method


_solution.defjvp(_solution_jvp, symbolic_zeros=True)
_objective.defjvp(_objective_jvp, symbolic_zeros=True)
