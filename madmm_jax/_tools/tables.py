"""Write a table."""

import csv
import re
from collections.abc import Mapping, Sequence
from pathlib import Path

_FORMULA = re.compile(r"[\t\r\n]|\s*[=+\-@＝＋－＠]")
"""How a cell starts that a spreadsheet would evaluate."""
_NUMBER = re.compile(r"[+-]?((\d+\.?\d*|\.\d+)(e[+-]?\d+)?|inf)", re.IGNORECASE | re.ASCII)


def write_rows(rows: Sequence[Mapping[str, object]], path: str | Path) -> None:
    with open(path, "w", newline="", encoding="utf-8") as file:
        writer, columns = csv.writer(file), list(rows[0])
        writer.writerow(map(_cell, columns))
        writer.writerows([_cell(row[column]) for column in columns] for row in rows)


def _cell(value: object) -> object:
    """A leading apostrophe is a spreadsheet's mark for text."""
    if isinstance(value, str) and _FORMULA.match(value) and not _NUMBER.fullmatch(value):
        return f"'{value}"
    return value
