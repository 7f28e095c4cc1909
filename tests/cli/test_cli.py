"""The `madmm` command, and the files that it reads."""

import csv
import gzip
import json

import cvxpy as cp
import numpy as np
import pytest
import scipy.io
from numpy.testing import assert_allclose

from madmm_jax._cli.main import main
from madmm_jax._cli.problems import Portfolio
from madmm_jax._cli.qp_files import read_program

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
    code = main([str(argument) for argument in arguments])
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
        (
            "a.lp",
            LP.replace("End", "General\n y\nEnd"),
            "integer variables are not supported, but it has y",
        ),
        ("a.mps", MPS[:120], "ENDATA"),
        ("a.mps", MPS.replace("4.0", "4,5"), "line 8: 4,5"),
        ("a.mps", MPS.replace("4.0", "4.x"), "4.x"),
        ("a.mps", MPS.replace("y gain", "y gian"), "gian"),
        ("a.mat", "no matrix", "not a readable"),
        ("a.txt", MPS, "must end in"),
    ],
)
def test_a_bad_file_is_explained(name, text, word, tmp_path, capsys):
    (tmp_path / name).write_text(text)
    code, _, error = run(capsys, "solve", tmp_path / name)
    assert code == 2 and word in error


class Tripwire:
    def __reduce__(self):
        return pytest.fail, ("unpickled",)


def test_archives_are_read_and_never_unpickled(tmp_path):
    P, q = np.eye(2), np.array([1, 2], np.uint8)
    np.savez(
        tmp_path / "a.npz", P=P, q=q, G=[[1, 1]], h=[2], A=None, b=None, lb=[0, -np.inf], ub=None
    )
    scipy.io.savemat(
        tmp_path / "a.mat",
        {"P": P, "q": q, "A": [[1, 1], [1, 0]], "l": [-1e20, 0], "u": [2, 1e20], "r": 3},
    )
    for name in ("a.npz", "a.mat"):
        program = read_program(tmp_path / name)
        assert_allclose(program.A.toarray(), [[1, 1], [1, 0]])
        assert_allclose([program.l, program.u, -program.q], [[-np.inf, 0], [2, np.inf], [-1, -2]])
    assert program.constant == 3
    np.savez(tmp_path / "b.npz", P=P, q=q, lb=Tripwire())
    with pytest.raises(ValueError, match="lb is pickled"):
        read_program(tmp_path / "b.npz")


@pytest.mark.parametrize("name", ["HS21.SIF", "HS118.QPS", "QFORPLAN.QPS", "QE226.QPS"])
def test_public_text_files_equal_their_archives(data, name):
    text, archive = (
        read_program(data / "qps" / name),
        read_program(data / "maros_meszaros" / f"{name[:-4]}.mat"),
    )
    assert_allclose(text.P.toarray(), archive.P.toarray())
    assert_allclose(np.append(text.q, text.constant), np.append(archive.q, archive.constant))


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


def test_a_comparison_and_a_sweep_write_a_table_and_a_plot(tmp_path, capsys):
    script = (ROOT / "bench" / "condat_vu.py").as_posix()
    (tmp_path / "race.toml").write_text(
        f'{PROBLEM}[compare]\nmethods = []\nscripts = {{ other = "{script}" }}'
    )
    (tmp_path / "grid.toml").write_text(
        f"{PROBLEM}[solver]\nplain = true\n[sweep]\ntau = [1, 1.5]\nsigma = [1, 2]"
    )
    tables = {}
    for name in ("race", "grid"):
        assert run(capsys, "run", tmp_path / f"{name}.toml", "-o", tmp_path / "out")[0] == 0
        assert (tmp_path / "out" / f"{name}.png").read_bytes().startswith(b"\x89PNG")
        tables[name] = list(
            csv.DictReader((tmp_path / "out" / f"{name}.csv").read_text().splitlines())
        )
    assert [row["status"] for row in tables["grid"]] == ["SOLVED"] * 4
    assert 1 < int(tables["race"][0]["gradient calls"]) / int(tables["race"][0]["iterations"]) < 1.3


@pytest.mark.parametrize(
    ("text", "word"),
    [
        (PROBLEM + "[solver]\nsigam = 1", '"sigam"; did you mean "sigma"'),
        (PROBLEM + "[solvr]", '"solvr"'),
        (PROBLEM + "rho = true", "rho must be a number"),
        (PROBLEM + "[sweep]\ntau = 1", "tau must be a list"),
        (PROBLEM.replace("random", "randm"), '"randm"'),
        ("format = 2\n" + PROBLEM, "format 2"),
        ("", '"problem" is missing'),
        ("[problem", "not valid TOML"),
    ],
)
def test_a_mistake_in_a_config_is_named(text, word, tmp_path, capsys):
    (tmp_path / "a.toml").write_text(text)
    code, _, error = run(capsys, "run", tmp_path / "a.toml")
    assert code == 2 and word in error
