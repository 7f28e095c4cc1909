"""In an LP file, a name is never read as arithmetic, nor arithmetic as a name."""

import re

import pytest

from madmm_jax._formats.files import read_program

from .test_text_files import DEMO, LP, assert_highs_reads

GUROBI = "\\ Model m\n\\ LP format - for model browsing.\n"
UNBOUNDED = LP.replace("Bounds\n", " top:")


@pytest.fixture
def read(tmp_path):
    def read(text, notes=None):
        (tmp_path / "a.lp").write_text(text, encoding="utf-8")
        return read_program(tmp_path / "a.lp", pytest.fail if notes is None else notes.append)

    return read


def renamed(text, x, y):
    return re.sub(r"\b[xy]\b", lambda found: x if found[0] == "x" else y, text)


@pytest.mark.parametrize(
    "names",
    [
        "kg/h kg",
        "flow/1 flow/2",
        "x(a/b) x('a','b')",
        "(1,2) (a)",
        "a;1 b,",
        "x(_c)_) a\"1'",
        "a!$%&?{}|~` #@",
        "CO₂ m²",
        "größe a→b",
    ],
)
def test_names_that_writers_keep(names, read, tmp_path):
    program = read(renamed(LP, *names.split()))
    DEMO.assert_is(program, names.split())
    assert_highs_reads(tmp_path / "a.lp", program)


def test_what_looks_like_arithmetic_is_a_name_in_brackets_or_from_a_writer(read):
    DEMO.assert_is(read(renamed(LP, "x(2024-01)#0", "x[1:2]")), ["x(2024-01)#0", "x[1:2]"])
    DEMO.assert_is(read(GUROBI + renamed(LP, "a/2", "a")), ["a/2", "a"])


@pytest.mark.parametrize("text", [LP, UNBOUNDED, GUROBI + LP], ids=["bounds", "rows", "gurobi"])
@pytest.mark.parametrize(
    "names",
    [
        "x_2024-01 x_2024-02",
        "x_2024-10 x_2024-11",
        "x_2024-Q1 z",
        "x-1 z",
        "x-1 x",
        "x+1 z",
        "a-b b-c",
        "a-b a",
        "Na+K z",
        "plant-1a plant-2b",
        "flow_a->b z",
        "x_1e-3 z",
        "up+ z",
    ],
)
def test_a_name_with_a_sign_is_refused(names, text, read):
    first = re.escape(names.split()[0])
    with pytest.raises(ValueError, match=f'line [24]: "{first}" may be one name'):
        read(renamed(text, *names.split()))


@pytest.mark.parametrize(
    ("text", "line"),
    [
        ("max 3x_2024-10+2x_2024-11\nst x_2024-10+x_2024-11<=4\nend", 1),
        ("max 3 x-1+2 x-2\nst x-1<=4\nend", 1),
        ("max 3 a-b\nst a-b <= 4\nend", 1),
        (LP.replace("x + y", "x + y + z-1"), 4),
        (LP.replace("<= 4", "<= z-01"), 4),
        (LP.replace("End", " 0 <= a-b <= 1\nEnd"), 7),
        (LP.replace("End", " z-1 free\nEnd"), 7),
    ],
)
def test_it_is_refused_in_any_section_and_spacing(text, line, read):
    with pytest.raises(ValueError, match=f"line {line}: .* may be one name"):
        read(text)


@pytest.mark.parametrize(
    ("objective", "row"),
    [
        ("x+y", "x+y <= 3"),
        ("x-y", "x-y <= 3"),
        ("x-1", "x+y<=3"),
        ("2x-3y", "x-y<=3"),
        ("2 x+3 y", "-x-2 y>=-3"),
        ("2 x + 3 y", "x+y<=3"),
        ("2 x + z", "x+y<=3"),
        ("2x-3y + z", "z <= 3"),
        ("2 x+3 y-1", "2 x-z<=3"),
        ("x- y + z", "x+ -2 y <= 3"),
    ],
)
def test_arithmetic_needs_no_spaces(objective, row, read, tmp_path):
    assert_highs_reads(tmp_path / "a.lp", read(f"max\n {objective}\nst\n {row}\nend\n"))


def test_a_lone_sum_without_spaces_is_named(read):
    notes = []
    DEMO.assert_is(read(LP.replace("x + y <= 4", "x-1 + y <= 3"), notes), ["x", "y"])
    assert notes == ["read as arithmetic, not as names: x-1"]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("3 x", "x/2", "quotient"),
        ("3 x", "x/y", "quotient"),
        ("3 x", "3 (x)", "parentheses"),
        ("3 x", "x(2 + y)", "parentheses"),
        ("<= 4", "<= (4)", "parentheses"),
        ("3 x", "3×x", "U.00D7"),
        ("<= 4", "<= −4", "U.2212"),
        ("<= 4", "<= nan\n x <= nan", "not a number"),
        ("x <= 3", "x,y <= 3", "its own line"),
    ],
)
@pytest.mark.parametrize("head", ["", "\\Problem name: edited\n"], ids=["typed", "edited"])
def test_arithmetic_that_the_format_lacks_is_refused(head, old, new, message, read):
    with pytest.raises(ValueError, match=message):
        read(head + LP.replace(old, new))
