"""Gather all that is computed once for a problem."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._model.model import Block, Model
from .._tools.faults import Check
from .._tools.tree import Tree, static
from .._tools.vectors import cut, spans
from ..operators._base import Operator, ZeroMap
from ..operators._products import gram
from . import preconditioner
from .bounds import bounds_of
from .choice import Pieces, can_be_exact, choose_metric, diagonal_metric, given_metric
from .curvature import is_curved, prox_curvature
from .metrics import CholeskyMetric, ExactMetric, Metric
from .scaling import Scaling, equilibrate, with_heavy_equalities


class Proximal(NamedTuple):
    """The paper's proximal terms, where the user gives them."""

    S: Operator | None = None
    T: Operator | None = None


NO_PROXIMAL = Proximal()


class Plan(Tree):
    """Nothing here depends on c, on linear terms or on a prox's parameters, so batches share it."""

    scaling: Scaling
    weights: Array
    """Row i has the penalty `σ * weights[i]`."""
    metrics: tuple[Metric, Metric]
    Q21: Operator
    eta: Array
    diagonals: tuple[Array, Array]
    """Of Q and of H."""
    convex: Array
    guarded: bool = static()
    """Whether H is a guess, which the loop must check."""
    replans: bool = static(default=False)
    """Whether the curvature varies so much that the loop must plan again as it goes."""
    reused: bool = static(default=False)
    """Whether a user holds it for many solves."""
    separable_quadratic: bool = static(default=False)
    """Whether phi is a quadratic with a diagonal Hessian."""
    linear: bool = static(default=False)
    """Whether that Hessian is zero."""

    def for_one_solve(self) -> "Plan":
        """The plan for a solve that shares it with no other. A guard changes metrics too often."""
        if self.reused or self.guarded or self.replans:
            return self
        return self._replace(metrics=tuple(metric.for_one_solve() for metric in self.metrics))

    @property
    def holds_one_sigma(self) -> bool:
        """Whether it must be `factored` again when σ changes."""
        return any(isinstance(metric, CholeskyMetric) for metric in self.metrics)

    @property
    def solves_systems(self) -> bool:
        """Whether a step calls a sparse, low-rank or iterative linear solver."""
        return any(type(metric) is ExactMetric for metric in self.metrics)

    def factored(self, sigma: Array, h_scale: Array) -> "Plan":
        return self._replace(metrics=tuple(x.factored(sigma, h_scale) for x in self.metrics))


def make_plan(
    model: Model,
    plain: bool,
    proximal: Proximal = NO_PROXIMAL,
    sigma: Array | None = None,
    local: bool = False,
) -> tuple[Plan, list[Check]]:
    """A given S or T fixes σ and rules out row weights. A `local` plan fits the start alone."""
    (Q, H, eta), convex = bounds_of(model, local)
    diagonals = Q.diagonal(model.dtype), H.diagonal(model.dtype)
    curvature = jnp.abs(diagonals[0]) + diagonals[1]
    if local:
        curvature += prox_curvature(model.w, model.first_point())
    scaling = equilibrate(model, curvature, local)
    given = any(term is not None for term in proximal)
    u, v = spans([model.u.size, model.v.size])
    weights, unit = scaling.rows**2, scaling.columns**-2
    shape, fills_in = None, model.fills_in and not plain and not given

    def pieces_of(block: Block, at: range) -> Pieces:
        return Pieces(Q.window(at, at), H.window(at, at), gram(block.operator, weights))

    if plain or given:
        weights, unit = jnp.ones((), model.dtype), jnp.ones_like(unit)
    elif can_be_exact(model.u, pieces_of(model.u, u), fills_in):
        weights = with_heavy_equalities(model, weights)
    elif preconditioner.suits(model):
        weights, shape = preconditioner.precondition(model, scaling, curvature)

    metrics, checks = [], []
    for block, at, term, name in zip((model.u, model.v), (u, v), proximal, "ST", strict=True):
        pieces = pieces_of(block, at)
        if shape is not None and block is model.u:
            metrics.append(diagonal_metric(block, pieces, cut(unit, at), shape))
        elif term is None:
            metrics.append(choose_metric(block, pieces, cut(unit, at), fills_in))
        else:
            assert sigma is not None
            metric, more = given_metric(block, pieces, term.ready(), sigma, name)
            metrics.append(metric)
            checks += more
    plan = Plan(
        scaling=scaling,
        weights=weights,
        metrics=(metrics[0], metrics[1]),
        Q21=Q.window(v, u),
        eta=jnp.asarray(eta, model.dtype),
        diagonals=diagonals,
        convex=convex,
        guarded=model.is_sampled and not given,
        replans=(model.is_sampled or is_curved(model.w)) and not given and not plain,
        separable_quadratic=model.phi.is_quadratic and Q.is_diagonal,
        linear=model.phi.is_quadratic and isinstance(Q, ZeroMap),
    )
    return plan, checks
