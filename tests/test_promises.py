"""What users stored with the first release still opens and means the same."""

import dataclasses
import json
import pickle
import tomllib

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import madmm_jax as mj
from madmm_jax import plot
from madmm_jax._cli import compare, run
from madmm_jax._cli.main import main
from madmm_jax._cli.problems import Random

from .support import ROOT, Coupled

RELEASED = ROOT / "tests" / "released"


@pytest.fixture(scope="module")
def stored():
    return pickle.loads((RELEASED / "stored.pickle").read_bytes())


def test_everything_prints_and_is_a_pytree(stored):
    for name in ("problem", "solution", "sweep", "qp_solution", "every_term", "entries"):
        copy = pickle.loads(pickle.dumps(jax.tree.map(lambda leaf: leaf, stored[name])))
        assert sorted(repr(copy)) == sorted(repr(stored[name]))  # a pytree sorts a dict's keys
    assert repr(stored["solution"]).startswith("Solution(SOLVED after")
    assert np.isfinite(stored["solution"].history.kkt[0])


def test_a_solution_warm_starts_its_problem(stored):
    old = stored["solution"]
    new = mj.solve(stored["problem"], init=old)
    assert new.success and new.iterations < old.iterations
    assert new.objective == pytest.approx(Coupled.random(0).optimum(), rel=1e-5)


def test_a_sweep_lists_its_grid_and_a_member_warm_starts(stored, tmp_path):
    sweep = stored["sweep"]
    assert [row["status"] for row in sweep.table()] == ["SOLVED"] * 4
    assert set(sweep.best) == {"tau", "sigma"} and sweep.grid["tau"].tolist() == [1, 1.5]
    sweep.to_csv(tmp_path / "a.csv")
    assert (tmp_path / "a.csv").read_text().startswith("tau,sigma,status,iterations,objective")
    member = jax.tree.map(lambda leaf: leaf[0, 0], sweep)
    new = mj.solve(stored["problem"], init=member)
    assert new.success and new.iterations < member.iterations


@pytest.mark.floor
def test_a_qp_solution_warm_starts(stored):
    old = stored["qp_solution"]
    new = mj.solve_qp(*stored["qp"], init=old)
    assert new.success and new.iterations < old.iterations
    assert_allclose(new.x, old.x, atol=1e-4)


def test_every_stored_part_of_a_problem_has_the_fields_that_its_class_reads(stored):
    assert jax.eval_shape(mj.solve, stored["every_term"]).u.shape == (4,)
    for name, (entry, shape) in stored["entries"].items():
        point = jax.ShapeDtypeStruct(shape, float)
        assert jax.eval_shape(lambda z, entry=entry: entry.prox(z, 1.0), point).shape == shape, name


def test_the_solution_file_keeps_its_keys_and_their_meaning(tmp_path):
    arguments = ["solve", RELEASED / "model.lp", "-o", tmp_path / "x.json", "--no-cache"]
    assert main(list(map(str, arguments))) == 0
    old, new = (
        json.loads(f.read_text()) for f in (RELEASED / "solution.json", tmp_path / "x.json")
    )
    assert all(type(new[key]) is type(value) for key, value in old.items())
    for key in ("format", "status", "names", "objective", "x", "y"):
        assert new[key] == pytest.approx(old[key], abs=1e-4)


def test_the_configs_are_the_released_ones_and_name_the_same_problems(stored):
    """So the tests that run those in configs/ run the release's."""
    for name, text in stored["configs"].items():
        assert tomllib.loads((ROOT / "configs" / name).read_text()) == tomllib.loads(text)
    assert dataclasses.asdict(Random()).items() >= stored["random_defaults"].items()
    for new, old in zip(Random(n=6, m=2).data(), stored["random_data"], strict=True):
        assert_allclose(new, old)


def test_the_released_sweep_runs(tmp_path):
    config = ROOT / "configs" / "sweep.toml"
    assert main(["run", str(config), "-o", str(tmp_path), "--no-cache"]) == 0
    assert (tmp_path / "sweep.csv").read_text().count("SOLVED") == 64
    assert (tmp_path / "sweep.png").read_bytes().startswith(b"\x89PNG")


def test_the_released_comparison_runs(stored, tmp_path, monkeypatch):
    """Its methods would compile 24 programs, so each is found and then answered from the store."""
    settings = []

    def answer(problem, **given):
        settings.append(given)
        return stored["solution"]

    find = compare._methods
    monkeypatch.setattr(compare, "_methods", lambda *found: dict.fromkeys(find(*found), answer))
    assert run.run(ROOT / "configs" / "comparison.toml", tmp_path)
    header, *rows = (tmp_path / "comparison.csv").read_text().splitlines()
    assert header == "method,status,iterations,gradient calls,time (ms),objective"
    assert len(rows) == 8 and settings[-1] == {"sigma": 1.0, "tol": None, "max_iter": 5000}


@pytest.mark.floor
def test_stored_results_plot(stored, tmp_path):
    solution = stored["solution"]
    work = 3 * np.arange(1, int(solution.iterations) + 1)
    ax = plot.convergence({"_a $^$": solution}, work={"_a $^$": work})
    assert_allclose(ax.lines[0].get_xdata(), work)
    assert [text.get_text().strip() for text in ax.get_legend().texts] == [r"_a \$^\$"]
    for drawn in (ax, plot.convergence(solution, slope=True), plot.sweep(stored["sweep"])):
        drawn.figure.savefig(tmp_path / "a.png")
        assert (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG")
