"""Read MPS and QPS text, in the free layout or the fixed one.

Every line changes the problem, is a comment, or is named in a note or a refusal. docs/files.md
lists the choices made where the format's dialects differ.
"""

import math
from pathlib import Path

from .draft import Draft, Note, Row, check_sides
from .lines import LineError, discrete, finite_number, is_number, listed, located, number, quoted
from .mps_fields import continues_column, fixed_fields, free_fields, without_sequence_number
from .standard import QuadraticProgram
from .text import read_text

_SYNONYMS = {
    "OBJSENS": "OBJSENSE",
    "LAZYCONS": "ROWS",
    "HESSIAN": "QUADOBJ",
    "QUADS": "QUADOBJ",
    "QUADRATIC": "QUADOBJ",
}
_QUADRATIC = ("QUADOBJ", "QMATRIX", "QSECTION")
_LINEAR = ("ROWS", "COLUMNS", "RHS", "RANGES", "BOUNDS")
_UNSUPPORTED = {
    "QCMATRIX": "quadratic constraints",
    "CSECTION": "cone constraints",
    "SOS": "special ordered sets (SOS)",
    "SETS": "special ordered sets (SOS)",
    "INDICATORS": "indicator constraints",
    "GENCONS": "general constraints",
    "PWLOBJ": "piecewise-linear objectives",
    "USERCUTS": "cuts for integer variables",
}
_SECTIONS = {"NAME", "OBJSENSE", "OBJNAME", "ENDATA", *_LINEAR, *_QUADRATIC, *_UNSUPPORTED}
_WITH_ONE_ARGUMENT = ("OBJSENSE", "OBJNAME", "QSECTION", "QCMATRIX")
_SENSES = dict.fromkeys(("MIN", "MINIMIZE", "MINIMISE", "MINIMUM", "MINIMIZATION"), 1)
_SENSES |= dict.fromkeys(("MAX", "MAXIMIZE", "MAXIMISE", "MAXIMUM", "MAXIMIZATION"), -1)
_PULP_MAXIMIZES = "*SENSE:Maximize"
_DISCRETE_BOUNDS = {
    "BV": "integer",
    "LI": "integer",
    "UI": "integer",
    "SI": "semi-integer",
    "SC": "semi-continuous",
}
_INFINITE_BOUNDS = {"FR": (-math.inf, math.inf), "MI": (-math.inf, None), "PL": (None, math.inf)}
_FINITE_BOUNDS = ("LO", "UP", "FX")
_PRINTED_ALIKE = 1e-9
"""The relative difference allowed between the two triangles of a QMATRIX."""


def read_mps(path: Path, note: Note) -> QuadraticProgram:
    # Only names and comments can be affected by a wrong code page.
    lines = read_text(path, fallback="latin-1").rstrip().split("\n")
    failures = []
    # A name with a space leaves the free layout with a field too many, or an unknown name.
    for fixed in (False, True):
        reader = _Reader(fixed)
        try:
            program = reader.program(lines)
        except LineError as error:
            failures.append((reader.progress, located(path, reader.line, error)))
        else:
            for remark in reader.draft.notes:
                note(remark)
            return program
    raise max(failures, key=lambda failure: failure[0])[1]


