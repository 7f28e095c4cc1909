"""What stays fixed during a solve, and the points that the solve passes around."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._model.model import Model
from .._model.settings import Settings
from .._tools.arrays import epsilon, finite_or, positive_or, ratio
from .._tools.batch import with_members_of
from .._tools.reductions import inf_norm, inf_norms
from .._tools.tree import Tree
from ..operators._base import Operator
from ..prox._cone_product import ConeProduct, Orthant
from ..prox._custom import holds_functions
from . import tuning
from .bounds import local_diagonal
from .curvature import prox_curvature
from .plan import Plan, make_plan
from .scaling import Scaling, equilibrate


class Point(NamedTuple):
    """A candidate solution w, with its multiplier x and a subgradient of p + q."""

    w: Array
    x: Array
    subgradient: Array

    def objective(self, model: Model) -> Array:
        """The one to report."""
        return model.users_objective(self.w, self.subgradient)


class Units(NamedTuple):
    """Typical sizes in the equilibrated problem. They serve where 1 would depend on the units."""

    data: Array
    """Of the right-hand side and the start; zero if both are."""
    primal: Array
    dual: Array
    linear: Array
    """The gradient of a quadratic phi at zero."""

    squares: Operator
    """The squared entries of C = [A B]."""
    row_norms: Array

    @staticmethod
    def of(model: Model, scaling: Scaling, local: bool = False) -> "Units":
        """At the model's start. If `local`, that is near a solution, where gradients are small."""
        columns, curvature, w = scaling.columns, scaling.curvature, model.first_point()
        gradient = jnp.abs(model.phi.gradient(w))
        gradient = jnp.maximum(gradient, _subgradient_sizes(model, w + columns))
        dual, size = inf_norms(columns * finite_or(gradient, 0), w / columns)
        size = jnp.maximum(size, _constants_size(model, scaling.rows * model.c))
        primal = positive_or(jnp.maximum(size, ratio(dual, curvature)), 1)
        reach = primal if local else jnp.minimum(primal, 1)
        dual = positive_or(jnp.maximum(dual, curvature * reach), 1)
        zero = jnp.zeros_like(w)
        linear = model.phi.gradient(zero) if model.phi.is_quadratic else zero
        squares = model.w.operator.squared(model.dtype)
        ones = with_members_of(squares, zero + 1)  # or XLA squares a batch of matrices twice
        return Units(size, primal, dual, linear, squares, jnp.sqrt(squares.mv(ones)))


def _constants_size(model: Model, constants: Array) -> Array:
    """The largest; but a bound such as `x <= 1e10` in a cone program says nothing of x's size."""
    cone, largest = model.v.parts[0].function, inf_norm(constants)
    if not isinstance(cone, ConeProduct) or cone.rows_of(Orthant) is False:
        return largest
    met_at_zero = cone.rows_of(Orthant) & (constants > 0)
    sizes = jnp.where(met_at_zero, 0, constants), ratio(1, jnp.abs(constants))
    others, reciprocal = inf_norms(*sizes)
    return jnp.minimum(largest, tuning.loose_bound * jnp.maximum(others, ratio(1, reciprocal)))


def _subgradient_sizes(model: Model, z: Array) -> Array:
    """The size of the subgradients of p and q near z, leaving out their domains' normals."""
    if all(part.function.is_set for part in model.w.parts) or not has_derivatives(model):
        return jnp.zeros_like(z)
    step = jnp.full_like(z, epsilon(z.dtype))
    return jnp.abs(jax.jvp(lambda t: model.w.prox(z, t), (step,), (jnp.ones_like(z),))[1])


def _differentiate(model: Model) -> Array:
    """A function of the model alone, so that JAX traces it once however often it is asked."""
    w = jnp.zeros(model.w.size, model.dtype)
    return jax.jvp(lambda w: model.w.prox(model.phi.gradient(w), w), (w,), (w,))[1]


def has_derivatives(model: Model) -> bool:
    """Whether JAX can differentiate the proxes. A user's may hold a callback."""
    if not holds_functions(model):
        return True
    try:
        jax.eval_shape(_differentiate, model)
    except (TypeError, ValueError, NotImplementedError):
        return False
    return True


class DenseConstants(NamedTuple):
    """Dense matrices that every Newton step would otherwise form again."""

    hessian: Operator
    """Of the quadratic summands of phi."""
    gram: Operator | None = None
    """Of the equilibrated rows, if they are equalities. With a slack their weights change."""


class Slice(NamedTuple):
    """The part of a phase that one program runs, before it returns to Python."""

    until: Array | np.integer
    """The step from which no further round, or Newton step, begins."""
    is_last: Array | np.bool_ | None = None
    """Whether a stride that reaches that step ends there, and is not just cut."""


class Setup(Tree):
    model: Model
    plan: Plan
    settings: Settings
    units: Units
    constants: DenseConstants | None = None
    rounded_Q: Operator | None = None
    """For the steps of `_admm/images`, while they run."""
    slice: Slice | None = None

    def has_time_at(self, step: Array) -> Array | bool:
        return True if self.slice is None else step < self.slice.until

    @property
    def natural_sigma(self) -> Array:
        """The penalty that matches the objective's curvature, or its gradient if it has little."""
        return positive_or(self.units.dual / self.units.primal, 1)

    @property
    def newton_sigma(self) -> Array:
        """The natural σ falls far below phi's curvature if some variable is large."""
        return jnp.maximum(self.natural_sigma, self.plan.scaling.curvature)

    def planned_at(self, w: Array) -> "Setup":
        """The same problem, with the bounds, the scaling and the metrics that fit the point w."""
        model, old = self.model.starting_at(w), self.plan
        plan, _ = make_plan(model, plain=False, local=True)
        plan = plan._replace(convex=old.convex, reused=old.reused)
        return self._replace(plan=plan, units=Units.of(model, plan.scaling, local=True))

    def scaled_at(self, w: Array) -> "Setup":
        """The same, but only the scaling, and from phi's own curvature rather than a bound."""
        model = self.model.starting_at(w)
        curvature = local_diagonal(model, w) + prox_curvature(model.w, w)
        scaling = equilibrate(model, curvature, local=True)
        units = Units.of(model, scaling, local=True)
        return self._replace(plan=self.plan._replace(scaling=scaling), units=units)

    def point(self, w: Array, x: Array, subgradient: Array) -> Point:
        """The point to report. A plain solve keeps the paper's own multiplier."""
        x = x if self.settings.options.plain else self.model.multiplier(x, subgradient)
        return Point(w, x, subgradient)

    def cold_point(self, w: Array | None = None) -> Point:
        """With no multipliers; by default at the model's start."""
        w = self.model.first_point() if w is None else w
        return Point(w, jnp.zeros(self.model.rows, w.dtype), jnp.zeros_like(w))

    def h_scale_at(self, inflation: Array | None = None) -> Array:
        """The factor on H in the metrics, with the guard's. τ > 1 needs S ⪰ ηD1 and T ⪰ ηD2."""
        inflation = jnp.ones((), self.model.dtype) if inflation is None else inflation
        return inflation * (1 + jnp.where(self.settings.tau > 1, self.plan.eta, 0))
