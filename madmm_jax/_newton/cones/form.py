"""A model as the cone program `minimize xᵀPx / 2 + qᵀx subject to A x + s = b, s in K`."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..._geometry.setup import Point, Setup
from ..._model.model import Model
from ..._tools.arrays import ratio
from ..._tools.reductions import dot, inf_norm, mean
from ...operators._base import Operator
from ...operators._matrices import Dense
from ...prox._cone_product import ConeProduct, Orthant, PsdCones
from ..composite import Composite
from . import tuning
from .lifting import holds_curved_cone, lift
from .pattern import GroupedSparse


class InexactPoint(NamedTuple):
    """A point of the model, which may hold only an ε-subgradient."""

    point: Point
    slackness: Array


class ConicForm(NamedTuple):
    P: Operator
    q: Array
    A: Operator
    b: Array
    cone: ConeProduct
    rows: Array
    """The factors that equilibrate A, as do `columns`. They map each cone onto itself."""
    columns: Array
    primal: Array
    """With the next, the sizes of `Units`."""
    dual: Array
    multiplier_of: Callable[[Array], Array]
    """From z to the multiplier λ of `Composite`."""
    pair_of: Callable[[Array, Array, Array], InexactPoint]
    """From x, s and z."""

    @property
    def sigma(self) -> Array:
        return self.dual / self.primal

    def size_of(self, dual: Array, primal: Array) -> Array:
        """Of two residuals, in equilibrated units."""
        dual, primal = self.columns * dual / self.dual, self.rows * primal / self.primal
        return jnp.sqrt(dot(dual, dual) + dot(primal, primal))


def _own_cone(model: Model) -> ConeProduct | None:
    """The cone of a model from `cone_problem`, which has B = 1 and is in this form already."""
    function = model.v.parts[0].function
    return function if isinstance(function, ConeProduct) else None


def is_cone_program(model: Model) -> bool:
    return _own_cone(model) is not None


def has_conic_form(model: Model) -> bool:
    """Whether phi is quadratic, the rest is cones of which one is curved, and it fits in memory."""
    if not model.phi.is_quadratic:
        return False
    size, cone, A = Composite(model).size, _own_cone(model), model.u.parts[0].operator
    if cone is None:
        if size > tuning.most_variables or not holds_curved_cone(model):
            return False
        lifted = jax.eval_shape(_lifted_cone, model)
        return lifted is not None and sum(lifted.sizes) * size <= tuning.most_entries
    if not isinstance(A, GroupedSparse):
        return True
    layouts = zip(cone.groups, A.layouts, strict=True)
    return all(found is not None for g, found in layouts if isinstance(g, PsdCones))


def _lifted_cone(model: Model) -> ConeProduct | None:
    lifted = lift(model, jnp.zeros(model.rows + Composite(model).copies, model.dtype))
    return None if lifted is None else lifted[0]


def conic_form(setup: Setup) -> ConicForm:
    rows, columns = Composite(setup.model).units(setup.plan.scaling)
    return _form(setup.model, rows, columns, setup.units.primal, setup.units.dual)


def unscaled_form(model: Model) -> ConicForm:
    composite = Composite(model)
    shapes = model.rows + composite.copies, composite.size, (), ()
    return _form(model, *(jnp.ones(shape, model.dtype) for shape in shapes))


def _form(model: Model, rows: Array, columns: Array, primal: Array, dual: Array) -> ConicForm:
    composite = Composite(model)
    zero = jnp.zeros(composite.size, model.dtype)
    P, q = composite.hessian(zero), composite.gradient(zero)
    cone = _own_cone(model)
    if cone is not None:

        def own_pair(x: Array, s: Array, z: Array) -> InexactPoint:
            return InexactPoint(composite.to_point(x, z, s), dot(s, z))

        # A loose bound is scaled down, so that its slack starts at about its own size.
        loose = cone.rows_of(Orthant) & (rows * model.c > primal)
        rows = jnp.where(loose, ratio(primal, model.c), rows)
        A = model.u.parts[0].operator
        data = P, q, A, model.c, cone
        return ConicForm(*data, rows, columns, primal, dual, lambda z: z, own_pair)

    def slack_at(image: Array) -> Array:
        return lift(model, image)[1]  # type: ignore[index]

    origin = jnp.zeros_like(rows)
    cone, b = lift(model, origin)  # type: ignore[misc]
    _, along = jax.linearize(slack_at, origin)
    identity = jnp.eye(composite.size, dtype=model.dtype)
    matrix = -jax.vmap(lambda x: along(composite.G(x)), out_axes=1)(identity)

    def multiplier_of(z: Array) -> Array:
        return -jax.linear_transpose(along, origin)(z)[0]

    def pair_of(x: Array, s: Array, z: Array) -> InexactPoint:
        inside = composite.resolve(composite.G(x), rows**-2).w
        point = composite.to_point(x, multiplier_of(z), inside)
        return InexactPoint(point, jnp.abs(dot(z, slack_at(composite.from_point(point)[2]))))

    lengths = matrix**2 @ columns**2
    own_rows = jnp.sqrt(ratio(1, cone.tie(lengths, mean), 1))
    primal = jnp.maximum(primal, inf_norm(jnp.where(lengths > 0, own_rows * b, 0)))
    A = Dense(matrix)
    return ConicForm(P, q, A, b, cone, own_rows, columns, primal, dual, multiplier_of, pair_of)
