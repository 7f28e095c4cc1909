"""Read the Conic Benchmark Format of Friberg's CBLIB.

    minimize or maximize  Σ <F_j, X_j> + aᵀx + b
    subject to            x in its cones, each X_j positive semidefinite,
                          (Σ <F_ij, X_j> + a_iᵀx + b_i)_i in its cones,
                          each Σ x_j H_ij + D_i positive semidefinite.

Keywords that declare the sizes come first. The others list coordinates, counted from 0.
"""

import itertools
import math
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np
import scipy.sparse

from .assembly import Assembly
from .lines import LineError, check_declared, discrete, finite_number, integer, located, quoted
from .sizes import check_solvable
from .standard import ConeProgram, sparse_matrix, triangle_entry, triangle_size
from .text import read_text

_NEWEST_VERSION = 4
_MOST_COORDINATES = 10**12
"""Their count allocates nothing: a file that overstates it ends too soon."""
_POWER = re.compile(r"@(\d{1,9}):(POW\*?)")
_LEAST_SIZE = {"F": 0, "L+": 0, "L-": 0, "L=": 0, "Q": 1, "QR": 2, "EXP": 3, "EXP*": 3}
_STRUCTURE = ("OBJSENSE", "POWCONES", "POW*CONES", "PSDVAR", "VAR", "INT", "PSDCON", "CON")


class _Coordinates(NamedTuple):
    """A line holds a row's index if the keyword has rows, a column's likewise, then the place
    within the matrix if either is a matrix, then the value."""

    rows: str | None
    """The keyword that declares them. None is the objective."""
    columns: str | None
    """None is the constant."""


_COORDINATES = {
    "OBJFCOORD": _Coordinates(None, "PSDVAR"),
    "OBJACOORD": _Coordinates(None, "VAR"),
    "OBJBCOORD": _Coordinates(None, None),
    "FCOORD": _Coordinates("CON", "PSDVAR"),
    "ACOORD": _Coordinates("CON", "VAR"),
    "BCOORD": _Coordinates("CON", None),
    "HCOORD": _Coordinates("PSDCON", "VAR"),
    "DCOORD": _Coordinates("PSDCON", None),
}


class _Cone(NamedTuple):
    name: str
    size: int
    weights: tuple[float, ...] = ()


def read_cbf(path: Path) -> ConeProgram:
    reader = _Reader(read_text(path, fallback="latin-1").rstrip().split("\n"))
    try:
        return reader.program()
    except LineError as error:
        raise located(path, reader.line, error) from None


