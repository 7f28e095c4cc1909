"""The `madmm` command, and the files that it reads."""

import csv
import gzip
import json

import cvxpy as cp
import pytest
import skfolio.datasets
from numpy.testing import assert_allclose

import madmm_jax as mj
from madmm_jax._cli import check, solve_file
from madmm_jax._cli.main import main
from madmm_jax._cli.prices import daily_returns, load_prices
from madmm_jax._cli.problems import Portfolio
from madmm_jax._formats.padding import pad_qp
from madmm_jax._formats.standard import QuadraticProgram
from madmm_jax._tools.tables import write_rows

from ..formats.test_cone_files import CBF
from ..on_request import ON_REQUEST
from ..support import ROOT, minimize

# maximize 10 + 4x + 2y - x² - y² subject to x + y <= 2, x >= 0, y >= 0: 14.5 at (1.5, 0.5)
MPS = """NAME demo
OBJSENSE
    MAX
ROWS
 N gain
 L limit
COLUMNS
    x gain 4.0 limit 1.0
    y gain 2.0 limit 1.0
RHS
    rhs gain -10.0 limit 2.0
QUADOBJ
    x x -2.0
    y y -2.0
ENDATA
"""
LP = """Maximize
 gain: 4 x + 2 y + [ -2 x^2 - 2 y^2 ] / 2 + 10
Subject To
 limit: x + y <= 2
End
"""


def run(capsys, *arguments):
    caching = [] if arguments[0] == "check" else ["--no-cache"]  # tests then share compilations
    code = main([*map(str, arguments), *caching])
    return code, *capsys.readouterr()


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("a.mps", MPS.encode()),
        ("a.QPS", MPS.replace("\n", "\r\n").encode("utf-8-sig")),
        ("a.Mps.GZ", gzip.compress(MPS.encode("utf-16"))),
        ("a b.lp", LP.encode()),
    ],
    ids=["mps", "windows", "gzip", "lp"],
)
def test_text_files_with_their_sense_and_constant(name, content, tmp_path, capsys):
    (tmp_path / name).write_bytes(content)
    code, out, _ = run(capsys, "solve", tmp_path / name, "--json", "--output", tmp_path / "x.json")
    assert code == 0 and json.loads(out)["status"] == "SOLVED"
    assert json.loads(out)["objective"] == pytest.approx(14.5, abs=1e-5)
    saved = json.loads((tmp_path / "x.json").read_text())
    assert saved["names"] == ["x", "y"] and saved["x"] == pytest.approx([1.5, 0.5], abs=1e-5)


def test_an_unsolved_problem_exits_with_1(tmp_path, capsys):
    (tmp_path / "a.mps").write_text(MPS.replace("limit 2.0", "limit -2.0"))
    code, out, _ = run(capsys, "solve", tmp_path / "a.mps", "--json")
    assert (code, json.loads(out)["status"], json.loads(out)["objective"]) == (
        1,
        "INFEASIBLE",
        None,
    )


@pytest.mark.parametrize(
    ("name", "text", "word"),
    [
        ("a.lp", LP.replace("End", "General\n y\nEnd"), "integer variables"),
        ("a.mps", MPS.replace("4.0", "4,5"), 'line 8: "4,5"'),
        ("a.cbf", CBF[:-12], "line 28"),
        ("a.mat", "no matrix", "not a readable"),
        ("a.txt", MPS, "must end in"),
    ],
    ids=lambda value: value[:12],
)
def test_a_bad_file_is_explained_in_one_line(name, text, word, tmp_path, capsys):
    (tmp_path / name).write_text(text)
    code, out, error = run(capsys, "solve", tmp_path / name)
    assert (code, out, error.count("\n")) == (2, "", 1) and word in error


