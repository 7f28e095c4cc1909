"""What the readers of text formats share: numbers, and faults that name their line."""

import math
import re
from collections.abc import Sequence
from pathlib import Path

from .text import InputError

MOST_DECLARED = 10_000_000
"""The most variables, and the most rows, that a file may declare. A few bytes can declare any
size, and a solve keeps dozens of vectors of it."""

_NUMBER = re.compile(r"[+-]?((\d++\.?\d*|\.\d+)([ed][+-]?\d+)?|inf(inity)?)", re.I | re.ASCII)
_INTEGER = re.compile(r"[+-]?\d{1,18}", re.ASCII)
_NAMES_SHOWN = 5
_CHARACTERS_SHOWN = 60


class LineError(ValueError):
    """A fault in the line being read. The reader adds the path and the line's number."""


def located(path: Path, line: int, fault: object) -> InputError:
    return InputError(f"{path}, line {line}: {fault}")


def quoted(text: str) -> str:
    """Text from a file, short and with no character that a terminal would obey."""
    shown = "".join(c if c.isprintable() else " " if c.isspace() else "?" for c in text.strip())
    return f'"{shown[:_CHARACTERS_SHOWN]}{"..." if shown[_CHARACTERS_SHOWN:] else ""}"'


def is_number(word: str) -> bool:
    return _NUMBER.fullmatch(word) is not None


def number(word: str) -> float:
    """Fortran's D exponents and infinities are numbers. NaN and `1_000` are not."""
    if not is_number(word):
        raise LineError(f"{quoted(word)} is not a number; write it like -1.5")
    return float(word.replace("D", "e").replace("d", "e"))


def finite_number(word: str) -> float:
    if not math.isfinite(value := number(word)):
        raise LineError(f"{word} must be finite here")
    return value


def integer(word: str, what: str, least: int = 0, most: int = MOST_DECLARED) -> int:
    if not _INTEGER.fullmatch(word):
        raise LineError(f"{what} must be an integer from {least} to {most}, not {quoted(word)}")
    if not least <= (value := int(word)) <= most:
        limit = "the limit of " if most == MOST_DECLARED and value > most else ""
        raise LineError(f"{what} is {value}, but must be from {least} to {limit}{most}")
    return value


def check_declared(count: int, what: str) -> None:
    if count > MOST_DECLARED:
        raise LineError(f"this makes {count} {what}, beyond the limit of {MOST_DECLARED}")


def listed(names: Sequence[str]) -> str:
    more = len(names) - _NAMES_SHOWN
    shown = ", ".join(quoted(name)[1:-1] for name in names[:_NAMES_SHOWN])
    return shown + (f" and {more} more" if more > 0 else "")


def discrete(names: Sequence[str], kind: str = "integer") -> LineError:
    return LineError(f"{kind} variables are not supported, but the file has {listed(names)}")
