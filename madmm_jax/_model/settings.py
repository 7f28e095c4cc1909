"""The settings of a solve: numbers, which are traced, and options, which are compiled in."""

import dataclasses
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from chex import ArrayTree
from jax import Array
from jax.typing import ArrayLike

from .._tools.arrays import ByPrecision, as_scalar, cast, epsilon
from .._tools.faults import Check, nonnegative, positive
from .._tools.tree import Tree, is_traced, static
from .limits import checked_history

GOLDEN_RATIO = (1 + 5**0.5) / 2
DEFAULT_MAX_ITER = 10_000


class Method(NamedTuple):
    """Another method, in place of the paper's."""

    step: Callable[..., Any]
    """As `majorized_step`."""
    extra: Callable[[Array], ArrayTree] = lambda w: None
    """From the first w, the first `Iterate.extra`."""


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Options:
    plain: bool = False
    adapt: bool = True
    """Whether σ may change."""
    keeps_anderson: bool = False
    """Whether strides are ruled out: by the user's τ, or by a cheap finish."""
    open_ended: bool = False
    """Whether the user set no limit, so that cheap steps may go beyond the default one."""
    history: int | None = None
    """The length of the history, if one is kept."""
    ergodic: bool = False
    verbose: bool = False
    qp: bool = False
    """Whether it comes from `solve_qp`, whose dual residual counts P x and q as two terms."""
    active_set: bool = False
    """Whether ADMM only guesses the active set. The set-up clears it if the problem is unfit."""
    method: Method | None = None
    race: bool = False
    """Whether a batch stops as soon as one member is solved."""
    path: bool = False
    """Whether the members of a batch are in order, so that each may start from its neighbours."""
    backward: str = "auto"
    backward_tol: float | None = None


class Numbers(NamedTuple):
    """As the user gave them; None asks for the default."""

    tau: ArrayLike | None = None
    sigma: ArrayLike | None = None
    tol: ArrayLike | None = None
    max_iter: ArrayLike | None = None
    smoothing: ArrayLike | None = None


class Settings(Tree):
    tau: Array
    sigma: Array
    sigma_given: Array
    tol: Array
    max_iter: Array
    options: Options = static()
    smoothing: Array | None = None
    """The μ at which derivatives are taken; None for those of the solution itself."""

    @staticmethod
    def of(dtype: np.dtype, options: Options, numbers: Numbers) -> "Settings":
        tau, sigma, tol, max_iter, smoothing = numbers

        def number(value: ArrayLike | None, default: float, name: str) -> Array:
            return cast(default if value is None else as_scalar(value, name), dtype)

        tol = number(tol, ByPrecision(1e-6, 1e-4)(dtype), "tol")
        if dtype == np.float32 and not is_traced(tol) and 0 < tol < epsilon(dtype):
            raise ValueError(
                f"tol={float(tol):g} is out of reach in float32. Use float64 data, after "
                'jax.config.update("jax_enable_x64", True), or a larger tol.'
            )
        if options.backward not in ("auto", "direct", "iterative"):
            raise ValueError('backward must be "auto", "direct" or "iterative"')
        if options.backward_tol is not None and not 0 < options.backward_tol < 1:
            raise ValueError("backward_tol must lie between 0 and 1")
        tau, given = number(tau, 1.0, "tau"), np.asarray(sigma is not None)
        limit = cast(iteration_limit(max_iter), np.int32)
        mu = None if smoothing is None else number(smoothing, 0.0, "smoothing")
        return Settings(tau, number(sigma, 1.0, "sigma"), given, tol, limit, options, mu)  # type: ignore[arg-type]

    def checks(self) -> list[Check]:
        in_range = (self.tau > 0) & (self.tau < GOLDEN_RATIO)
        return [
            ("tau must lie strictly between 0 and the golden ratio, 1.6180339...", in_range),
            positive(self.sigma, "sigma"),
            nonnegative(self.tol, "tol"),
            ("max_iter must be at least 1", self.max_iter >= 1),
            *([] if self.smoothing is None else [positive(self.smoothing, "smoothing")]),
        ]


def iteration_limit(max_iter: Any) -> Any:
    if max_iter is None or is_traced(max_iter):
        return DEFAULT_MAX_ITER if max_iter is None else max_iter
    if isinstance(max_iter, float) and max_iter.is_integer():
        max_iter = int(max_iter)
    try:
        return min(operator.index(max_iter), 2**30)
    except TypeError:
        raise TypeError(f"max_iter must be an integer, not {max_iter!r}") from None


def history_length(history: bool, max_iter: ArrayLike | None) -> int | None:
    if history and is_traced(max_iter):
        raise ValueError("history=True needs a max_iter that is not traced: it sizes the arrays")
    return checked_history(max(iteration_limit(max_iter), 1)) if history else None
