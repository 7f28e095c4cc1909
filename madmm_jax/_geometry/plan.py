"""Gather all that is computed once for a problem."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from .._model.model import Model
from .._tools.faults import Check
from .._tools.tree import Tree, static
from .._tools.vectors import cut, spans
from ..operators._base import Operator
from ..operators._products import gram
from .bounds import bounds_of
from .choice import Pieces, choose_metric, given_metric
from .metrics import CholeskyMetric, Metric
from .scaling import Scaling, equilibrate, penalty_weights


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
    reused: bool = static(default=False)
    """Whether a user holds it for many solves."""

    def for_one_solve(self) -> "Plan":
        """The plan for a solve that shares it with no other. A guard changes metrics too often."""
        if self.reused or self.guarded:
            return self
        return self._replace(metrics=tuple(metric.for_one_solve() for metric in self.metrics))

    @property
    def holds_one_sigma(self) -> bool:
        """Whether it must be `factored` again when σ changes."""
        return any(isinstance(metric, CholeskyMetric) for metric in self.metrics)

    def factored(self, sigma: Array, loosen: Array) -> "Plan":
        metrics = (
            metric.factored(sigma, loosen) if isinstance(metric, CholeskyMetric) else metric
            for metric in self.metrics
        )
        return self._replace(metrics=tuple(metrics))


def make_plan(
    model: Model, plain: bool, proximal: tuple[Any, Any] = (None, None), sigma: Any = None
) -> tuple[Plan, list[Check]]:
    """`proximal` holds S and T where the user gives them. They fix σ and rule out row weights."""
    (Q, H, eta), convex = bounds_of(model)
    diagonals = Q.diagonal(model.dtype), H.diagonal(model.dtype)
    scaling = equilibrate(model, jnp.abs(diagonals[0]) + diagonals[1])
    given = any(term is not None for term in proximal)
    weights, unit = penalty_weights(model, scaling), scaling.columns**-2
    if plain or given:
        weights, unit = jnp.ones((), model.dtype), jnp.ones_like(unit)

    metrics, checks = [], []
    u, v = spans([model.u.size, model.v.size])
    for block, at, term, name in zip((model.u, model.v), (u, v), proximal, "ST", strict=True):
        pieces = Pieces(Q.window(at, at), H.window(at, at), gram(block.operator, weights))
        if term is None:
            metrics.append(choose_metric(block, pieces, cut(unit, at)))
        else:
            metric, more = given_metric(block, pieces, term.ready(), sigma, name)
            metrics.append(metric)
            checks += more
    guarded = "sampled" in model.phi.origins and not given
    eta = jnp.asarray(eta, model.dtype)
    plan = Plan(
        scaling, weights, (metrics[0], metrics[1]), Q.window(v, u), eta, diagonals, convex, guarded
    )
    return plan, checks
