"""Split a line of an MPS file into fields, in the free layout or the fixed one.

In both, a field that starts with `$` and is no name starts a comment.
"""

from collections.abc import Callable

from .lines import LineError

IsName = Callable[[str], bool]

_FIELDS = (slice(1, 3), slice(4, 12), slice(14, 22), slice(24, 39), slice(39, 47), slice(49, None))
"""Numbers may run on into the blank columns after their field."""
_GAPS = (slice(0, 1), slice(3, 4), slice(12, 14), slice(22, 24), slice(47, 49))
_NAME_LENGTH = 8
_CARD_END = slice(61, 72)
"""Blank on a punched card, whose sequence number follows."""


def free_fields(line: str, is_name: IsName, in_rows: bool) -> list[str]:
    words = line.split()
    if "$" in line:
        for position in range(2 if in_rows else 1, len(words)):
            if words[position].startswith("$") and not is_name(words[position]):
                return words[:position]
    return words


def without_sequence_number(line: str) -> str:
    return line if line[_CARD_END].strip() else line[: _CARD_END.start].rstrip()


def fixed_fields(line: str, is_name: IsName, in_rows: bool) -> list[str]:
    """The fields that are not blank. Names may hold spaces."""
    for field in (_FIELDS[2], _FIELDS[4]):
        if line[field].startswith("$") and not is_name(line[field].strip()):
            line = line[: field.start]
    if in_rows:
        fields = line.strip().split(maxsplit=1)
        if len(fields[-1]) <= _NAME_LENGTH:
            return fields
    elif len(line[_FIELDS[3].start :].split()) == 1:  # one number, of any length
        if not any(line[gap].strip() for gap in _GAPS[:-1]):
            fields = [line[field] for field in _FIELDS[:3]] + [line[_FIELDS[3].start :]]
            return [field.strip() for field in fields if field.strip()]
    elif not any(line[gap].strip() for gap in _GAPS):
        return [line[field].strip() for field in _FIELDS if line[field].strip()]
    raise LineError("a name with a space needs the fixed layout, but this line is not in it")


def continues_column(line: str) -> bool:
    """In the fixed layout, a blank name in COLUMNS repeats the one before."""
    return not line[: _FIELDS[1].stop].strip()
