"""Random problems, and writers that put one down in a random spelling of MPS or LP."""

from typing import NamedTuple

import numpy as np
from numpy.testing import assert_allclose


class Model(NamedTuple):
    """Optimize `xᵀPx / 2 + qᵀx + constant`, with `l <= A x <= u` and `lower <= x <= upper`."""

    sense: int
    P: np.ndarray
    q: np.ndarray
    constant: float
    A: np.ndarray
    l: np.ndarray
    u: np.ndarray
    lower: np.ndarray
    upper: np.ndarray

    @staticmethod
    def random(random):
        """Eighths, which every spelling of a number holds exactly."""
        n, m = random.integers(1, 6), random.integers(0, 6)

        def eighths(*shape, density=1.0):
            return random.integers(-40, 41, shape) / 8 * (random.random(shape) < density)

        def intervals(size):
            low, kind = eighths(size, density=0.7), random.integers(4, size=size)
            high = low + (kind != 0) * random.integers(1, 20, size) / 8
            return np.where(kind == 1, -np.inf, low), np.where(kind == 2, np.inf, high)

        triangle = np.tril(eighths(n, n, density=0.5)) * (random.random() < 0.7)
        lower, upper = intervals(n)
        free = random.random(n) < 0.15
        lower[free], upper[free] = -np.inf, np.inf
        return Model(
            int(random.choice([1, -1])),
            triangle + np.tril(triangle, -1).T,
            eighths(n, density=0.8),
            float(eighths(density=0.5)),
            eighths(m, n, density=0.7),
            *intervals(m),
            lower,
            upper,
        )

    def assert_is(self, program, names):
        assert sorted(program.names) == sorted(names)
        order = [names.index(name) for name in program.names]
        lower, upper = self.lower[order], self.upper[order]
        bounded = np.isfinite(lower) | np.isfinite(upper)
        assert (program.sense, program.constant) == (self.sense, self.sense * self.constant)
        assert_allclose(program.P.toarray(), self.sense * self.P[np.ix_(order, order)])
        assert_allclose(program.q, self.sense * self.q[order])
        rows = np.vstack([self.A[:, order], np.eye(len(order))[bounded]])
        assert_allclose(program.A.toarray(), rows)
        assert_allclose(program.l, np.append(self.l, lower[bounded]))
        assert_allclose(program.u, np.append(self.u, upper[bounded]))


def pick(random, *choices):
    return choices[random.integers(len(choices))]