class _Reader:
    def __init__(self, fixed: bool) -> None:
        self.draft = Draft()
        self.line = 0
        """The line that a fault is in."""
        self.progress = 0
        """The number of lines accepted."""
        self._fixed = fixed
        self._section = ""
        self._header = ""
        self._ended = False
        self._sense: int | None = None
        self._objective: str | None = None
        self._kinds: dict[str, str] = {}
        self._row_lines: dict[str, int] = {}
        self._entries: dict[tuple[str, int], float] = {}
        self._column: str | None = None
        self._in_integers = False
        self._discrete: dict[str, tuple[str, int]] = {}
        """By name: the kind of variable, and the line that says so."""
        self._sides: dict[str, dict[str, float]] = {"RHS": {}, "RANGES": {}}
        self._sets: dict[str, str] = {}
        self._quadratic_section = ""
        self._quadratic: dict[tuple[str, str], tuple[float, int]] = {}
        self._undeclared: dict[str, dict[str, int]] = {}
        """Columns that COLUMNS lacks: the first line of each section that uses them."""

    def program(self, lines: list[str]) -> QuadraticProgram:
        ends = [at for at, line in enumerate(lines, 1) if line.lstrip()[:6].upper() == "ENDATA"]
        if not ends:
            self.line = len(lines)
            raise LineError("there is no ENDATA line: the file is cut short, or not in MPS format")
        prose = []
        for self.line, text in enumerate(lines, 1):  # noqa: B020
            if self._section == "ENDATA" and self.line > ends[-1] and self._is_prose(text):
                prose.append(text)
            else:
                self._read(without_sequence_number(text) if self._fixed else text)
            self.progress += 1
        if prose:
            self.draft.notes.append(f"the text after ENDATA is left out: {quoted(prose[0])}")
        if self._section != "ENDATA":
            raise LineError(f"{self._section} has no ENDATA line after it: the file is cut short")
        if self._sense is None and _PULP_MAXIMIZES in map(str.strip, lines):
            self.draft.notes.append(f"maximizing, as PuLP's comment {_PULP_MAXIMIZES} says")
            self._sense = -1
        self.draft.sense = self._sense or 1
        self._finish_columns()
        self._finish_rows()
        self._finish_quadratic()
        return self.draft.program()

    def _is_prose(self, text: str) -> bool:
        """Neither blank, a comment, a section's header, nor a name with a number."""
        words = text.split()
        if not words or text[0] == "*":
            return False
        keyword = _SYNONYMS.get(words[0].upper(), words[0].upper())
        is_header = len(words) <= 2 and keyword in _SECTIONS - {"NAME"}
        return not is_header and not (any(map(self._is_name, words)) and is_number(words[-1]))

    def _read(self, text: str) -> None:
        words = text.split()
        if not words or text[0] == "*" or not words[0].strip("*$"):
            return
        if self._start_section(text, free_fields(text, self._is_name, False)):
            return
        section = self._section
        if section in _UNSUPPORTED:
            raise LineError(
                f"{_UNSUPPORTED[section]} are not supported, but the file has {self._header}"
            )
        if section in ("OBJSENSE", "OBJNAME"):
            self._read_objective(text.strip())
            return
        if section in ("", "NAME", "ENDATA") or len(words) == 1:
            where = "follows ENDATA, and " if section == "ENDATA" else ""
            raise LineError(f"{quoted(text)} {where}is not a section of an MPS file")
        split = fixed_fields if self._fixed else free_fields
        fields = split(text, self._is_name, section == "ROWS")
        if section == "ROWS":
            self._read_row(fields)
        elif section == "COLUMNS":
            repeated = self._fixed and self._column and continues_column(text)
            self._read_column([str(self._column), *fields] if repeated else fields)
        elif section == "BOUNDS":
            self._read_bound(fields)
        elif section in self._sides:
            self._read_side(fields)
        else:
            self._read_quadratic(fields)

    def _is_name(self, word: str) -> bool:
        return word in self._kinds or word in self.draft.columns

    def _start_section(self, text: str, words: list[str]) -> bool:
        """A keyword is also a valid name, as in `RHS row 1`, so the rest of the line decides."""
        keyword = _SYNONYMS.get(words[0].upper(), words[0].upper())
        if keyword == "NAME":
            starts = self._section in ("", "OBJSENSE", "OBJNAME", "ENDATA")
        elif keyword in _WITH_ONE_ARGUMENT:
            starts = len(words) <= 2 or (self._fixed and not text[0].isspace())
        else:
            starts = len(words) == 1 or (keyword == "CSECTION" and not text[0].isspace())
        if keyword not in _SECTIONS or not starts:
            return False
        if self._ended and keyword in (*_LINEAR, "OBJSENSE", "OBJNAME"):
            raise LineError(f"{keyword} follows ENDATA, where only a quadratic objective may")
        argument = " ".join(words[1:])
        if keyword == "QSECTION" and argument and argument != self._objective_row():
            self._row(argument)
            keyword = "QCMATRIX"
        self._section, self._header = keyword, quoted(" ".join(words))
        self._ended |= keyword == "ENDATA"
        if keyword in ("OBJSENSE", "OBJNAME") and argument:
            self._read_objective(argument)
        return True

    def _read_objective(self, text: str) -> None:
        if (self._sense if self._section == "OBJSENSE" else self._objective) is not None:
            raise LineError(f"{self._section} has a second value, {quoted(text)}")
        if self._section == "OBJNAME":
            self._objective = text
        elif text.upper() in _SENSES:
            self._sense = _SENSES[text.upper()]
        else:
            raise LineError(f"OBJSENSE must be MIN or MAX, not {quoted(text)}")

    def _objective_row(self) -> str | None:
        free = (name for name, kind in self._kinds.items() if kind == "N")
        return self._objective or next(free, None)

    def _read_row(self, fields: list[str]) -> None:
        if len(fields) > 2 and fields[0].upper() == "N" and all(map(is_number, fields[2:])):
            raise LineError("objectives with priorities and weights are not supported")
        if len(fields) != 2 or fields[0].upper() not in ("N", "E", "L", "G"):
            raise LineError(f"a row is N, E, L or G and a name, not {quoted(' '.join(fields))}")
        kind, name = fields
        if name in self._kinds:
            raise LineError(f"the row {quoted(name)} is declared twice")
        self._kinds[name] = kind.upper()
        self._row_lines[name] = self.line

    def _row(self, name: str) -> str:
        if name not in self._kinds:
            raise LineError(f"the row {quoted(name)} is not declared in ROWS")
        return name

    def _pairs(self, fields: list[str]) -> list[tuple[str, str]]:
        if not fields or len(fields) % 2:
            found = quoted(" ".join(fields))
            raise LineError(f"{self._section} needs a number after each name, but has {found}")
        return list(zip(fields[::2], fields[1::2], strict=True))

    def _read_column(self, fields: list[str]) -> None:
        if len(fields) > 2 and fields[-2].strip("'\"").upper() == "MARKER":
            marker = fields[-1].strip("'\"").upper()
            if marker in ("INTORG", "INTEND"):
                self._in_integers = marker == "INTORG"
                return
            if marker == "SOSORG":
                raise LineError(f"{_UNSUPPORTED['SOS']} are not supported")
        self._column = name = fields[0]
        column = self.draft.column(name)
        self._undeclared.pop(name, None)
        if self._in_integers:
            self._discrete.setdefault(name, ("integer", self.line))
        for row, value in self._pairs(fields[1:]):
            if (self._row(row), column) in self._entries:
                raise LineError(f"the column {quoted(name)} has two entries in {quoted(row)}")
            self._entries[row, column] = finite_number(value)

    def _check_set(self, name: str) -> None:
        """Some programs use only a section's first set, and others merge them all."""
        first = self._sets.setdefault(self._section, name)
        if first.casefold() != name.casefold():
            raise LineError(
                f"{self._section} has a second set, {quoted(name)} beside {quoted(first)}; "
                "keep one, or give them one name"
            )

    def _read_side(self, fields: list[str]) -> None:
        if len(fields) % 2:
            self._check_set(fields.pop(0))
        values = self._sides[self._section]
        for row, value in self._pairs(fields):
            if self._row(row) in values:
                raise LineError(f"{self._section} has two values for {quoted(row)}")
            if self._kinds[row] == "N" and self._section == "RANGES":
                raise LineError(f"{quoted(row)} is an N row, which cannot have a range")
            values[row] = finite_number(value) if self._kinds[row] == "N" else number(value)
            self._row_lines[row] = self.line

    def _used_column(self, name: str) -> int:
        if name not in self.draft.columns or name in self._undeclared:
            self._undeclared.setdefault(name, {}).setdefault(self._section, self.line)
        return self.draft.column(name)

    def _read_bound(self, fields: list[str]) -> None:
        kind, rest = fields[0].upper(), fields[1:]
        if kind not in (*_FINITE_BOUNDS, *_INFINITE_BOUNDS, *_DISCRETE_BOUNDS):
            raise LineError(f"{quoted(fields[0])} is not a kind of bound")
        # The set's name is optional, and so is the number where it means nothing.
        columns, known_set = self.draft.columns, self._sets.get("BOUNDS")
        ends_in_name = len(rest) == 2 and (
            rest[1] in columns
            or not is_number(rest[1])
            or (rest[0] == known_set and known_set not in columns)
        )
        if len(rest) == 3 or (ends_in_name and kind not in _FINITE_BOUNDS):
            self._check_set(rest.pop(0))
        if len(rest) != 2 and (len(rest) != 1 or kind in _FINITE_BOUNDS):
            raise LineError(f"a bound is `kind set column value`, not {quoted(' '.join(fields))}")
        name, value = rest[0], number(rest[1]) if rest[1:] else None
        column = self._used_column(name)
        if kind in _DISCRETE_BOUNDS:
            self._discrete.setdefault(name, (_DISCRETE_BOUNDS[kind], self.line))
            return
        given = (None if kind == "UP" else value, None if kind == "LO" else value)
        lower, upper = _INFINITE_BOUNDS.get(kind, given)
        for side, bound in (("lower", lower), ("upper", upper)):
            if bound is not None:
                check_sides(name, **{side: bound})
                if getattr(self.draft, side).setdefault(column, bound) != bound:
                    raise LineError(f"the column {quoted(name)} has two {side} bounds")

    def _read_quadratic(self, fields: list[str]) -> None:
        if self._quadratic_section not in ("", self._section):
            raise LineError(f"the objective has both {self._quadratic_section} and {self._section}")
        self._quadratic_section, first = self._section, fields[0]
        self._used_column(first)
        for second, value in self._pairs(fields[1:]):
            self._used_column(second)
            entry = f"the entry of {quoted(first)} and {quoted(second)}"
            if (first, second) in self._quadratic:
                raise LineError(f"{self._section} has {entry} twice")
            if self._section != "QMATRIX" and (second, first) in self._quadratic:
                raise LineError(
                    f"{self._section} holds one triangle, but has {entry} in both; "
                    "a whole matrix goes in QMATRIX"
                )
            self._quadratic[first, second] = finite_number(value), self.line

    def _finish_columns(self) -> None:
        draft = self.draft
        for name, other in draft.misspelt(self._undeclared):
            if len(lines := self._undeclared[name]) < 2:  # bounded and squared, it is no slip
                self.line = min(lines.values())
                raise LineError(
                    f"the column {quoted(name)} is not declared in COLUMNS, and differs from "
                    f"{quoted(other)} only in case; correct its spelling, or declare it"
                )
        if self._undeclared:
            draft.notes.append(f"variables that are not in COLUMNS: {listed([*self._undeclared])}")
        if self._discrete:
            kind, self.line = next(iter(self._discrete.values()))
            raise discrete([name for name, (k, _) in self._discrete.items() if k == kind], kind)
        if negative := draft.only_negative():
            draft.lower |= {draft.columns[name]: -math.inf for name in negative}
            draft.notes.append(
                f"a negative UP bound with no LO removes the lower bound of 0: {listed(negative)}"
            )

    def _finish_rows(self) -> None:
        draft, objective, indices = self.draft, self._objective_row(), {}
        if objective is not None and self._kinds.get(objective) != "N":
            raise LineError(f"OBJNAME names {quoted(objective)}, which is not an N row")
        for name, kind in self._kinds.items():
            side = self._sides["RHS"].get(name, 0.0)
            if name == objective:
                draft.constant = 0.0 - side
            elif kind != "N":
                row = Row(name, *_interval(kind, side, self._sides["RANGES"].get(name)))
                self.line = self._row_lines[name]
                check_sides(*row)
                indices[name] = len(draft.rows)
                draft.rows.append(row)
        for (name, column), value in self._entries.items():
            if name == objective:
                draft.cost[column] = value
            elif name in indices:
                draft.entries[indices[name], column] = value
        if unused := [name for name in self._kinds if name != objective and name not in indices]:
            draft.notes.append(
                f"the objective is {quoted(str(objective))}; the other N rows constrain nothing, "
                f"and are left out: {listed(unused)}"
            )

    def _finish_quadratic(self) -> None:
        for (first, second), (value, self.line) in self._quadratic.items():  # noqa: B020
            if self._quadratic_section == "QMATRIX":
                mirror, _ = self._quadratic.get((second, first), (0.0, 0))
                if not math.isclose(value, mirror, rel_tol=_PRINTED_ALIKE):
                    raise LineError(
                        f"QMATRIX is not symmetric in {quoted(first)} and {quoted(second)}; "
                        "one triangle goes in QUADOBJ"
                    )
            i, j = self.draft.columns[first], self.draft.columns[second]
            self.draft.hessian[i, j] = self.draft.hessian[j, i] = value


def _interval(kind: str, side: float, width: float | None) -> tuple[float, float]:
    """A range's sign matters only in an E row, where it says which way the row is relaxed."""
    if width is None:
        width = 0.0 if kind == "E" else math.inf
    if kind == "L" or (kind == "E" and width < 0):
        return -math.inf if math.isinf(width) else side - abs(width), side
    return side, math.inf if math.isinf(width) else side + abs(width)
