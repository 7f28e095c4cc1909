"""Sizes that a few keystrokes can ask for, and that are refused before anything is allocated."""

from .._tools.memory import memory_limit

MOST_HISTORY_STEPS = 100_000_000
"""4 GB in float64."""
MOST_SWEEP_POINTS = 10_000_000

_HISTORY_COLUMNS = 5
_SCALAR_FIELDS = 10
"""Of a solution, with its place in a grid."""
_COPIES = 2
"""A result exists in the loop or in pieces, and again as it is returned."""
_ALWAYS_FITS = 100e6
"""Bytes. Below this the system is not asked, which would slow small solves."""


def check_memory(needed: float, what: str, remedy: str) -> None:
    """Refuse to need more bytes than the process can ever have."""
    if needed > _ALWAYS_FITS and needed > (limit := memory_limit()):
        raise ValueError(
            f"{what} needs {needed / 1e9:.3g} GB, beyond the limit of {limit / 1e9:.3g} GB of "
            f"memory here; {remedy}"
        )


def checked_history(steps: int) -> int:
    remedy = "lower max_iter"
    if steps > MOST_HISTORY_STEPS:
        raise ValueError(
            f"max_iter is beyond the limit of {MOST_HISTORY_STEPS} steps for a history; {remedy}"
        )
    check_memory(_COPIES * _HISTORY_COLUMNS * 8 * steps, f"a history of {steps} steps", remedy)
    return steps


def check_sweep(points: int, variables: int, rows: int, history: int | None, itemsize: int) -> None:
    """A sweep works in pieces, but keeps every point's solution and history."""
    if points > MOST_SWEEP_POINTS:
        raise ValueError(f"the sweep has {points} points, beyond the limit of {MOST_SWEEP_POINTS}")
    # A solution keeps a subgradient beside its variables.
    numbers = 2 * variables + rows + _HISTORY_COLUMNS * (history or 0) + _SCALAR_FIELDS
    remedy = "use fewer points" + (", a lower max_iter or no history" if history else "")
    check_memory(_COPIES * points * numbers * itemsize, f"a sweep of {points} points", remedy)
