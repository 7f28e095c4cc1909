"""Read a TOML config, and name any key that is unknown or of the wrong type."""

import dataclasses
import difflib
import math
import tomllib
import types
import typing
from pathlib import Path
from typing import Any, TypeVar

from .._formats.text import InputError, read_text

T = TypeVar("T")
FORMAT = 1


@dataclasses.dataclass
class Solver:
    tau: float | None = None
    sigma: float | None = None
    tol: float | None = None
    max_iter: int | None = None
    plain: bool = False
    time_limit: float | None = None


@dataclasses.dataclass
class Config:
    problem: dict[str, Any]
    format: int = FORMAT
    output: str = "results"
    solver: dict[str, Any] = dataclasses.field(default_factory=dict)
    sweep: dict[str, Any] | None = None
    compare: dict[str, Any] | None = None


def read_config(path: Path) -> Config:
    try:
        table = tomllib.loads(read_text(path))
    except InputError:
        raise
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not valid TOML: {error}") from None
    if table.get("format", FORMAT) != FORMAT:
        raise InputError(f"{path} has format {table['format']!r}, but must have format {FORMAT}")
    return parse(Config, table, "")


def unknown(what: str, found: object, known: list[str]) -> InputError:
    close = difflib.get_close_matches(str(found).lower(), known, 1)
    hint = f'did you mean "{close[0]}"?' if close else f"choose from {', '.join(known)}"
    return InputError(f'unknown {what} "{found}"; {hint}')


def parse(schema: type[T], table: dict[str, Any], section: str) -> T:
    """Fill a dataclass from a table."""
    hints, where = typing.get_type_hints(schema), f"[{section}] " if section else ""
    for key, value in table.items():
        if key not in hints:
            raise unknown(f"{where}key", key, list(hints))
        if not _fits(value, hints[key]):
            raise InputError(f"{where}{key} must be {_describe(hints[key])}, not {value!r}")
    for field in dataclasses.fields(schema):  # type: ignore[arg-type]
        required = field.default is field.default_factory is dataclasses.MISSING
        if required and field.name not in table:
            raise InputError(f'{where}key "{field.name}" is missing')
    return schema(**table)


def _without_none(hint: Any) -> Any:
    return typing.get_args(hint)[0] if isinstance(hint, types.UnionType) else hint


def _fits(value: Any, hint: Any) -> bool:
    hint = _without_none(hint)
    container = typing.get_origin(hint)
    if container is not None:
        items = value.values() if isinstance(value, dict) else value
        inner = typing.get_args(hint)[-1]
        return isinstance(value, container) and all(_fits(x, inner) for x in items)
    if hint is float:
        return _fits(value, int) or (type(value) is float and not math.isnan(value))
    if hint is int:
        return type(value) is int and abs(value) < 2**63  # TOML's own range
    return hint is Any or type(value) is hint


def _describe(hint: Any) -> str:
    hint = _without_none(hint)
    if typing.get_origin(hint) is list:
        return f"a list, each item {_describe(typing.get_args(hint)[0])}"
    numbers = {float: "a number", int: "an integer of 64 bits"}
    return (numbers | {bool: "true or false", str: "a string"}).get(hint, "a table")
