"""The solver keeps its compiled programs between runs."""

import cvxpy as cp
import pytest

from madmm_jax.cvxpy import MADMM

from ..support import run_python


@pytest.fixture
def home(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    return tmp_path / "cache"


def nearest():
    x = cp.Variable(2)
    return cp.Problem(cp.Minimize(cp.sum_squares(x - 2)), [x <= 1])


def test_a_later_run_solves_another_model_without_tracing(home):
    code = """
import cvxpy as cp, madmm_jax.cvxpy
from madmm_jax._engine import driver
{change}
x = cp.Variable({size})
print(cp.Problem(cp.Minimize(cp.sum_squares(x - 3)), [x <= 1]).solve(solver="MADMM"))
"""
    assert float(run_python(code.format(size=2, change=""))) == pytest.approx(8)
    assert float(run_python(code.format(size=3, change="driver.begin = None"))) == pytest.approx(12)


def test_nothing_is_written_if_the_cache_is_off(home):
    for options in ({"solver": MADMM(cache=False)}, {"solver": "MADMM", "cache": False}):
        assert nearest().solve(**options) == pytest.approx(2) and not home.exists()
    assert nearest().solve(solver=MADMM(cache=False), cache=True) == pytest.approx(2)
    assert any(home.rglob("*.program"))


def test_it_solves_where_the_folder_cannot_be_made(home):
    home.touch()
    assert nearest().solve(solver=MADMM()) == pytest.approx(2)
