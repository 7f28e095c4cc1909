"""The test for `SOLVED`: every row, every column, and the objective.

With C = [A B] and ξ a subgradient of p + q at w, the residuals are

    r = A u + B v - c        d = ∇φ + Cᵀx + ξ

Each entry is held to the tolerance times its own terms, as in the componentwise backward error of
W. Oettli and W. Prager (1964), so that no large row or column hides another. Small residuals can
still add up. By convexity the objective is within `<|x|, |r|> + <|d|, |w - w*|>` of the optimum,
and that is held to the tolerance too, with the size of w for the unknown distance.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._geometry.setup import Point, Setup, has_derivatives
from .._model.model import Model
from .._tools.arrays import epsilon, error_size, finite_or, noise, ratio
from .._tools.compile import scoped
from .._tools.reductions import dot, inf_norm, summarize
from .._tools.tree import Tree, nodes_of
from .._tools.vectors import cut, head, split
from ..prox._base import Cone
from ..prox._custom import lacks_value
from ..smooth._base import hessian_of
from ..smooth._quadratic import Quadratic
from ..smooth._recognised import Expanded
from . import duality, tuning


def _entry(index: int) -> property:
    return property(lambda self: self.values[..., index])


class Residuals(Tree):
    values: Array
    """All in one array, which XLA computes and selects in one kernel rather than ten."""

    primal = _entry(0)
    """The largest residual over 1 plus the largest term, in the user's units; as is `dual`."""
    dual = _entry(1)
    scaled_primal = _entry(2)
    """The same in the equilibrated problem. These two steer σ."""
    scaled_dual = _entry(3)
    worst = _entry(4)
    """The largest measure that the tolerance covers."""
    distance = _entry(5)
    """How far the point is from a solution. Unlike `worst`, it falls from the first step on."""
    backward = _entry(6)
    """The normwise backward error, which stops falling at a few roundings."""
    objective_error = _entry(7)
    of_rows = _entry(8)
    """The part of `worst` that comes from the rows; as is `of_columns`."""
    of_columns = _entry(9)

    @staticmethod
    def unknown(like: Array) -> "Residuals":
        return Residuals(jnp.full(10, jnp.inf, like.dtype))

    @property
    def at_rounding(self) -> Array:
        """Whether rounding may be all that is left in them."""
        dtype = self.values.dtype
        rounding = tuning.at_rounding(dtype) * epsilon(dtype)
        # One large row makes the others' errors small in norm, so each entry must be fair too.
        return (self.backward <= rounding) & (self.worst <= tuning.trusted)


class _Equations(NamedTuple):
    """The rows, or the columns. All but `factors` are magnitudes, in the user's units."""

    error: Array
    terms: Array
    """The largest of the terms whose sum the error is."""
    products: Array
    """The size of the products inside those terms, before they cancel."""
    counted: Array
    """The part of those products that the tolerance is relative to. The rest only sets rounding."""
    constant: Array
    factors: Array
    """Those that equilibrate the equations."""


def _magnitude(*terms: Array) -> Array:
    largest = jnp.abs(terms[0])
    for term in terms[1:]:
        largest = jnp.maximum(largest, jnp.abs(term))
    return largest


def _rows(setup: Setup, w: Array) -> _Equations:
    model = setup.model
    u, v = split(w, model.u.size)
    Au, Bv = model.u.operator.mv(u), model.v.operator.mv(v)
    products = finite_or(jnp.sqrt(setup.units.squares.mv(w**2)), 0)
    constant = model.c
    if model.slack is not None and not model.v.separable:  # it has no constant for each row
        constant = jnp.zeros_like(model.c)
    elif model.slack is not None and model.v.parts[0].function.is_set:  # the bound is one too
        constant = model.c - Bv
    return _Equations(
        error=error_size(Au + Bv - model.c),
        terms=_magnitude(Au, Bv, model.c),
        products=products,
        counted=products,
        constant=jnp.abs(constant),
        factors=jnp.broadcast_to(setup.plan.scaling.rows, model.rows),
    )