def test_what_is_left_out_is_named_beside_the_answer(tmp_path, capsys):
    (tmp_path / "a.mps").write_text(MPS.replace(" L limit", " L limit\n N spare"))
    code, out, error = run(capsys, "solve", tmp_path / "a.mps", "--json")
    assert code == 0 and json.loads(out)["status"] == "SOLVED"
    assert error.startswith("madmm: warning") and "spare" in error


def test_files_that_other_readers_misread(data, capsys):
    if not (table := data.parent / "files" / "expected.csv").exists():
        pytest.skip("the files are absent")
    for row in csv.DictReader(table.read_text().splitlines()):
        code, out, _ = run(capsys, "solve", table.parent / row["file"], "--json")
        if row["objective"] == "refuse":
            assert code == 2, row
        else:
            assert json.loads(out)["objective"] == pytest.approx(float(row["objective"]), 1e-5), row


def test_a_cone_program_is_reported_in_its_own_terms(tmp_path, capsys):
    (tmp_path / "a.cbf").write_text(CBF)
    assert run(capsys, "solve", tmp_path / "a.cbf", "-o", tmp_path / "x.json")[0] == 0
    saved = json.loads((tmp_path / "x.json").read_text())
    assert saved["objective"] == pytest.approx(1 + 8**0.5, 1e-5)
    assert saved["x"] == pytest.approx([2, 2**0.5, 2**0.5], 1e-4)


@pytest.mark.parametrize(("flags", "calls"), [([], 2), (["--max-iter", 50], 1)])
def test_what_padding_leaves_unsolved_is_solved_as_it_is(
    flags, calls, tmp_path, capsys, monkeypatch
):
    shapes = []

    def stalling(P, q, A, l, u, *, max_iter, **settings):
        shapes.append(A.shape)
        solution = mj.solve_qp(*pad_qp(QuadraticProgram(P, q, A, l, u))[:5], **settings)
        stalled = solution._replace(status=int(mj.Status.MAX_ITER), iterations=max_iter)
        return stalled if len(shapes) == 1 else solution

    monkeypatch.setattr(solve_file, "solve_qp", stalling)
    (tmp_path / "a.mps").write_text(MPS)
    assert run(capsys, "solve", tmp_path / "a.mps", *flags)[0] == 2 - calls
    assert shapes == [(48, 16), (3, 2)][:calls]


def test_an_inaccurate_answer_is_written_and_exits_with_1(tmp_path, capsys, monkeypatch):
    def limited(*qp, **settings):
        solution = mj.solve_qp(*pad_qp(QuadraticProgram(*qp))[:5], **settings)
        return solution._replace(status=int(mj.Status.INACCURATE))

    monkeypatch.setattr(solve_file, "solve_qp", limited)
    (tmp_path / "a.mps").write_text(MPS)
    code, out, _ = run(capsys, "solve", tmp_path / "a.mps", "-o", tmp_path / "x.json")
    saved = json.loads((tmp_path / "x.json").read_text())
    assert (code, saved["status"]) == (1, "INACCURATE") and "best point" in out
    assert [saved["objective"], *saved["x"]] == pytest.approx([14.5, 1.5, 0.5], abs=1e-5)


@ON_REQUEST
def test_check_passes_right_answers_and_fails_wrong_ones(capsys, monkeypatch):
    cases = check.cases()
    monkeypatch.setattr(check, "cases", lambda: cases)
    code, out, _ = run(capsys, "check", "--dtype", "float64")
    assert code == 0 and "5 of 5 are right" in out
    first = cases[0]
    cases[1:] = first._replace(answer=1.01 * first.answer), first._replace(data=[])
    code, out, _ = run(capsys, "check", "--dtype", "float64")
    assert code == 1 and "WRONG" in out and "FAILED" in out and "1 of 3" in out


@pytest.mark.floor
def test_the_prices_are_those_that_skfolio_loads(monkeypatch):
    prices = skfolio.datasets.load_sp500_dataset()
    prices = prices.join(skfolio.datasets.load_factors_dataset(), how="inner")
    for _ in range(2):
        returns = daily_returns(load_prices("sp500"), load_prices("factors"))
        assert_allclose(returns, prices.pct_change().dropna(), atol=1e-14)
        monkeypatch.setattr("importlib.util.find_spec", lambda name: None)