class _Reader:
    def __init__(self, lines: list[str]) -> None:
        self._lines = lines
        self.line = 0
        """The number of the line last read."""
        self._seen: list[str] = []
        self._sense = 1
        self._weights: dict[str, list[tuple[float, ...]]] = {"POW": [], "POW*": []}
        self._cones: dict[str, list[_Cone]] = {"VAR": [], "CON": []}
        self._orders: dict[str, list[int]] = {"PSDVAR": [], "PSDCON": []}
        self._entries: dict[tuple[int, int], float] = {}
        """Row 0 is the objective and column 0 the constant. Scalars come before matrices."""

    def program(self) -> ConeProgram:
        if [word.upper() for word in self._words()] != ["VER"]:
            raise LineError("a CBF file starts with VER")
        self._seen.append("VER")
        integer(self._fields(1)[0], "the version", 1, _NEWEST_VERSION)
        while words := self._words():
            self._section(" ".join(words))
        self._check_complete()
        return self._assemble()

    def _words(self) -> list[str]:
        """Of the next line that has any. At the end of the file there are none."""
        while self.line < len(self._lines):
            self.line += 1
            if words := self._lines[self.line - 1].partition("#")[0].split():
                return words
        return []

    def _fields(self, count: int) -> list[str]:
        words, section = self._words(), self._seen[-1]
        if not words:
            raise LineError(f"the file ends inside {section}: it is cut short")
        if len(words) != count:
            found = quoted(" ".join(words))
            raise LineError(f"{section} needs a line of {count} field(s) here, but has {found}")
        return words

    def _section(self, text: str) -> None:
        keyword = text.upper()
        if keyword == "CHANGE":
            raise LineError("CHANGE starts a second problem; give each problem its own file")
        if keyword in self._seen:
            raise LineError(f"{keyword} is given twice")
        if keyword not in _STRUCTURE and keyword not in _COORDINATES:
            raise LineError(f"expected a keyword after {self._seen[-1]}, but found {quoted(text)}")
        if keyword in _STRUCTURE and keyword not in ("INT", "OBJSENSE") and self._entries:
            raise LineError(f"{keyword} must come before the coordinates")
        self._seen.append(keyword)
        if keyword == "OBJSENSE":
            self._read_sense()
        elif keyword == "INT":
            self._refuse_integers()
        elif keyword in self._cones:
            self._read_cones(keyword)
        elif keyword in self._orders:
            self._read_orders(keyword)
        elif keyword in _COORDINATES:
            self._read_coordinates(keyword)
        else:
            self._read_weights(keyword.removesuffix("CONES"))

    def _read_sense(self) -> None:
        word = self._fields(1)[0]
        if word.upper() not in ("MIN", "MAX"):
            raise LineError(f"OBJSENSE must be MIN or MAX, not {quoted(word)}")
        self._sense = -1 if word.upper() == "MAX" else 1

    def _refuse_integers(self) -> None:
        count = integer(self._fields(1)[0], "the number of integer variables")
        line = self.line
        if names := [f"x{integer(self._fields(1)[0], 'a variable')}" for _ in range(count)]:
            self.line = line
            raise discrete(names)

    def _read_weights(self, name: str) -> None:
        count, total = (integer(word, "a count") for word in self._fields(2))
        for _ in range(count):
            length = integer(self._fields(1)[0], "the number of a cone's parameters", 1)
            weights = tuple(finite_number(self._fields(1)[0]) for _ in range(length))
            if min(weights) <= 0 or math.isinf(sum(weights)):
                raise LineError("a power cone's parameters must be positive, with a finite sum")
            self._weights[name].append(weights)
        if (found := sum(map(len, self._weights[name]))) != total:
            raise LineError(f"{name}CONES declares {total} parameters, but has {found}")

    def _read_cones(self, keyword: str) -> None:
        total, count = (integer(word, f"the size of {keyword}") for word in self._fields(2))
        self._cones[keyword] = [self._cone(*self._fields(2)) for _ in range(count)]
        if (found := self._count(keyword)) != total:
            raise LineError(f"{keyword} declares {total} entries, but its cones have {found}")
        self._check_sizes()

    def _cone(self, word: str, size_word: str) -> _Cone:
        name, what = word.upper(), f"the size of the cone {word}"
        if power := _POWER.fullmatch(name):
            declared = self._weights[power[2]]
            if int(power[1]) >= len(declared):
                raise LineError(f"{power[2]}CONES does not declare the cone {word}")
            weights = declared[int(power[1])]
            return _Cone(power[2], integer(size_word, what, len(weights)), weights)
        if name not in _LEAST_SIZE:
            known = ", ".join([*_LEAST_SIZE, "@k:POW", "@k:POW*"])
            raise LineError(f"the cone {quoted(word)} is not supported; these are: {known}")
        if name.startswith("EXP"):
            return _Cone(name, integer(size_word, what, 3, 3))
        return _Cone(name, integer(size_word, what, _LEAST_SIZE[name]))

    def _read_orders(self, keyword: str) -> None:
        count = integer(self._fields(1)[0], "the number of matrices")
        self._orders[keyword] = [integer(self._fields(1)[0], "an order", 1) for _ in range(count)]
        self._check_sizes()

    def _count(self, keyword: str) -> int:
        """The number of scalars, or of matrices, that the keyword declares."""
        if keyword in self._orders:
            return len(self._orders[keyword])
        return sum(cone.size for cone in self._cones[keyword])

    def _starts(self, matrices: str) -> list[int]:
        """Where each matrix starts, after the scalars, and where the last ends."""
        scalars = self._count(matrices.removeprefix("PSD"))
        sizes = map(triangle_size, self._orders[matrices])
        return list(itertools.accumulate(sizes, initial=scalars))

    def _check_sizes(self) -> None:
        variables, rows = self._starts("PSDVAR")[-1], self._starts("PSDCON")[-1]
        check_declared(variables, "variables")
        check_declared(rows, "rows")
        free = {
            keyword: sum(cone.size for cone in cones if cone.name == "F")
            for keyword, cones in self._cones.items()
        }
        held = variables - free["VAR"]
        orders = itertools.chain(*self._orders.values())
        semidefinite = sum(triangle_size(order) for order in orders if order > 1)
        check_solvable(variables, rows - free["CON"] + held, semidefinite, held)

    def _read_coordinates(self, keyword: str) -> None:
        axes = _COORDINATES[keyword]
        counts = {axis: self._count(axis) for axis in axes if axis is not None}
        matrices = next((axis for axis in counts if axis in self._orders), None)
        starts = self._starts(matrices) if matrices else []
        lines = 1
        if counts:
            lines = integer(self._fields(1)[0], "the number of coordinates", 0, _MOST_COORDINATES)
        for axis, count in counts.items():
            if lines and not count:
                raise LineError(f"{keyword} needs {axis} before it")
        for _ in range(lines):
            *words, value = self._fields(len(counts) + (2 if matrices else 0) + 1)
            indices = {
                axis: integer(word, f"an index of {axis}", 0, count - 1)
                for (axis, count), word in zip(counts.items(), words, strict=False)
            }
            scale = 1.0
            if matrices:
                order = self._orders[matrices][indices[matrices]]
                i, j = (
                    integer(word, "an index in the matrix", 0, order - 1) for word in words[-2:]
                )
                place, scale = triangle_entry(order, i, j)
                indices[matrices] = starts[indices[matrices]] + place
            row, column = (indices[axis] + 1 if axis else 0 for axis in axes)
            if (row, column) in self._entries:
                raise LineError(f"{keyword} gives this coordinate, or its mirror image, twice")
            self._entries[row, column] = scale * finite_number(value)

    def _check_complete(self) -> None:
        """The format has no last line, so these are the only signs of a cut between keywords."""
        needs = [("OBJSENSE",), ("VAR", "PSDVAR"), tuple(_COORDINATES)]
        needs += [("ACOORD", "FCOORD")] if self._count("CON") else []
        needs += [("HCOORD",)] if self._count("PSDCON") else []
        for keywords in needs:
            if not set(keywords) & set(self._seen):
                what = " or ".join(keywords) if len(keywords) <= 2 else "coordinates"
                raise LineError(f"the file ends with no {what}: it is cut short, or incomplete")
        if not self._starts("PSDVAR")[-1]:
            raise LineError("the file has no variables")

    def _assemble(self) -> ConeProgram:
        size, rows = self._starts("PSDVAR")[-1], self._starts("PSDCON")[-1]
        table = sparse_matrix(self._entries, (rows + 1, size + 1))
        constants = table[:, [0]].toarray().ravel()
        # The variables' own cones are further rows, of an identity.
        G = scipy.sparse.vstack([table[1:, 1:], scipy.sparse.eye_array(size)], format="csr")
        assembly, start = Assembly(rows + size), 0
        for keyword in ("CON", "VAR"):
            for cone in self._cones[keyword]:
                _add(assembly, cone, range(start, start + cone.size))
                start += cone.size
            for order in self._orders[f"PSD{keyword}"]:
                assembly.semidefinite(range(start, start + triangle_size(order)), order)
                start += triangle_size(order)
        cost = self._sense * table[[0], 1:].toarray().ravel()
        return assembly.program(cost, G, np.pad(constants[1:], (0, size)))._replace(
            constant=self._sense * float(constants[0]),
            sense=self._sense,
            scalars=self._count("VAR"),
            matrices=tuple(self._orders["PSDVAR"]),
        )


def _add(assembly: Assembly, cone: _Cone, rows: range) -> None:
    dual = cone.name.endswith("*")
    if cone.name == "L=":
        assembly.zero(rows)
    elif cone.name in ("L+", "L-"):
        assembly.nonnegative(rows, 1.0 if cone.name == "L+" else -1.0)
    elif cone.name == "Q":
        assembly.second_order(rows)
    elif cone.name == "QR":
        assembly.rotated(rows)
    elif cone.name.startswith("EXP"):
        assembly.exponential(rows[::-1], dual)
    elif cone.name.startswith("POW"):
        assembly.power(rows, cone.weights, dual)