def write_mps(model, random, fixed):
    """The text, and the variables' names."""
    m, n = model.A.shape
    pool = ["X 1", "a b c", "7"] if fixed else ["x[1,2]", "a_very_long_name", "7"]
    names = [str(x) for x in random.permutation([*pool, "RHS", "NAME", "é", "$x"])[:n]]
    pool = ["R 1", "12", "B  2"] if fixed else ["r(1)", "12", "BOUNDS"]
    rows = [str(x) for x in random.permutation([*pool, "E", "RHS"])[:m]]
    case, indent = pick(random, str.upper, str.upper, str.lower), pick(random, " ", "\t", "", "   ")
    set_name = pick(random, [], ["SET 1" if fixed else "RHS"])

    def number(value):
        if np.isinf(value):
            return ("-" if value < 0 else "") + pick(random, "1e30", "Inf", "Infinity", "1.0E+20")
        exponent = f"{value:.4E}"
        return pick(random, f"{value:g}", f"{value:+.3f}", exponent, exponent.replace("E", "D"))

    def card(kind, *fields):
        if not fixed:
            return indent + " ".join(filter(None, [case(kind), *fields]))
        first, second, value, third, last = [*fields, "", "", "", ""][:5]
        text = f" {case(kind):2} {first:8}  {second:8}  {value:>12}   {third:8}  {last:>12}"
        return pick(random, text.rstrip(), f"{text:72}SEQ00010")

    def cards(first, pairs):
        pairs, lines = list(pairs), []
        while pairs:
            taken = [pairs.pop() for _ in range(min(len(pairs), pick(random, 1, 2)))]
            lines.append(card("", first, *(f for row, x in taken for f in (row, number(x)))))
        return lines

    kinds, sides, ranges = [], [("COST", -model.constant)], []
    for row, low, high in zip(rows, model.l, model.u, strict=True):
        if low == high or np.isinf(high - low):
            kind, side = ("E", low) if low == high else ("L", high) if low < -99 else ("G", low)
        else:
            sign = pick(random, 1, -1)
            kind, side, sign = pick(
                random, ("L", high, sign), ("G", low, sign), ("E", low, 1), ("E", high, -1)
            )
            ranges.append((row, sign * (high - low)))
        kinds.append(card(kind, row))
        sides += [(row, side)] if side or random.random() < 0.5 else []
    kinds.insert(random.integers(m + 1), card("N", "COST"))

    word = pick(random, "MAX", "MAXIMIZE") if model.sense < 0 else pick(random, "MIN", "MINIMIZE")
    head = pick(random, [f"OBJSENSE    {word}"], ["OBJSENSE", f"    {word}"], ["OBJSENSE", word])
    head = [case(line) for line in head] if model.sense < 0 or random.random() < 0.5 else []
    columns = []
    for name, cost, column in zip(names, model.q, model.A.T, strict=True):
        pairs = [(row, x) for row, x in zip(rows, column, strict=True) if x]
        columns += cards(name, [("COST", cost), *pairs])
    if random.random() < 0.5:
        columns = [str(line) for line in random.permutation(columns)]
    if random.random() < 0.3:  # a free row before the objective
        head += ["OBJNAME", "    COST"]
        kinds.insert(0, card("N", "OTHER"))
        columns += cards(names[0], [("OTHER", 1.0)])
        sides.append(("OTHER", 2.0))

    bounds, label = [], "".join(set_name)
    for name, low, high in zip(names, model.lower, model.upper, strict=True):
        below, above = [("LO", low)], [("UP", high)]
        if low == 0:
            below = pick(random, below, [])
        elif np.isinf(low):
            below = pick(random, below, [("MI", None)], *[[]] * bool(high < 0))
        above = pick(random, above, [], [("PL", None)]) if np.isinf(high) else above
        given = pick(random, below + above, above + below)
        if low == high or (np.isinf(low) and np.isinf(high)):
            given = pick(random, given, [("FX", low) if low == high else ("FR", None)])
        bounds += [card(k, label, name, "" if x is None else number(x)) for k, x in given]

    section = pick(random, "QUADOBJ", "QMATRIX", "QSECTION      COST")
    matrix = model.P if section == "QMATRIX" else pick(random, np.tril, np.triu)(model.P)
    quadratic = [section]
    for name, row in zip(names, matrix, strict=True):
        quadratic += cards(name, [(other, x) for other, x in zip(names, row, strict=True) if x])
    quadratic = pick(random, quadratic, ["ENDATA", "NAME          TEST", *quadratic])

    lines = [*pick(random, ["NAME          TEST", *head], [*head, "NAME"], head)]
    lines += [case("ROWS"), *kinds, case("COLUMNS"), *columns, case("RHS"), *cards(label, sides)]
    lines += [case("RANGES"), *cards(label, ranges), case("BOUNDS"), *bounds]
    lines += [*quadratic, case("ENDATA")]
    for _ in range(3):
        lines.insert(random.integers(len(lines) + 1), pick(random, "", "* RHS 1,5", "   "))
    return "\n".join(lines) + pick(random, "", "\n"), names


