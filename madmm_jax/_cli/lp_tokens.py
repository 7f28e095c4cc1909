"""Split the text of an LP file into numbers, names and signs."""

import re
import unicodedata
from collections.abc import Iterator
from typing import NamedTuple

from .lines import LineError, quoted


class Token(NamedTuple):
    kind: str
    """"number", "name", "compare", "sign", "end" for the end of the file, or the mark itself."""
    text: str
    line: int
    starts_line: bool


_LETTER = r"[^\s\\+\-*/^<>=:;\[\]]"
_INDEX = r"\[[^\s\\\[\]^]*\]"
"""Gurobi's names, such as `flow[a-b,1]`."""
_DECIMAL = r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)"
_PHRASES = (
    r"subject[ \t]+to:?|such[ \t]+that:?|semi-continuous|multi-objectives"
    r"|(?:lazy|general)[ \t]+constraints|user[ \t]+cuts"
)
_TOKEN = re.compile(
    rf"""[^\S\n]*(?:
      (?P<newline>(?:;[^\S\n]*)?(?:\\[^\n]*)?\n)
    | (?P<comment>/\*[\s\S]*?\*/)
    | (?P<foreign>(?>{_DECIMAL})(?:[,_'.][0-9]|d[+-][0-9])[^\s]*)
    | (?P<number>{_DECIMAL}(?:e[+-]?[0-9]+)?|inf(?:inity)?(?!{_LETTER}|\[))
    | (?P<name>(?:{_PHRASES})(?!{_LETTER})|{_LETTER}(?:{_LETTER}|{_INDEX})*)
    | (?P<arrow><?->)
    | (?P<compare>[<>]=?|=[<>=]?)
    | (?P<sign>[+-])
    | (?P<mark>.)
    )""",
    re.VERBOSE | re.IGNORECASE,
)
_PLAIN_NAME = re.compile(r"(?!nan$)[a-z_][a-z0-9_]*", re.IGNORECASE | re.ASCII)
_TYPESET = {"Sm", "Pd", "No", "Cf", "Cc"}
"""Unicode's categories of −, ≤, ×, dashes, ² and what cannot be seen."""


def tokens(text: str) -> Iterator[Token]:
    line, starts_line = 1, True
    for match in _TOKEN.finditer(text.rstrip() + "\n"):
        kind = str(match.lastgroup)
        word = match[kind]
        if kind in ("newline", "comment"):
            line += word.count("\n")
            starts_line |= "\n" in word
        else:
            yield Token(word if kind == "mark" else kind, word, line, starts_line)
            starts_line = False
    yield Token("end", "", line - 1, True)


def check_name(name: str) -> None:
    """Refuse a name that is really arithmetic, as `(x` and `x²` are."""
    if _PLAIN_NAME.fullmatch(name):
        return
    if name.lower() == "nan":
        raise LineError(f"{quoted(name)} is not a number, nor a name")
    if name[0] == "(" or name.count("(") != name.count(")"):
        raise LineError(f"{quoted(name)} is not a name; multiply the parentheses out")
    for character in re.sub(_INDEX, "", name):
        if character not in "|~" and (
            unicodedata.category(character) in _TYPESET or character == "·"
        ):
            raise LineError(
                f"{quoted(name)} holds U+{ord(character):04X}, which is no part of a name or a "
                "number; write it like -1.5 x <= 2"
            )
    if name[0] in ",." or name[-1] == ",":
        raise LineError(f"{quoted(name)} is not a name")
