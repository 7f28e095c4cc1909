"""How many steps lie between two extrapolations, and between two checks."""

import jax
import numpy as np

from .._geometry.setup import Setup, has_derivatives
from .._model.model import Model
from .._tools.tree import Tree, static
from ..prox._spectral import is_spectral
from . import tuning


class Schedule(Tree):
    """A round has `groups` groups of `steps` steps. Anderson remembers one round."""

    groups: int = static()
    steps: int = static()

    @staticmethod
    def of(setup: Setup) -> "Schedule":
        model, options = setup.model, setup.settings.options
        if options.plain or options.interior_first:
            return Schedule(*tuning.round_without_anderson)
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
    return sum(np.size(leaf) for leaf in jax.tree.leaves((model.phi, model.w.operator)))


def decomposes(model: Model) -> bool:
    """Whether a step decomposes a matrix."""
    return any(is_spectral(part.function) for part in model.w.parts)