def _columns(setup: Setup, point: Point, curvature: Array) -> _Equations:
    model, linear = setup.model, setup.units.linear
    gradient, CTx = model.phi.gradient(point.w), model.w.operator.rmv(point.x)
    is_qp = setup.settings.options.qp
    parts = (gradient - linear, linear) if is_qp else (gradient, point.subgradient)
    return _Equations(
        error=error_size(gradient + CTx + point.subgradient),
        terms=_magnitude(*parts, CTx),
        products=finite_or(jnp.sqrt(setup.units.squares.rmv(point.x**2)) + curvature, 0),
        counted=finite_or(curvature, 0),  # multipliers that are not unique may be huge, and cancel
        constant=jnp.abs(linear),
        factors=setup.plan.scaling.columns,
    )


def _gradient_change(setup: Setup, w: Array, size: Array) -> Array:
    """About how much each entry of the gradient would change if w changed by its own size."""
    model, (of_Q, of_H) = setup.model, setup.plan.diagonals
    varying = [term for term in model.phi.summands() if not term.is_quadratic]
    if not varying or not has_derivatives(model):
        return (jnp.abs(of_Q) + of_H) * size
    signs = jnp.sign(noise(len(w), w.dtype))
    if model.is_sampled:  # Q is zero, and H holds only near where it was measured
        return finite_or(jnp.abs(model.phi.hessian(w).mv(signs * size)), 0)
    return jnp.abs(of_Q) * size + jnp.abs(hessian_of(varying, w).mv(signs * size))


def _sizes(model: Model, w: Array) -> Array:
    """|w|; or a small size if w is zero up to the rounding inside a plain function."""
    if not model.phi.origins & {"sampled", "constant"} and model.phi.is_quadratic:
        return jnp.abs(w)
    eps = epsilon(w.dtype)
    return jnp.where(inf_norm(w) < tuning.zero_point * eps, 10 * eps**0.5, jnp.abs(w))


def objective_size(model: Model, point: Point) -> Array:
    if not lacks_value(model.w):
        return jnp.abs(model.objective(point.w, point.subgradient))
    # The value of a user's prox takes a quadrature. It is 0 for a set, and <ξ, w> for a norm.
    smooth = model.phi.value(point.w)
    return jnp.minimum(jnp.abs(smooth), jnp.abs(smooth + jnp.vdot(point.subgradient, point.w)))


def _splitting_error(model: Model, point: Point) -> Array | float:
    """How far the objective at `minimize`'s x is from that of its split.

    A penalty may be far steeper than its multiplier, so that a small residual costs it much.
    """
    if model.copies is None or lacks_value(model.w):
        return 0.0
    w, _, subgradient = point
    return error_size(model.users_objective(w, subgradient) - model.objective(w, subgradient))


def _complementarity(model: Model, point: Point) -> Array | float:
    """`<w, ξ>` over the cones. A projection makes it zero only up to the rounding of its largest
    entry, which far from the origin can cost the objective all of its digits."""
    products = [
        jnp.abs(dot(cut(point.w, at), cut(point.subgradient, at)))
        for part, at in model.w.pieces
        if isinstance(part.function, Cone) and not part.function.separable
    ]
    return sum(products, 0.0)


def _has_rounded_Q(model: Model) -> bool:
    """Whether the user gave a Hessian by its entries. One that we expanded keeps its rank."""
    given = (x.Q for x in nodes_of(model.phi, Quadratic, Expanded) if isinstance(x, Quadratic))
    return any(Q.has_entries and not Q.is_diagonal for Q in given)


