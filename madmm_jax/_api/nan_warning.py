"""Outside `jit`, say why a derivative is NaN."""

import warnings
from collections.abc import Callable, Sequence
from typing import TypeVar

import numpy as np
from jax import Array

from .._model.solution import Result, Status
from .._tools.faults import Fault
from .._tools.jax_internals import is_eager, is_staging
from .._tools.observe import Observers, observe
from .._tools.tree import is_inexact, is_traced

Arguments = TypeVar("Arguments")
R = TypeVar("R", bound=Result)

_FAILED = (
    "the solve ended with {status.name}. {status.message} To leave a failed member out of a "
    "batch's loss, write jnp.where(solution.success, loss, 0)."
)
_NO_FACE = (
    "it could not be told which constraints are active at the solution. It may be degenerate or "
    "ill-conditioned. Try float64, a smaller tol, a small quadratic term, or smoothing=; with "
    "smoothing=, try another value."
)
_NO_SOLUTION = (
    "the linearized optimality conditions could not be solved, or phi or a prox has no finite "
    'derivative at the solution. Try float64, a small quadratic term, backward="direct", or a '
    "larger backward_tol."
)


def _has_nan(arrays: Sequence[Array]) -> bool:
    return any(np.isnan(np.asarray(array)).any() for array in arrays)


class _Witness:
    """Of one call. Its derivatives may be asked for long after that has returned."""

    reason = _NO_SOLUTION
    was_given_nan = False

    def see_outcome(self, arrays: Sequence[Array]) -> None:
        statuses, no_face = map(np.asarray, arrays)
        failed = set(statuses.ravel().tolist()) - {Status.SOLVED, Status.INACCURATE}
        if failed:
            self.reason = _FAILED.format(status=Status(min(failed)))
        elif no_face.any():
            self.reason = _NO_FACE

    def see_incoming(self, arrays: Sequence[Array]) -> None:
        self.was_given_nan = _has_nan(arrays)

    def see_outgoing(self, arrays: Sequence[Array]) -> None:
        if not self.was_given_nan and _has_nan(arrays):
            message = f"The derivative of a madmm_jax solve is NaN, because {self.reason}"
            warnings.warn(message, RuntimeWarning, stacklevel=2)


def _may_move(leaf: object) -> bool:
    return is_traced(leaf) and is_inexact(leaf)


def with_nan_warning(
    solve: Callable[[Arguments], tuple[R, Fault]], arguments: Arguments
) -> tuple[R, Fault]:
    if is_eager() or is_staging():
        return solve(arguments)
    witness = _Witness()
    incoming, outgoing = witness.see_incoming, witness.see_outgoing
    result, fault = solve(observe(arguments, Observers(None, incoming, outgoing), _may_move))
    observe((result.status, fault.no_face), Observers(witness.see_outcome), lambda _: True)
    return observe(result, Observers(None, outgoing, incoming), _may_move), fault