def write_lp(model, random):
    """The text, and the variables' names."""
    pool = ["x", "flow[a-b,1]", "y(1,2)", "inflow", "e", "é", "x.1#", "gen", "max", "st"]
    names = [str(x) for x in random.permutation(pool)[: len(model.q)]]
    case, gap = pick(random, str.upper, str.lower, str.title), pick(random, " ", "", "  ")

    def number(value):
        if np.isinf(value):
            return ("-" if value < 0 else "+") + pick(random, "1e30", "inf", "Infinity")
        return pick(random, f"{value:g}", f"{value:.3f}", f"{value:.4E}")

    def term(value, name=""):
        sign = pick(random, "-", "+ -") if value < 0 else "+"
        if name and abs(value) == 1 and random.random() < 0.7:
            return f"{sign}{gap}{name}"
        joint = "" if not name else " " if name[0] == "e" else pick(random, " ", "", " * ")
        return f"{sign}{gap}{number(abs(value))}{joint}{name}"

    def terms(values, zeros=False):
        result = []
        for name, value in zip(names, values, strict=True):
            if value or zeros:
                parts = pick(random, [value], [value], [value - 2, 2])
                result += [term(part, name) for part in parts]
        return result

    def joined(parts, wrap=True):
        joints = [" ", gap, " \\ a comment\n  ", "\n"] if wrap else [" "]
        text = "".join(pick(random, *joints) + part for part in random.permutation(parts)).lstrip()
        return text.removeprefix("+") if random.random() < 0.5 and text[1:2] == " " else text

    def at_most():
        return gap + pick(random, "<=", "<", "=<") + gap

    def at_least():
        return gap + pick(random, ">=", ">", "=>") + gap

    objective, sign, products = terms(model.q, zeros=True), pick(random, 1, -1), []
    for i, j in zip(*np.nonzero(np.tril(model.P)), strict=True):
        square = pick(random, f"{names[i]}^2", f"{names[i]} ^ 2", f"{names[i]} * {names[i]}")
        product = square if i == j else f"{names[i]}{gap}*{gap}{names[j]}"
        products.append(term(sign * model.P[i, j] * (1 if i == j else 2), product))
    if products:
        objective.append(f"{'+' if sign > 0 else '-'} [ {joined(products)} ]{gap}/{gap}2")
    objective += [term(model.constant)] if model.constant else []
    word = "max" if model.sense < 0 else "min"
    lines = [case(word + pick(random, "", "imize", "imise", "imum"))]
    lines[0] += pick(random, "\n", " ") + pick(random, " obj: ", " ") + joined(objective)
    lines.append(case(pick(random, "subject to", "such that", "st", "s.t.", "st.")))
    for row, (values, low, high) in enumerate(zip(model.A, model.l, model.u, strict=True)):
        shift = pick(random, 0, 0, 1.5)
        parts = (terms(values) or [term(0, names[0])]) + ([term(shift)] if shift else [])
        ranged = low != high and np.isfinite(high - low)
        body, low, high = joined(parts, not ranged), number(low + shift), number(high + shift)
        if ranged:
            up, down = at_most(), at_least()
            text = pick(random, low + up + body + up + high, high + down + body + down + low)
        elif model.l[row] == model.u[row]:
            text = body + pick(random, " = ", "=", " == ", "\n = ") + low
        else:
            text = body + (at_most() + high if np.isinf(model.l[row]) else at_least() + low)
        lines.append(pick(random, f" c{row}: ", "bounds : ", f"r_{row}:\n", " ") + text)
    lines.append(case(pick(random, "bounds", "bound")))
    for name, low, high in zip(names, model.lower, model.upper, strict=True):
        a, b = number(low), number(high)
        forms = [a + at_most() + name + at_most() + b, b + at_least() + name + at_least() + a]
        forms += [f"{name}{at_most()}{b}\n {a}{at_most()}{name}"]
        forms += [name + at_most() + b] * bool(low == 0) + [f"{name} = {a}"] * bool(low == high)
        forms += [f"{name} {case('free')}"] * bool(np.isinf(low) and np.isinf(high))
        lines.append(" " + pick(random, *forms))
    lines += pick(random, [], [case("binaries"), case("generals")])
    return "\n".join([*lines, case("end") + pick(random, "", "\n", " \\ done\n")]), names
