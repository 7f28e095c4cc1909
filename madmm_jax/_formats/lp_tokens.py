"""Split the text of an LP file into numbers, names and signs."""

import re
from collections.abc import Iterator
from typing import NamedTuple


class Token(NamedTuple):
    kind: str
    """"number", "name", "compare", "sign", "end" for the end of the file, or the mark itself."""
    text: str
    line: int
    starts_line: bool
    touches: bool
    """Whether it follows the token before with no space."""


INDEX = r"\[[^\s\\\[\]^]*\]"
"""Gurobi's names, such as `flow[a-b,1]`."""
_ARGUMENTS = r"\([^\s\\()<>=]*\)"
"""linopy's, such as `flow(a-b,1)`."""
_LINE_END = r"[^\S\n]*(?:\\[^\n]*)?\n"
_FIRST = rf"(?:[^\s\\+\-*/^<>=:;\[\]]|;(?!{_LINE_END}))"
_LETTER = rf"(?:{_FIRST}|/(?!\*))"
_DECIMAL = r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)"
_PHRASES = (
    r"subject[ \t]+to:?|such[ \t]+that:?|semi-continuous|multi-objectives"
    r"|(?:lazy|general)[ \t]+constraints|user[ \t]+cuts"
)
_TOKEN = re.compile(
    rf"""[^\S\n]*(?:
      (?P<newline>;?{_LINE_END})
    | (?P<comment>/\*[\s\S]*?\*/)
    | (?P<label>(?<!\S)(?:{_ARGUMENTS}|{INDEX}|[^\s\\:<>=\[])++(?=:))
    | (?P<foreign>(?>{_DECIMAL})(?:[,_'.][0-9]|d[+-][0-9])[^\s]*)
    | (?P<number>{_DECIMAL}(?:e[+-]?[0-9]+)?|inf(?:inity)?(?!{_LETTER}|\[))
    | (?P<name>(?:{_PHRASES})(?!{_LETTER})|{_FIRST}(?:{_ARGUMENTS}|{_LETTER}|{INDEX})*)
    | (?P<arrow><?->)
    | (?P<compare>[<>]=?|=[<>=]?)
    | (?P<sign>[+-])
    | (?P<mark>.)
    )""",
    re.VERBOSE | re.IGNORECASE,
)


def tokens(text: str) -> Iterator[Token]:
    line, starts_line, end = 1, True, -1
    for match in _TOKEN.finditer(text.rstrip() + "\n"):
        group = str(match.lastgroup)
        word = match[group]
        if group in ("newline", "comment"):
            line += word.count("\n")
            starts_line |= "\n" in word
        else:
            kind = word if group == "mark" else "name" if group == "label" else group
            yield Token(kind, word, line, starts_line, match.start(group) == end)
            starts_line, end = False, match.end()
    yield Token("end", "", line - 1, True, False)
