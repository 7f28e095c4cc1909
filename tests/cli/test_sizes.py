"""A few bytes that declare more than the memory holds are refused before they take it."""

import sys

import jax
import numpy as np
import pytest
import scipy.io
import scipy.sparse

from madmm_jax._cli import solve_file
from madmm_jax._cli.main import main
from madmm_jax._formats import sizes
from madmm_jax._tools import memory

from ..support import run_python

HEAD = "VER\n3\nOBJSENSE\nMIN\n"
FILES = {
    "block.dat-s": ("1\n1\n2000\n1\n1 1 1 1 1\n", "line 3: .* 2001000 row"),
    "diagonal.dat-s": ("1\n1\n-5000000\n1\n1 1 1 1 1\n", "line 3: .* 5000000 row"),
    "variable.cbf": (f"{HEAD}PSDVAR\n1\n1500\n", "line 7: .* 1125750 variable"),
    "constraint.cbf": (f"{HEAD}VAR\n1 1\nF 1\nPSDCON\n1\n2000\n", "line 10: .* 2001000 row"),
    "scalars.cbf": (f"{HEAD}VAR\n1000000 1\nL+ 1000000\n", "line 7: .* 1000000 variable"),
    "bounds.mat": ({"q": scipy.sparse.csc_array((10**6, 1)), "lb": 0}, "1000000 variable"),
    "rows.mat": ({"q": 1, "G": scipy.sparse.csc_array((10**7, 1)), "h": 0}, "10000000 row"),
    "bounds.npz": ({"q": np.zeros(10**6, np.int8), "ub": 0}, "1000000 variable"),
}


@pytest.mark.parametrize("name", FILES)
def test_declared_sizes_must_fit(name, tmp_path, monkeypatch):
    (content, message), path = FILES[name], tmp_path / name
    if isinstance(content, str):
        path.write_text(content)
    else:
        scipy.io.savemat(path, content) if name.endswith("mat") else np.savez(path, **content)
    monkeypatch.setattr(sizes, "memory_left", lambda: 1e9)
    with pytest.raises(ValueError, match=f"{message}.* leaves 1 GB"):
        solve_file.solve_file(path, tol=None, max_iter=1, as_json=True, output=None, verbose=False)


def test_compressed_zeros_are_refused_before_they_are_unpacked(tmp_path, monkeypatch, capsys):
    arrays = {"q": np.ones(4000), "P": np.zeros((4000, 4000), np.int8)}
    scipy.io.savemat(tmp_path / "a.mat", arrays, do_compression=True)
    monkeypatch.setattr(sizes, "memory_left", lambda: 1e8)
    monkeypatch.setattr(scipy.io, "loadmat", pytest.fail)
    assert main(["solve", str(tmp_path / "a.mat")]) == 2
    assert "16004000 numbers needs about 0.13 GB" in capsys.readouterr().err


@pytest.mark.skipif(sys.platform != "linux", reason="other systems do not enforce the cap")
def test_a_block_of_order_4000_is_refused_under_a_cap_of_8_gb(tmp_path):
    (path := tmp_path / "a.dat-s").write_text("1\n1\n4000\n1\n1 1 1 1 1\n")
    code = f"""
import resource, sys
from madmm_jax._cli.main import main
resource.setrlimit(resource.RLIMIT_AS, (2**33, 2**33))
sys.stderr = sys.stdout
assert main(["solve", {str(path)!r}]) == 2
"""
    (line,) = run_python(code).splitlines()
    assert "line 3: a problem of 1 variable(s) and 8002000 row(s)" in line


@pytest.mark.skipif(sys.platform == "win32", reason="it has no such limits")
@pytest.mark.parametrize(
    ("group", "file"),
    [("0::/a/b", "a/memory.max"), ("4:memory:/a/b", "memory/a/b/memory.limit_in_bytes")],
)
def test_the_limit_of_the_processs_own_control_group_counts(group, file, tmp_path, monkeypatch):
    (tmp_path / file).parent.mkdir(parents=True)
    (tmp_path / file).write_text("5000000\n")
    (tmp_path / "memory.max").write_text("max\n")
    (tmp_path / "cgroup").write_text(f"5:pids:/other\n{group}\n")
    (tmp_path / "status").write_text("VmRSS:\t    1000 kB\n")
    monkeypatch.setattr(memory, "_PROCESS", tmp_path)
    monkeypatch.setattr(memory, "_GROUPS", tmp_path)
    assert (memory.memory_limit(), memory.memory_left()) == (5_000_000, 3_976_000)


@pytest.mark.parametrize(
    "error",
    [
        MemoryError(),
        jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory\nmore"),
        jax.errors.JaxRuntimeError("UNKNOWN: XLA FFI call failed: std::bad_alloc"),
    ],
)
def test_an_allocation_that_fails_later_is_one_line(error, tmp_path, monkeypatch, capsys):
    def fail(*args, **settings):
        raise error

    (tmp_path / "a.dat-s").write_text("1\n1\n2\n1\n1 1 1 1 1\n")
    monkeypatch.setattr(solve_file, "solve_cone", fail)
    assert main(["solve", str(tmp_path / "a.dat-s")]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert "too large" in line
