"""How many steps lie between two extrapolations, and between two checks.

An Anderson update makes some thirty passes over the state, so the cheaper a step is beside that,
the more steps go between two updates. The thresholds were measured on a CPU.
"""

import jax
import numpy as np

from .._geometry.setup import Setup, has_derivatives
from .._model.model import Model
from .._tools.tree import Tree, static
from ..prox._spectral import is_spectral

_DENSE_DATA = 150  # stored numbers for each entry of the state, from which a step outweighs it
_TINY = 256  # entries of the state, up to which launching kernels is the whole cost
_HUGE_MATRIX = 10**6  # entries, from which ten copies of the state take too much memory


class Rhythm(Tree):
    """A round has `groups` groups of `steps` steps. Anderson remembers one round."""

    groups: int = static()
    steps: int = static()

    @staticmethod
    def of(setup: Setup) -> "Rhythm":
        model, options = setup.model, setup.settings.options
        if options.plain or options.lean:
            return _UNACCELERATED
        if decomposes(model):
            return _EVERY_STEP if model.w.size < _HUGE_MATRIX else _EVERY_OTHER_STEP
        state_size = model.w.size + model.rows
        if stored_numbers(model) > _DENSE_DATA * state_size:
            return _EVERY_STEP
        if state_size <= _TINY and has_derivatives(model):
            return _SELDOM  # the finish comes soon anyway
        return _BEYOND_THE_CACHE if model.is_large else _EVERY_OTHER_STEP

    @property
    def length(self) -> int:
        return self.groups * self.steps


_UNACCELERATED = Rhythm(groups=1, steps=10)
_EVERY_STEP = Rhythm(groups=10, steps=1)
_EVERY_OTHER_STEP = Rhythm(groups=5, steps=2)
_SELDOM = Rhythm(groups=2, steps=5)
_BEYOND_THE_CACHE = Rhythm(groups=3, steps=10)


def stored_numbers(model: Model) -> int:
    """About how many numbers a step reads in phi and the constraint."""
    return sum(np.size(leaf) for leaf in jax.tree.leaves((model.phi, model.w.operator)))


def decomposes(model: Model) -> bool:
    """Whether a step decomposes a matrix."""
    return any(is_spectral(part.function) for part in model.w.parts)
