"""What a user may ask to keep of each step. When nothing is asked for, this costs nothing."""

import time
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._geometry.setup import Point, Setup
from .._model.solution import History
from .residuals import Residuals, measure


class Sums(NamedTuple):
    w: Array
    x: Array
    steps: Array


class Records(NamedTuple):
    history: History | None
    sums: Sums | None

    @staticmethod
    def empty(setup: Setup, point: Point) -> "Records":
        options, dtype = setup.settings.options, setup.model.dtype
        history = sums = None
        if options.history is not None:
            history = History(*[jnp.full(options.history, jnp.nan, dtype)] * 5)
        if options.ergodic:
            sums = Sums(point.w, point.x, jnp.zeros((), dtype))
        return Records(history, sums)

    def add(
        self, setup: Setup, index: Array, point: Point, x_tilde: Array, sigma: Array
    ) -> "Records":
        """Record step `index`, counted from 0."""
        history, sums = self
        if history is not None:
            residuals = measure(setup, point)
            objective = point.objective(setup.model)
            kkt = jnp.maximum(residuals.primal, residuals.dual)
            row = History(kkt, residuals.primal, residuals.dual, objective, sigma)
            history = jax.tree.map(lambda column, value: column.at[index].set(value), history, row)
        if sums is not None:
            # The paper's means begin with the second iterate; the first stands in until then.
            latest = Sums(point.w, x_tilde, jnp.ones_like(sums.steps))
            sums = jax.tree.map(lambda old, new: jnp.where(index > 1, old, 0) + new, sums, latest)
        return Records(history, sums)


_started = [0.0]
"""When the latest verbose solve ended its set-up."""


def start_clock(setup: Setup) -> None:
    if setup.settings.options.verbose:
        jax.debug.callback(lambda _: _started.__setitem__(0, time.perf_counter()), setup.units.dual)


def announce(
    setup: Setup, phase: str, count: Array, point: Point, residuals: Residuals, sigma: Array
) -> None:
    if setup.settings.options.verbose:

        def show(count: int, objective: float, primal: float, dual: float, sigma: float) -> None:
            line = f"primal {primal:.2e}  dual {dual:.2e}  sigma {sigma:.2e}"
            line += f"  objective {objective: .6e}  time {time.perf_counter() - _started[0]:.3f} s"
            print(f"{phase:6} step {int(count):6d}  {line}", flush=True)

        objective = point.objective(setup.model)
        jax.debug.callback(show, count, objective, residuals.primal, residuals.dual, sigma)
