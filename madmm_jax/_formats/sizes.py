"""Refuse at once a file whose declared sizes cannot be solved in the memory here."""

from .._tools.memory import memory_left
from .lines import LineError

# The bytes at the peak of a solve, measured on problems that hold almost nothing but their sizes.
_PER_VARIABLE = 350
_PER_ROW = 550
_PER_SEMIDEFINITE_ROW = 1000
_PER_ENTRY = 600
_ALWAYS_FITS = 100e6


def check_solvable(variables: int, rows: int, semidefinite: int = 0, entries: int = 0) -> None:
    """`semidefinite` counts those of the rows. `entries` counts the variables that have a row of
    their own, as a bound or a cone gives them."""
    needed = _PER_VARIABLE * variables + _PER_ENTRY * entries
    needed += _PER_ROW * (rows - semidefinite) + _PER_SEMIDEFINITE_ROW * semidefinite
    what = f"a problem of {variables} variable(s) and {rows} row(s)"
    if semidefinite:
        what += ", with k(k + 1)/2 rows for a block of order k,"
    check_fits(needed, what)


def check_fits(needed: int, what: str) -> None:
    if needed > _ALWAYS_FITS and needed > (left := memory_left()):
        raise LineError(
            f"{what} needs about {needed / 1e9:.2g} GB of memory, but the limit here leaves "
            f"{left / 1e9:.2g} GB; correct the sizes, or allow more memory"
        )
