"""Nesterov's momentum, for a problem with no constraint: the paper's step is then a proximal
gradient step. It is one too if it keeps a single equality exactly.

The gradient is taken only at the prox's results, and extrapolated with them, which is exact for a
quadratic. So one gradient in each step also gives the curvature along that step, and a subgradient
of the objective at its end. The first sets the next step's length. The second drops the momentum
unless it proves that the objective fell: B. O'Donoghue and E. Candès, Adaptive restart for
accelerated gradient schemes, 2015.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._tools.arrays import ratio
from .._tools.reductions import totals
from .._tools.tree import select
from .._verdict.records import Records
from . import tuning
from .one_row import multiplier_of_step
from .working import Leg, Position, WorkingProblem


class _Visit(NamedTuple):
    u: Array
    gradient: Array


class _State(NamedTuple):
    now: _Visit
    before: _Visit
    y: Array
    share: Array
    streak: Array
    records: Records


def momentum_steps(problem: WorkingProblem, start: Position, leg: Leg) -> Position:
    sigma, one = start.sigma, jnp.ones_like(start.sigma)
    model, bound = problem.model, problem.metric.diagonal(sigma, one)

    def prox_step(ahead: _Visit, share: Array, y: Array) -> tuple[Array, Array, Array]:
        """The new u, a subgradient there of all but phi, and the multiplier."""
        if not model.rows:
            return *problem.metric.with_share(share).at(model.u, sigma, one)(*ahead), y
        solve = problem.metric.with_share(share).at(model.u, share * sigma, one)
        a = model.u.operator.rmv(jnp.ones_like(y))
        y = multiplier_of_step(solve, *ahead, (a, model.c[0]), y[0], 1 / (share * bound))
        u, subgradient = solve(ahead.u, ahead.gradient + y * a)
        return u, subgradient + y * a, y[None]

    def step(index: Array, old: _State) -> _State:
        beta = old.streak / (old.streak + 3)
        ahead = jax.tree.map(lambda now, before: now + beta * (now - before), old.now, old.before)
        u, subgradient, y = prox_step(ahead, old.share, old.y)
        new, move = _Visit(u, problem.gradient_after(u, *old.now)), u - ahead.u
        rise = (new.gradient + subgradient) * (u - old.now.u)
        curvature, length, rise = totals(
            (new.gradient - ahead.gradient) * move, bound * move**2, rise
        )
        needed = ratio(curvature, length)
        too_long = (needed > old.share) & (old.share < 1)
        share = jnp.maximum(tuning.share_decay * old.share, tuning.share_margin * needed)
        share = jnp.clip(jnp.where(too_long, tuning.share_growth * share, share), *tuning.shares)
        rejected = too_long & (rise > 0)
        streak = jnp.where(rise > 0, 0, old.streak + 1)
        now, before = select(rejected, (old.now, old.before), (new, old.now))
        streak = jnp.where(rejected, old.streak, streak)
        records = leg.record(old.records, index, now.u, y, sigma)
        return _State(now, before, y, share, streak, records)

    assert start.companion is not None
    both = jax.lax.map(problem.gradient, jnp.stack([start.u, start.companion]))
    now, before = _Visit(start.u, both[0]), _Visit(start.companion, both[1])
    first = _State(now, before, start.y, start.share, start.streak, start.records)
    last = jax.lax.fori_loop(*leg.part, step, first)
    end = start._replace(u=last.now.u, y=last.y, companion=last.before.u, records=last.records)
    return end._replace(share=last.share, streak=last.streak)