class _Summary(NamedTuple):
    """Of the rows, or the columns: maxima, of which the `scaled` are equilibrated, and sums.

    The sums are weighted by the equations' variable in the Lagrangian, |x| for the rows and |w| for
    the columns. So they have the units of the objective.
    """

    error: Array
    terms: Array
    scaled_error: Array
    scaled_terms: Array
    scaled_size: Array
    scaled_variable: Array
    error_sum: Array
    terms_sum: Array
    products_sum: Array
    more: list[Array]

    @staticmethod
    def of(side: _Equations, included: Array, variable: Array, *more: Array) -> "_Summary":
        """The terms of those not `included` are left out of the maxima. `more` are summed too."""
        terms = jnp.where(included, side.terms, 0)
        scaled = [side.factors * x for x in (side.error, terms, side.terms + side.products)]
        maxima = [side.error, terms, *scaled, variable / side.factors]
        sums = [x * variable for x in (side.error, side.terms, side.products)]
        found = summarize(maxima, [*sums, *more])
        return _Summary._make([*found[:9], found[9:]])


def _allowed(side: _Equations, size: Array, cap: Array | float, most: Array) -> Array:
    """What each error is judged against, which is at most `most`.

    `size` is the largest in the equilibrated problem, and `cap` limits all but the terms.
    """
    floor = jnp.minimum(tuning.floor * size / side.factors, 1)
    own_floor = jnp.clip(tuning.most_floor * side.constant, tuning.zero_size * floor, floor)
    floor = jnp.where(side.constant > 0, own_floor, floor)
    return jnp.minimum(side.terms + jnp.minimum(side.counted + floor, cap), most)