def test_the_demo_agrees_with_clarabel(capsys):
    code, out, _ = run(capsys, "run", ROOT / "configs" / "portfolio.toml")
    problem, names = Portfolio().build()
    w, covariance = cp.Variable(25), problem.phi.terms[0].Q.matrix
    objective = cp.quad_form(w, covariance) / 2 + 0.25 * cp.sum_squares(cp.pos(w - 0.08))
    minimize(objective, [w >= 0, w[:20] <= 0.15, w[20:] <= 0.3, cp.sum(w) == 1])
    printed = {
        line.split()[0]: float(line.split()[2]) for line in out.split("weight\n")[1].splitlines()
    }
    assert code == 0 and "SOLVED" in out
    assert_allclose([printed.get(name, 0) for name in names], w.value, atol=1e-4)


PROBLEM = '[problem]\nkind = "random"\nn = 10\nm = 3\n'


@ON_REQUEST
def test_a_comparison_counts_gradient_calls_and_writes_a_table_and_a_plot(tmp_path, capsys):
    script = (ROOT / "bench" / "condat_vu.py").as_posix()
    (tmp_path / "race.toml").write_text(
        f'{PROBLEM}[compare]\nmethods = []\nagainst = "gradient calls"\n'
        f'scripts = {{ "=1+1" = "{script}" }}'
    )
    assert run(capsys, "run", tmp_path / "race.toml", "-o", tmp_path / "out")[0] == 0
    assert (tmp_path / "out" / "race.png").read_bytes().startswith(b"\x89PNG")
    (row,) = csv.DictReader((tmp_path / "out" / "race.csv").read_text().splitlines())
    assert row["method"] == "'=1+1"
    assert 1 < int(row["gradient calls"]) / int(row["iterations"]) < 1.3


@pytest.mark.parametrize(
    ("text", "word"),
    [
        (PROBLEM + "[solver]\nsigam = 1", '"sigam"; did you mean "sigma"'),
        (PROBLEM + "[solvr]", '"solvr"'),
        (PROBLEM + "rho = true", "rho must be a number"),
        (PROBLEM + "[sweep]\ntau = 1", "tau must be a list"),
        (PROBLEM.replace("random", "randm"), '"randm"'),
        ("format = 2\n" + PROBLEM, "format 2"),
        (PROBLEM.replace("10", "10000000"), "the limit on n (n + m)"),
        (PROBLEM + "rho = " + "9" * 400, "rho must be a number"),
        (PROBLEM + "[solver]\nmax_iter = 1000000000\n[compare]", "limit of 100000000 steps"),
        (PROBLEM + "spread = 0", "spread"),
        (PROBLEM + "[compare]\nagainst = 'step'", 'did you mean "steps"'),
        ("", '"problem" is missing'),
        ("[problem", "not valid TOML"),
    ],
    ids=lambda value: value[-20:],
)
def test_a_mistake_in_a_config_is_named(text, word, tmp_path, capsys):
    (tmp_path / "a.toml").write_text(text)
    code, _, error = run(capsys, "run", tmp_path / "a.toml")
    assert (code, error.count("\n")) == (2, 1) and word in error


def test_text_stays_text_in_a_table(tmp_path):
    texts, numbers = ["=1+1", "+a", "-1+A1", "@SUM(A1)", " =1", "\tx"], ["-1.5e-3", -2.0, "a=b"]
    write_rows([{"=name": cell} for cell in texts + numbers], tmp_path / "a.csv")
    cells = [row[0] for row in csv.reader((tmp_path / "a.csv").read_text().splitlines())]
    assert cells == [f"'{text}" for text in ["=name", *texts]] + list(map(str, numbers))
