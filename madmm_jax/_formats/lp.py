"""Read CPLEX's LP format, as CPLEX, Gurobi, HiGHS, GLPK, PuLP and Pyomo write it.

Every token changes the problem, or is named in a note or a refusal. docs/files.md lists the
choices made where the format's dialects differ.
"""

import dataclasses
import math
from pathlib import Path

from .draft import Draft, Note, Row, check_sides
from .lines import LineError, discrete, listed, located, quoted
from .lp_names import doubts
from .lp_tokens import Token, tokens
from .standard import QuadraticProgram
from .text import read_text

_SPELLINGS = {
    "minimize": "minimize, minimise, minimum, min",
    "maximize": "maximize, maximise, maximum, max",
    "constraints": "subject to, such that, st, s.t., st., s.t, lazy constraints",
    "bounds": "bounds, bound",
    "integer": "general, generals, gen, integer, integers, int, binary, binaries, bin",
    "semi-continuous": "semi-continuous, semicontinuous, semis, semi",
    "special ordered sets (SOS)": "sos, sos1, sos2",
    "general constraints": "general constraints, gencons",
    "piecewise-linear objectives": "pwlobj, pwl",
    "cuts for integer variables": "user cuts",
    "end": "end",
}
_SECTIONS = {word: name for name, words in _SPELLINGS.items() for word in words.split(", ")}
_REVERSED = {"<": ">", ">": "<", "=": "="}


@dataclasses.dataclass
class _Sum:
    linear: dict[int, float] = dataclasses.field(default_factory=dict)
    constant: float = 0.0


def read_lp(path: Path, note: Note) -> QuadraticProgram:
    # Only names and comments can be affected by a wrong code page.
    text = read_text(path, fallback="latin-1")
    reader = _Reader(parts := list(tokens(text)))
    doubtful = doubts(text, parts)
    first = next((doubt for doubt in doubtful if doubt.refusal), None)
    try:
        program = reader.program()
    except LineError as error:
        # A name that is misread is the likelier cause of what goes wrong after it.
        if first is None or first.line > reader.line:
            raise located(path, reader.line, error) from None
    if first is not None:
        raise located(path, first.line, first.refusal)
    if sums := list(dict.fromkeys(doubt.text for doubt in doubtful)):
        note(f"read as arithmetic, not as names: {listed(sums)}")
    for remark in reader.draft.notes:
        note(remark)
    return program


