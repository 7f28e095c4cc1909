"""How many steps lie between two extrapolations, and between two checks."""

import enum

import jax
import numpy as np

from .._geometry.curvature import is_curved
from .._geometry.metrics import DiagonalMetric, FourierMetric
from .._geometry.setup import Setup, has_derivatives
from .._model.model import Model
from .._tools.tree import Tree, map_nodes, nodes_of, static
from ..operators._signal import Convolution
from ..prox._spectral import is_spectral
from ..smooth._recognised import Expanded
from . import tuning


class Acceleration(enum.Enum):
    NONE = enum.auto()
    ANDERSON = enum.auto()
    HALPERN = enum.auto()
    MOMENTUM = enum.auto()

    @staticmethod
    def of(setup: Setup) -> "Acceleration":
        model, plan, options = setup.model, setup.plan, setup.settings.options
        metric = plan.metrics[0]
        if options.plain or options.active_set:
            return Acceleration.NONE
        if options.keeps_anderson or not options.adapt or plan.guarded:
            return Acceleration.ANDERSON
        if not model.rows:
            suits = not model.v.size and isinstance(metric, DiagonalMetric)
            large = model.u.size >= tuning.momentum_from
            return Acceleration.MOMENTUM if suits and large else Acceleration.ANDERSON
        suits = model.slack is not None or not model.v.size
        suits &= isinstance(metric, DiagonalMetric | FourierMetric)
        # Such steps converge linearly, and cost far more than Anderson's extrapolation of them.
        suits &= not (decomposes(model) and plan.separable_quadratic and not plan.linear)
        suits &= not (decomposes(model) and is_curved(model.w))
        large = model.u.size >= tuning.halpern_from
        if not suits or not large:
            return Acceleration.ANDERSON
        has_one_row = model.rows == 1 and not model.v.size and isinstance(metric, DiagonalMetric)
        # The search for its multiplier takes the prox several times in a step.
        is_worth_it = has_dear_products(model) and not decomposes(model) and not plan.linear
        return Acceleration.MOMENTUM if has_one_row and is_worth_it else Acceleration.HALPERN

    @property
    def takes_strides(self) -> bool:
        return self in (Acceleration.HALPERN, Acceleration.MOMENTUM)


class Schedule(Tree):
    """A round has `groups` groups of `steps` steps. Anderson remembers one round."""

    groups: int = static()
    steps: int = static()

    @staticmethod
    def of(setup: Setup) -> "Schedule":
        model, options = setup.model, setup.settings.options
        if options.plain or options.active_set:
            return Schedule(*tuning.round_without_anderson)
        if Acceleration.of(setup).takes_strides:
            if decomposes(model):
                return Schedule(*tuning.stride_of_decompositions)
            dear = has_dear_products(model)
            return Schedule(*tuning.stride_of_products if dear else tuning.stride_of_passes)
        if decomposes(model):
            fits = model.w.size < tuning.huge_matrix
            return Schedule(*tuning.round_of_dear_steps if fits else tuning.usual_round)
        state_size = model.w.size + model.rows
        if stored_numbers(model) > tuning.dear_step * state_size:
            return Schedule(*tuning.round_of_dear_steps)
        if state_size <= tuning.tiny_state and has_derivatives(model):
            return Schedule(*tuning.round_of_tiny_steps)
        return Schedule(*tuning.round_beyond_the_cache if model.is_large else tuning.usual_round)

    @property
    def length(self) -> int:
        return self.groups * self.steps


def stored_numbers(model: Model) -> int:
    """About how many numbers a step reads in phi and the constraint."""
    phi = map_nodes(lambda term: term.inner, model.phi, Expanded)
    return sum(np.size(leaf) for leaf in jax.tree.leaves((phi, model.w.operator)))


def has_dear_products(model: Model) -> bool:
    """Whether they cost more than a step's passes over its vectors."""
    filters = nodes_of((model.phi, model.w.operator), Convolution)
    state_size = model.w.size + model.rows
    return bool(filters) or stored_numbers(model) > tuning.dear_product * state_size


def decomposes(model: Model) -> bool:
    """Whether a step decomposes a matrix."""
    return any(is_spectral(part.function) for part in model.w.parts)