@scoped("verdict")
def measure(setup: Setup, point: Point, slackness: Array | float = 0.0) -> Residuals:
    """`slackness` is ε, if the point holds only an ε-subgradient."""
    model, units, w = setup.model, setup.units, point.w
    eps, size = epsilon(w.dtype), _sizes(model, w)
    curvature = _gradient_change(setup, w, size)
    rows, columns = _rows(setup, w), _columns(setup, point, curvature)
    penalties = duality.penalty_rows(model)
    if penalties:  # their slack's columns have no error, and may outnumber the others
        kept = functools.partial(head, size=model.u.size)
        columns, size, curvature = jax.tree.map(kept, (columns, size, curvature))
    is_kept = jnp.arange(len(size)) < model.kept.size
    row = _Summary.of(rows, jnp.array(True), jnp.abs(point.x))
    scaled = [columns.factors * x for x in (columns.error, columns.products)]
    column = _Summary.of(columns, is_kept, size, curvature * size, size / columns.factors, *scaled)
    second_order, size_sum, scaled_errors, scaled_products = column.more

    # Each row and each column.
    primal_unit, dual_unit = jnp.minimum(units.primal, 1), jnp.minimum(units.dual, 1)
    primal_size = column.scaled_variable + tuning.zero_size * primal_unit
    dual_size = column.scaled_size + tuning.zero_size * dual_unit
    allowed_rows = _allowed(rows, primal_size, jnp.maximum(units.row_norms, 1), 1 + row.terms)
    allowed_columns = _allowed(columns, dual_size, jnp.inf, 1 + column.terms)
    roundings = jnp.minimum(ratio(eps, setup.settings.tol), 1 / tuning.roundings)  # in tolerances
    least = tuning.roundings * roundings

    def worst_entry(side: _Equations, allowed: Array, most: Array | None = None) -> Array:
        excused = least * side.products
        excused = excused if most is None else jnp.minimum(excused, most)
        return inf_norm(error_size(side.error / jnp.maximum(allowed, excused)))

    splitting: Array | float
    if penalties:
        rows = rows._replace(error=duality.without(model, w, penalties, rows.error))
        row_effect, splitting = duality.cost_of_rows(model, point, penalties, rows.error), 0.0
        reach = size + columns.factors * size_sum / len(size)
        dual_effect, is_curved = duality.cost_of_columns(setup, w, columns.error, reach)
        allowed_columns *= jnp.where(is_curved, jnp.inf, tuning.column_margin)
    else:
        row_effect, splitting = row.error_sum, _splitting_error(model, point)
        dual_effect = column.error_sum + scaled_errors * size_sum / len(w)
    most_excused = None
    if w.dtype == jnp.float32:  # far out, ten roundings may be more than all of a row's bound
        unavoidable = tuning.fewest_roundings * roundings * rows.products
        most_excused = jnp.maximum(tuning.most_row_rounding * allowed_rows, unavoidable)
    worst_row = worst_entry(rows, allowed_rows, most_excused)
    worst_column = worst_entry(columns, allowed_columns)

    # The objective. It counts for no more than its variable part, so a constant does not help.
    first_order = row.terms_sum + column.terms_sum
    variation = first_order + second_order
    objective = jnp.fmin(objective_size(model, point), variation)
    unit = jnp.minimum(units.dual * units.primal, 1)
    tiny = tuning.zero_objective * unit
    slackness = jnp.maximum(slackness, _complementarity(model, point))
    primal_effect = row_effect + slackness

    def relative(effect: Array, natural: Array, rounding: Array) -> Array:
        near_zero = jnp.minimum(tuning.zero_size * natural + tiny, 1)
        if w.dtype == jnp.float32:  # there, rounding may be a large share of the objective
            rounding = jnp.minimum(rounding, tuning.most_rounding * objective)
        return effect / _magnitude(objective, near_zero, rounding)

    primal_error = jnp.maximum(primal_effect, splitting)
    # A QP's bound is its duality gap, which needs no margin.
    margin = 1 if setup.settings.options.qp else tuning.gap_margin
    primal_gap = relative(primal_error, first_order, roundings * row.products_sum) / margin
    # A column at zero counts with the mean size of w, and so does its rounding, up to a unit.
    at_zero = jnp.minimum(roundings * scaled_products * size_sum / len(w), unit)
    dual_gap = relative(dual_effect, variation, roundings * column.products_sum + at_zero) / margin
    gap = primal_gap + dual_gap

    if w.dtype == jnp.float64:
        # Rows that are dependent but for the data's rounding can fix a wrong point. Their
        # multipliers are then so large that this rounding moves much of the objective.
        at_risk = epsilon(model.user_dtype) * row.products_sum
        share = at_risk / (objective + second_order + units.dual * units.primal)
        gap = jnp.where(share > tuning.trusted, jnp.maximum(gap, share), gap)
    if model.widened and _has_rounded_Q(model):
        # Likewise, rounding gives a singular Q some curvature, which may end a ray far out.
        scale = objective + jnp.abs(dot(units.linear, w)) + units.dual * units.primal
        share = epsilon(model.user_dtype) * second_order / scale
        gap = jnp.where(share > 1, jnp.maximum(gap, share), gap)

    worst = error_size(_magnitude(worst_row, worst_column, gap))
    scaled_primal = row.scaled_error / (primal_unit + row.scaled_terms)
    scaled_dual = column.scaled_error / (units.dual + column.scaled_terms)
    effect = primal_effect + dual_effect
    normwise = _magnitude(scaled_primal, scaled_dual, effect / (variation + tiny))
    backward = _magnitude(
        row.scaled_error / (row.scaled_size + tuning.zero_size * primal_unit),
        column.scaled_error / dual_size,
        slackness / (variation + tiny),
    )
    is_near = jnp.maximum(worst_row, worst_column) <= tuning.trusted
    values = [
        row.error / (1 + row.terms),
        column.error / (1 + jnp.maximum(column.terms, least * inf_norm(curvature))),
        scaled_primal,
        scaled_dual,
        worst,
        error_size(jnp.sqrt(worst * jnp.maximum(normwise, eps))),
        error_size(backward),
        jnp.where(is_near, effect + splitting, jnp.inf),
        _magnitude(worst_row, primal_gap),
        _magnitude(worst_column, dual_gap),
    ]
    return Residuals(jnp.stack(values))
