"""What a Newton-type method is to the finish: `init`, and `step`, which offers a point."""

from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

from jax import Array

from .._geometry.setup import Point, Setup
from .._linear.system import System
from .._model.model import Model

S = TypeVar("S")


class Start(NamedTuple):
    """The best that the solve has found so far."""

    point: Point
    residual: Array
    """That point's largest relative residual."""
    sigma: Array
    """ADMM's penalty."""


class Candidate(NamedTuple):
    """What a step offers. The verdict alone decides what it is worth."""

    point: Point
    y_move: Array
    """The last move of y (see `Composite`), which may be a ray."""
    multiplier_move: Array
    """The last move of λ, which may prove infeasibility."""
    slackness: Array | float = 0.0
    """ε, if the point holds only an ε-subgradient, as inside a cone. It adds to the gap."""
    inner_steps: Array | int = 0
    """The iterations that its linear solves took."""
    exhausted: Array | bool = False
    """Whether the method knows that it can do no more."""
    polishing: Array | bool = False
    """Whether it holds a point that meets the tolerance, and will offer that in a few steps."""


class NewtonMethod(NamedTuple, Generic[S]):
    name: str
    suits: Callable[[Model], bool]
    """Whether it can take a problem. This may look at shapes and kinds, not at values."""
    init: Callable[[Setup, Start], S]
    step: Callable[[Setup, S], tuple[S, Candidate]]
    patience: int
    """The steps in which its residual must halve, or it gives up."""
    system: Callable[[Model], System]
    """One with the structure of those that its steps solve."""
    needs_direct: bool = False
    """Whether it is useless unless that system is factored."""
    suffices: Callable[[Model], bool] = lambda model: False
    """Whether no later method could do better on a problem, so that none need be compiled."""
