"""Read SDPA's sparse format: minimize `cᵀx` subject to `Σ xᵢ Fᵢ - F₀` positive semidefinite.

The file holds m, the number of blocks, their orders (negative for a diagonal block), c, and then
one line `matrix block i j value` for each entry of a triangle.
"""

import itertools
import re
from pathlib import Path

import numpy as np

from .assembly import Assembly
from .draft import Note
from .lines import (
    MOST_DECLARED,
    LineError,
    check_declared,
    discrete,
    finite_number,
    integer,
    is_number,
    listed,
    located,
    quoted,
)
from .sizes import check_solvable
from .standard import ConeProgram, sparse_matrix, triangle_entry, triangle_size
from .text import read_text

_PUNCTUATION = str.maketrans(",(){}", "     ")
_COMMENT = re.compile(r'(^|\s)["*].*|=\s*[A-Za-z].*')
"""An equals sign starts a label, as in `3 = mDIM`."""
_EXTENSION = re.compile(
    r"\s*\*[\s*]*(?P<section>integer|binar|rank[ -]?(?:1|one))(?:s|y|ies)?(?: variables)?"
    r"(?=[\s*:,\d]*$|\s*\*)|\s*\*(?-i:(?P<strict>INTEGER|RANK1))",
    re.IGNORECASE,
)
"""The header of one of SCIP-SDP's sections, which look like comments."""
_INDICES = re.compile(r"(?:[\s*:,]*+\d++(?=[\s,]*(?:$|\*)|[\s,]+\d))+")
"""What such a section lists, as `*1`, `*1 *2` or `*1 * a remark`."""


def read_sdpa(path: Path, note: Note) -> ConeProgram:
    reader = _Reader(read_text(path, fallback="latin-1").rstrip().split("\n"), note)
    try:
        return reader.program()
    except LineError as error:
        raise located(path, reader.line, error) from None


class _Reader:
    def __init__(self, lines: list[str], note: Note) -> None:
        self._lines, self._note = lines, note
        self._extension = ""
        """The header among the comments since the last numbers."""
        self.line = 0
        """The number of the line last read."""

    def program(self) -> ConeProgram:
        size = integer(self._header(1, "number of variables")[0], "the number of variables", 1)
        count = integer(self._header(1, "number of blocks")[0], "the number of blocks", 1)
        orders = [
            integer(word, "a block's order", -MOST_DECLARED)
            for word in self._header(count, "orders of the blocks")
        ]
        if 0 in orders:
            raise LineError("a block has order 0")
        lengths = [triangle_size(order) if order > 0 else -order for order in orders]
        starts = list(itertools.accumulate(lengths, initial=0))
        check_declared(starts[-1], "rows")
        check_solvable(size, starts[-1], sum(triangle_size(order) for order in orders if order > 1))
        cost = np.array([finite_number(word) for word in self._header(size, "costs")])
        entries = self._entries(size, orders, starts)
        self._check_end(max((matrix for _, matrix in entries), default=0), cost)
        matrices = sparse_matrix(entries, (starts[-1], size + 1))
        assembly = Assembly(starts[-1])
        for order, (start, stop) in zip(orders, itertools.pairwise(starts), strict=True):
            if order > 0:
                assembly.semidefinite(range(start, stop), order)
            else:
                assembly.nonnegative(range(start, stop))
        program = assembly.program(cost, matrices[:, 1:], -matrices[:, [0]].toarray().ravel())
        return program._replace(scalars=size)

    def _words(self) -> list[str]:
        """Of the next line that has any. At the end of the file there are none."""
        while self.line < len(self._lines):
            text = self._lines[self.line]
            self.line += 1
            comment = _COMMENT.search(text)
            words = text[: comment.start() if comment else None].translate(_PUNCTUATION).split()
            if words:
                self._extension = ""
            if comment:
                self._read_comment(comment[0])
            if words:
                return words
        return []

    def _read_comment(self, text: str) -> None:
        """Refuse an extension's section, unless it is empty."""
        if header := _EXTENSION.match(text):
            self._extension = (header["section"] or header["strict"]).upper()
            text = text[header.end() :].lstrip("S")
        if not self._extension or not _INDICES.match(text):
            return
        if self._extension.startswith("RANK"):
            raise LineError("rank-one constraints are not convex, and are not supported")
        rest = itertools.takewhile(bool, map(_INDICES.match, [text, *self._lines[self.line :]]))
        indices = re.findall(r"\d+", " ".join(found[0] for found in rest if found))
        raise discrete([f"x{index}" for index in indices])

    def _header(self, count: int, what: str) -> list[str]:
        """`count` numbers, on one line or several. Words may follow the last."""
        numbers: list[str] = []
        while len(numbers) < count:
            if not (words := self._words()):
                raise LineError(f"the file ends before the {what}: it is cut short")
            leading = list(itertools.takewhile(is_number, words))
            numbers += leading
            rest = words[len(leading) :]
            if rest and (len(numbers) < count or not rest[0][0].isalpha()):
                raise LineError(f"expected the {what}, but {quoted(rest[0])} is not a number")
        if len(numbers) > count:
            raise LineError(f"expected {count} for the {what}, but found {len(numbers)} numbers")
        return numbers

    def _entries(
        self, size: int, orders: list[int], starts: list[int]
    ) -> dict[tuple[int, int], float]:
        """By row and matrix."""
        entries = {}
        while words := self._words():
            if len(words) != 5:
                found = quoted(self._lines[self.line - 1])
                raise LineError(f"expected `matrix block i j value`, but found {found}")
            if re.fullmatch(r"-\d+", words[0]):
                raise LineError(
                    f"the matrix is {words[0]}, which marks one of SCIP-SDP's indicator "
                    "constraints; they are not supported"
                )
            matrix = integer(words[0], "the matrix", 0, size)
            block = integer(words[1], "the block", 1, len(orders)) - 1
            order = orders[block]
            i, j = (integer(word, "an index", 1, abs(order)) - 1 for word in words[2:4])
            if order < 0 and i != j:
                raise LineError(f"block {block + 1} is diagonal, but this entry is not")
            place, scale = triangle_entry(order, i, j) if order > 0 else (i, 1.0)
            key = (starts[block] + place, matrix)
            if key in entries:
                raise LineError("this entry, or its mirror image, is given twice")
            entries[key] = scale * finite_number(words[4])
        return entries

    def _check_end(self, last: int, cost: np.ndarray) -> None:
        """The format has no last line, so empty matrices are the only sign of a cut between two
        lines. But JuMP also writes them for variables that nothing uses."""
        if last == len(cost):
            return
        if not last or cost[last:].any():
            raise LineError(f"the file ends with no entry of matrix {len(cost)}: it is cut short")
        names = listed([f"x{index + 1}" for index in range(last, len(cost))])
        self._note(f"the last variables are unused, unless the file is cut short: {names}")
