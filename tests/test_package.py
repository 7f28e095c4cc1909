"""The package as a whole: its public names, its layers, its wheel and its manual."""

import ast
import graphlib
import inspect
import re
import shutil
import subprocess
import sys
import textwrap
import zipfile

import pytest

import madmm_jax as mj
from madmm_jax import cvxpy, plot

from .support import ROOT, run_python

# Programs rely on these for good. A line may be added or extended, never cut.
PUBLIC = {
    mj: "MinimizeSolution Problem QPSolution Solution Status baselines certify load minimize "
    "operators prepare prepare_qp prox save smooth solve solve_qp solve_unrolled sweep",
    mj.baselines: "admm alm hong three_block_admm",
    mj.operators: "convolution difference mask sparse stack",
    mj.smooth: "compose entropy huber kl_divergence least_squares log_sum_exp logistic "
    "multinomial_logistic neg_log_det on poisson quadratic squared_distance with_bounds",
    plot: "convergence sweep",
    cvxpy: "MADMM layer",
}
SIGNATURES = {
    mj.Problem: "phi p q A B c u0 v0 samples",
    mj.solve: "problem tau sigma tol max_iter init plain S T history ergodic verbose prepared "
    "backward backward_tol precision smoothing time_limit progress",
    mj.minimize: "phi x0 terms tol max_iter init history verbose backward backward_tol precision "
    "smoothing time_limit progress",
    mj.solve_qp: "P q A l u tol max_iter init verbose prepared backward backward_tol precision "
    "smoothing time_limit progress",
    mj.solve_unrolled: "problem steps tau sigma tol init",
    mj.sweep: "problem tau sigma params tol max_iter init plain history adapt stop_at_first memory "
    "progress precision score time_limit",
    mj.certify: "problem tau sigma S T",
    mj.prepare: "problem plain precision",
    mj.prepare_qp: "P q A l u precision",
}
STATUSES = "SOLVED MAX_ITER INFEASIBLE UNBOUNDED NOT_CONVEX NON_FINITE INVALID_INPUT INACCURATE"

# A module may import only from its own line and those before it.
LAYERS = """
_tools
_tracing _formats
operators prox smooth
_linear
_model
_geometry
_verdict
_admm
_newton
_derivative
_engine
_api baselines
_released_modules __init__ cvxpy plot
_cli __main__
"""


def test_the_public_api_is_pinned():
    """`test_prox` pins the catalogue."""
    for module, names in PUBLIC.items():
        assert sorted(module.__all__) == names.split()
    for function, names in SIGNATURES.items():
        assert list(inspect.signature(function).parameters) == names.split()
    assert [mj.Status(code).name for code in range(8)] == STATUSES.split()


def test_imports_go_one_way():
    rank = {name: i for i, line in enumerate(LAYERS.splitlines()) for name in line.split()}
    for path in (ROOT / "madmm_jax").rglob("*.py"):
        parts = path.relative_to(ROOT / "madmm_jax").with_suffix("").parts
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.level == len(parts):
                for name in [node.module] if node.module else [alias.name for alias in node.names]:
                    used = rank.get(name.split(".")[0], rank["__init__"])
                    assert used <= rank[parts[0]], f"{path} imports {name}"


SOURCES = {path: path.read_text(encoding="utf-8") for path in (ROOT / "madmm_jax").rglob("*.py")}


def test_no_modules_import_each_other_in_a_circle():
    graph = {}
    for path, text in SOURCES.items():
        graph[path] = set()
        for node in ast.walk(ast.parse(text)):
            if isinstance(node, ast.ImportFrom) and node.level:
                place = path.parents[node.level - 1].joinpath(*(node.module or "").split("."))
                places = [place, *(place / alias.name for alias in node.names)]
                graph[path] |= {place.with_suffix(".py") for place in places} & set(SOURCES)
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(SOURCES)


def test_the_tests_mirror_the_rooms():
    rooms = {path.parent.name for path in (ROOT / "madmm_jax").glob("*/__init__.py")}
    tested = {path.parent.name for path in (ROOT / "tests").glob("*/test_*.py")}
    assert {name.removesuffix("_interface") for name in tested} == {x.lstrip("_") for x in rooms}


def test_the_methods_name_no_status():
    """So only `_verdict` can decide one."""
    for path, text in SOURCES.items():
        if {"_geometry", "_admm", "_newton", "_derivative", "_engine"} & set(path.parts):
            assert not re.search(r"\bStatus\b", text), path


def test_no_two_classes_share_a_name():
    names = re.findall(r"^class ([A-Z]\w*)", "\n".join(SOURCES.values()), re.MULTILINE)
    assert [name for name in set(names) if names.count(name) > 1] == []


def test_no_public_signature_says_any():
    members = [getattr(module, name) for module in (*PUBLIC, mj.prox) for name in module.__all__]
    for member in filter(callable, members):
        methods = vars(member).items() if inspect.isclass(member) else ()
        for part in [member, *(f for name, f in methods if callable(f) and name[0] != "_")]:
            if inspect.isfunction(inspect.unwrap(part)):
                (definition,) = ast.parse(textwrap.dedent(inspect.getsource(part))).body
                assert "Any" not in ast.unparse(definition.args) + ast.unparse(definition.returns)
    assert sum(len(re.findall(r"\bAny\b", text)) for text in SOURCES.values()) <= 250


def test_the_wheel_works_with_no_extras_and_changes_no_setting(tmp_path):
    shutil.copytree(ROOT / "madmm_jax", tmp_path / "source" / "madmm_jax")
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, tmp_path / "source")
    build = [sys.executable, "-m", "build", "--wheel", "--no-isolation", "-o", tmp_path]
    subprocess.run([*build, tmp_path / "source"], check=True, capture_output=True)
    zipfile.ZipFile(next(tmp_path.glob("*.whl"))).extractall(tmp_path / "site")
    assert (tmp_path / "site" / "madmm_jax" / "py.typed").exists()
    code = f"""
import sys
sys.path.insert(0, {str(tmp_path / "site")!r})
sys.modules.update(dict.fromkeys(["cvxpy", "highspy", "matplotlib", "qdldl", "skfolio"]))
import jax
before = dict(jax.config.values)
import madmm_jax as mj, madmm_jax._cli.main
assert all(jax.config.values[key] == value for key, value in before.items())
solution = mj.solve(mj.Problem(phi=lambda u: u @ u, A=[[1, 1]], c=2))
print(mj.__file__, solution.u.dtype, *(f"{{x:.2f}}" for x in solution.u))
"""
    assert run_python(code).endswith("site/madmm_jax/__init__.py float32 1.00 1.00\n")


PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_code_and_the_links_in_the_manual(page, tmp_path, monkeypatch):
    text, names = page.read_text(encoding="utf-8"), {}
    for target in re.findall(r"\]\(([\w./-]+)(?:#[\w-]+)?\)", text):
        assert (page.parent / target).exists(), target
    monkeypatch.chdir(tmp_path)
    for block in re.findall(r"^```python\n(.*?)^```", text, re.DOTALL | re.MULTILINE):
        exec(block, names)
    kinds = mj.Solution | mj.QPSolution | mj.MinimizeSolution
    results = [value for value in names.values() if isinstance(value, kinds)]
    assert all(result.success.all() for result in results)


def test_the_manual_lists_the_whole_catalogue():
    text = (ROOT / "docs" / "catalogue.md").read_text(encoding="utf-8")
    for name in mj.prox.__all__ + mj.smooth.__all__ + mj.operators.__all__:
        assert f"`{name}(" in text, name