class _Reader:
    def __init__(self, parts: list[Token]) -> None:
        self.draft = Draft()
        self.line = 1
        """Of the token last taken."""
        self._tokens = parts
        self._position = 0
        self._has_objective = False
        self._row: str | None = None
        """The constraint being read; None in the objective."""
        self._unused: dict[str, int] = {}
        """Variables first met in Bounds, and their lines."""
        self._overridden: list[str] = []

    def program(self) -> QuadraticProgram:
        if not any(token.text.lower() == "end" for token in reversed(self._tokens)):
            self.line = self._tokens[-1].line
            raise LineError(
                "there is no End line: the file is cut short, or not in CPLEX's LP format "
                "(lp_solve's own is another)"
            )
        while (section := self._keyword() if self._position else self._opening()) != "end":
            if section is None:
                raise self._unexpected("+, - or a section")
            self._take()
            if section in ("minimize", "maximize"):
                self._objective(section)
                continue
            if section in ("integer", "semi-continuous"):
                self._refuse_variables(section)
            while self._keyword() is None:
                if section == "constraints":
                    self._constraint()
                elif section == "bounds":
                    self._bound()
                else:
                    raise LineError(f"{section} are not supported")
        self._take()
        if self._peek().kind != "end":
            raise LineError(f"{quoted(self._take().text)} follows End")
        if not self._has_objective:
            self.draft.notes.append("there is no Minimize or Maximize, so the objective is 0")
        self._finish_bounds()
        return self.draft.program()

    def _peek(self, ahead: int = 0) -> Token:
        return self._tokens[min(self._position + ahead, len(self._tokens) - 1)]

    def _take(self) -> Token:
        token = self._peek()
        self._position += 1
        self.line = token.line
        return token

    def _accept(self, kind: str) -> bool:
        return self._peek().kind == kind and bool(self._take())

    def _unexpected(self, wanted: str) -> LineError:
        token = self._take()
        found = quoted(token.text)
        if token.kind == "end":
            return LineError(f"the file ends where it needs {wanted}")
        if token.kind == "foreign":
            return LineError(f"{found} is not a number; write it like -1.5")
        if token.kind == "arrow":
            return LineError("indicator constraints are not supported")
        if token.kind in ("^", "*") and self._row is not None:
            return self._quadratic_constraint()
        if token.kind in ("^", "*"):
            return LineError(f"{found} stands outside brackets; write [ 2 x^2 + 4 x * y ] / 2")
        return LineError(f"expected {wanted}, but found {found}")

    def _quadratic_constraint(self) -> LineError:
        row = quoted(str(self._row))
        return LineError(f"quadratic constraints are not supported, but {row} is one")

    def _keyword(self) -> str | None:
        """The section that starts here. A keyword is a name where what follows makes it one."""
        token, after = self._peek(), self._peek(1)
        section = _SECTIONS.get(" ".join(token.text.lower().split()).removesuffix(":"))
        if section is None or len(token.text.split()) > 1:
            return section
        is_variable = token.text in self.draft.columns
        if after.starts_line and not is_variable:
            return section
        if after.kind in (":", "compare", "*", "^") or after.text.lower() == "free":
            return None
        if after.kind == "sign":
            takes_signs = section == "bounds" or (section == "constraints" and self._row is None)
            return section if takes_signs and (after.starts_line or not is_variable) else None
        return section

    def _at_label(self) -> bool:
        return self._peek().kind in ("name", "number") and self._peek(1).kind == ":"

    def _label(self) -> str | None:
        if not self._at_label():
            return None
        name = self._take().text
        self._take()
        return name

    def _opening(self) -> str:
        section = _SECTIONS.get(self._peek().text.lower(), self._keyword())
        if section not in ("minimize", "maximize", "constraints"):
            raise self._unexpected("Minimize or Maximize")
        return section

    def _objective(self, section: str) -> None:
        if self._has_objective:
            raise LineError("a second objective is not supported")
        self._has_objective, self._row = True, None
        self._accept(":")
        if self._peek().text.lower() == "multi-objectives":
            raise LineError("several objectives are not supported")
        self.draft.sense = -1 if section == "maximize" else 1
        self._label()
        if not (self._peek().starts_line and self._keyword()):
            objective = self._sum(one_line=False)
            self.draft.cost, self.draft.constant = objective.linear, objective.constant
            if not math.isfinite(objective.constant):
                raise LineError("the objective's constant must be finite")

    def _sign(self) -> float:
        sign = 1.0
        while self._peek().kind == "sign":
            sign *= -1 if self._take().text == "-" else 1
        return sign

    def _number(self) -> float:
        sign = self._sign()
        if self._peek().kind != "number":
            raise self._unexpected("a number")
        return sign * float(self._take().text)

    def _variable(self) -> int:
        if self._peek().kind != "name" or len(self._peek().text.split()) > 1:
            raise self._unexpected("a variable")
        name = self._take().text
        self._unused.pop(name, None)
        return self.draft.column(name)

    def _sum(self, one_line: bool) -> _Sum:
        """Terms joined by signs. A right side ends with its line: a sign then starts a new row."""
        result = _Sum()
        while True:
            self._term(result, one_line)
            if self._peek().kind != "sign" or (one_line and self._peek().starts_line):
                return result

    def _term(self, result: _Sum, one_line: bool) -> None:
        factor = self._sign()
        if self._accept("["):
            self._bracket(factor)
            return
        if self._peek().kind == "number":
            factor *= self._number()
            if not self._accept("*") and not self._multiplies_variable(one_line):
                result.constant += factor
                return
        column = self._variable()
        result.linear[column] = result.linear.get(column, 0.0) + factor
        if not math.isfinite(result.linear[column]):
            raise LineError("a coefficient must be finite")

    def _multiplies_variable(self, one_line: bool) -> bool:
        """Whether the number just taken is a coefficient."""
        token = self._peek()
        if token.kind != "name" or self._at_label():
            return False
        if token.starts_line:
            return not one_line and self._keyword() is None
        # In a file of one line, as in `x <= 4 bounds x <= 3 end`, no variable could stand here.
        after = self._peek(1)
        abuts = after.kind == "end" or (after.kind in ("name", "number") and not after.starts_line)
        return not (abuts and self._keyword())

    def _bracket(self, sign: float) -> None:
        if self._row is not None:
            raise self._quadratic_constraint()
        products: list[tuple[int, int, float]] = []
        while not self._accept("]"):
            if products and self._peek().kind != "sign":
                raise self._unexpected("+, - or ]")
            factor = self._sign()
            if self._peek().kind == "number":
                factor *= self._number()
                self._accept("*")
            first = second = self._variable()
            if self._accept("*"):
                second = self._variable()
            elif not self._accept("^") or self._number() != 2:
                raise LineError("brackets hold only terms like 3 x^2 and 3 x * y")
            products.append((first, second, factor))
        divisor = 2 if self._accept("/") else 1
        if divisor == 2 and self._number() != 2:
            raise LineError("the objective's brackets can only be followed by / 2")
        if divisor == 1:
            self.draft.notes.append(
                f"the brackets that end on line {self.line} have no / 2, and are not halved; "
                "some programs would halve them"
            )
        for first, second, factor in products:
            if not math.isfinite(factor):
                raise LineError("a coefficient must be finite")
            self.draft.hessian[first, second] += sign * factor / divisor
            self.draft.hessian[second, first] += sign * factor / divisor

    def _comparison(self) -> str:
        if self._peek().kind != "compare":
            raise self._unexpected("+, -, <=, >= or =")
        return self._take().text.strip("=") or "="

    def _constraint(self) -> None:
        self._row = name = self._label() or f"row {len(self.draft.rows) + 1}"
        left = _Sum() if self._peek().kind == "compare" else self._sum(one_line=False)
        relation, right = self._comparison(), self._sum(one_line=True)
        if self._peek().kind == "compare":
            if self._comparison() != relation or relation == "=" or left.linear:
                raise LineError("a ranged row is written like -1 <= x + y <= 1")
            linear, ends = right.linear, (left.constant, self._number())
            lower, upper = (end - right.constant for end in ends[:: 1 if relation == "<" else -1])
        else:
            if right.linear and self._peek().kind == "sign":
                raise LineError("the next line may go on with this row; put its variables left")
            if right.linear and not left.linear:
                left, relation, right = right, _REVERSED[relation], left
            linear, side = left.linear, right.constant - left.constant
            for column, value in right.linear.items():
                linear[column] = linear.get(column, 0.0) - value
            lower = -math.inf if relation == "<" else side
            upper = math.inf if relation == ">" else side
        self._end_statement()
        check_sides(name, lower, upper)
        for column, value in linear.items():
            self.draft.entries[len(self.draft.rows), column] = value
        self.draft.rows.append(Row(name, lower, upper))

    def _end_statement(self) -> None:
        if not (self._peek().starts_line or self._at_label() or self._keyword()):
            raise self._unexpected("the end of the line")

    def _bound(self) -> None:
        limits = []
        if self._peek().kind != "name":
            value = self._number()
            limits.append((_REVERSED[self._comparison()], value))
        name = self._peek().text
        is_unused = name not in self.draft.columns or name in self._unused
        column = self._variable()
        if is_unused:
            self._unused[name] = self.line
        if not limits and self._peek().text.lower() == "free":
            self._take()
            limits = [(">", -math.inf), ("<", math.inf)]
        elif not limits or self._peek().kind == "compare":
            limits.append((self._comparison(), self._number()))
        if len(limits) == 2 and {relation for relation, _ in limits} != {"<", ">"}:
            raise LineError("two bounds are written like -1 <= x <= 1")
        self._end_statement()
        for relation, value in limits:
            for side in {">": ["lower"], "<": ["upper"], "=": ["lower", "upper"]}[relation]:
                check_sides(name, **{side: value})
                bounds = getattr(self.draft, side)
                if math.isfinite(bounds.get(column, math.inf)) and bounds[column] != value:
                    self._overridden.append(name)
                bounds[column] = value

    def _refuse_variables(self, kind: str) -> None:
        """Unless the section is empty, as HiGHS writes it."""
        names, line = [], self._peek().line
        while self._peek(1).kind != "end":
            if self._keyword() and self._peek().text not in self.draft.columns:
                break
            names.append(self._take().text)
        if names:
            self.line = line
            raise discrete(names, kind)

    def _finish_bounds(self) -> None:
        draft = self.draft
        for name, other in draft.misspelt(self._unused):
            self.line = self._unused[name]
            raise LineError(
                f"{quoted(name)} has a bound, but is in no row and not in the objective, and "
                f"differs from {quoted(other)} only in case; correct its spelling, or add it to "
                "the objective with the coefficient 0"
            )
        for remark, names in (
            ("variables that are only in Bounds", list(self._unused)),
            ("a later bound replaces an earlier one", self._overridden),
            ("a negative upper bound crosses the default lower bound of 0", draft.only_negative()),
        ):
            if names:
                draft.notes.append(f"{remark}: {listed(names)}")
