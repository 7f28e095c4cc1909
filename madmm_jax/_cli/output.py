"""Tables and plots, on the terminal and in files."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from .._tools.tables import write_rows


def print_table(rows: Sequence[Mapping[str, object]]) -> None:
    columns = list(dict.fromkeys(column for row in sorted(rows, key=len)[::-1] for column in row))
    lines = [columns] + [[str(row.get(column, "")) for column in columns] for row in rows]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    for line in lines:
        print("  ".join(map(str.ljust, line, widths)).rstrip())


def _target(stem: Path, suffix: str) -> Path:
    stem.parent.mkdir(parents=True, exist_ok=True)
    return stem.with_name(stem.name + suffix)


def write_csv(rows: Sequence[Mapping[str, object]], stem: Path) -> None:
    write_rows(rows, path := _target(stem, ".csv"))
    print(f"Wrote {path}")


def save_plot(ax: Any, stem: Path) -> None:
    ax.figure.savefig(path := _target(stem, ".png"), dpi=110)
    print(f"Wrote {path}")
