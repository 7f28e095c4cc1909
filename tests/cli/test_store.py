"""Compiled programs are kept between runs, and never serve another problem."""

import json
import os
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.buffer_callback import buffer_callback
from numpy.testing import assert_allclose

from madmm_jax._cli.main import main
from madmm_jax._linear import host
from madmm_jax._tools import store
from madmm_jax._tools.store import cache_folder, keeping_programs, open_store

from ..formats.test_text_files import LP
from ..support import run_python


def call(folder, function, *args):
    """As a new process would: with nothing loaded, and a function that JAX has not seen."""
    store._loaded.cache_clear()
    with keeping_programs(folder):
        return open_store().call(jax.jit(lambda *args: function(*args)), "name", *args)


def double(tree):
    return jax.tree.map(lambda x: 2 * x, tree)


def test_a_program_is_found_by_structure_and_types_alone(tmp_path):
    call(tmp_path, double, {"a": np.ones(2)})
    assert_allclose(call(tmp_path, pytest.fail, {"a": np.arange(2.0)})["a"], [0, 2])
    others = [{"b": np.ones(2)}, {"a": np.ones(3)}, {"a": np.ones(2, np.float32)}]
    for other in [*others, {"a": 1.0}, {"a": np.float64(1)}]:
        call(tmp_path, double, other)
    with jax.default_matmul_precision("highest"):
        call(tmp_path, double, {"a": np.ones(2)})
    assert len(list(tmp_path.iterdir())) == 7


def test_other_source_or_versions_compile_again(tmp_path, monkeypatch):
    call(tmp_path, double, 1.0)
    monkeypatch.setattr(store, "_surroundings", lambda: ("other",))
    assert call(tmp_path, jnp.negative, 1.0) == -1


def test_a_process_that_outlives_an_upgrade_leaves_nothing_for_the_new_code(tmp_path, monkeypatch):
    monkeypatch.setattr(store, "_surroundings", store._surroundings.__wrapped__)
    with monkeypatch.context() as earlier:
        earlier.setattr(store, "_IMPORTED_AT", 0)
        call(tmp_path, double, 1.0)
    assert call(tmp_path, jnp.negative, 1.0) == -1


def test_a_later_store_of_the_process_does_not_read_the_program_again(tmp_path):
    call(tmp_path, double, 1.0)
    (path,) = tmp_path.iterdir()
    path.unlink()
    with keeping_programs(tmp_path):
        assert open_store().call(jax.jit(pytest.fail), "name", 2.0) == 4


@pytest.mark.parametrize("change", ["absent", "version", "flags"])
def test_a_program_serves_only_the_same_qdldl_and_flags(change, tmp_path, monkeypatch):
    monkeypatch.setattr(store, "_surroundings", store._surroundings.__wrapped__)
    call(tmp_path, double, 1.0)
    with monkeypatch.context() as changed:
        if change == "absent":
            changed.setitem(sys.modules, "qdldl", None)
        elif change == "version":
            (folder := tmp_path / "site" / "qdldl-99.dist-info").mkdir(parents=True)
            (folder / "METADATA").write_text("Name: qdldl\nVersion: 99\n")
            changed.syspath_prepend(folder.parent)
        else:
            changed.setenv("XLA_FLAGS", "--xla_cpu_enable_fast_math=true")
        assert call(tmp_path, jnp.negative, 1.0) == -1
    assert call(tmp_path, pytest.fail, 1.0) == 2


def test_a_program_is_private_and_a_failed_write_leaves_nothing(tmp_path):
    call(tmp_path, double, 1.0)
    (path,) = tmp_path.iterdir()
    assert sys.platform == "win32" or path.stat().st_mode & 0o777 == 0o600
    path.unlink()
    path.mkdir()  # which no file can replace
    assert call(tmp_path, double, 1.0) == 2 and list(tmp_path.iterdir()) == [path]


def test_a_users_code_and_printing_are_not_kept(tmp_path):
    for function in (double, lambda x: 2 * x):
        assert call(tmp_path, lambda f, x: f(x), jax.tree_util.Partial(function), 1.0) == 2
    assert call(tmp_path, lambda x: jax.pure_callback(double, x, x), np.ones(())) == 2
    fill = lambda _, out, x: np.asarray(out).fill(2)  # noqa: E731
    assert call(tmp_path, lambda x: buffer_callback(fill, x)(x), np.ones(())) == 2
    call(tmp_path, lambda x: jax.debug.print("{}", x), 1.0)
    assert not list(tmp_path.iterdir())


@pytest.mark.floor
def test_callbacks_of_versioned_code_are_kept_in_their_order(tmp_path):
    def both(x):
        places, ask = np.arange(2, dtype=np.int32), buffer_callback(host.Question(2, False), x[0])
        return buffer_callback(host.solve, x)(places, places, -x, x + (ask(places, places) > 0))

    call(tmp_path, both, np.ones(2, np.float32))
    assert_allclose(call(tmp_path, pytest.fail, np.full(2, 2, np.float32)), -1.5)


def test_a_second_model_compiles_nothing_unless_the_cache_is_off(
    tmp_path, cache_home, compilations, capsys, monkeypatch
):
    (tmp_path / "a.lp").write_text(LP)
    (tmp_path / "b.lp").write_text(LP.replace("2 y\n", "2 y + z\n").replace("+ y", "+ y + z"))
    assert main(["solve", str(tmp_path / "a.lp"), "--no-cache"]) == 0 and not cache_home.exists()
    assert main(["solve", str(tmp_path / "a.lp")]) == 0 and any(cache_home.rglob("*.program"))
    monkeypatch.setattr(jax.stages.Lowered, "compile", pytest.fail)
    compilations.clear()
    capsys.readouterr()
    assert main(["solve", str(tmp_path / "b.lp"), "--json"]) == 0 and not compilations
    assert json.loads(capsys.readouterr().out)["objective"] == pytest.approx(11)


def test_a_damaged_program_is_compiled_again(tmp_path):
    call(tmp_path, double, 1.0)
    (path,) = tmp_path.iterdir()
    path.write_bytes(path.read_bytes()[:-100])
    assert call(tmp_path, double, 1.0) == call(tmp_path, pytest.fail, 1.0) == 2


def test_the_oldest_programs_make_room(tmp_path, monkeypatch):
    call(tmp_path, double, np.ones(2))
    (old,) = tmp_path.iterdir()
    os.utime(old, (0, 0))
    monkeypatch.setattr(store, "MOST_BYTES", 1.5 * old.stat().st_size)
    call(tmp_path, double, np.ones(3))
    assert [path == old for path in tmp_path.iterdir()] == [False]


def test_a_folder_that_others_can_write_or_that_cannot_be_made_is_not_used(tmp_path):
    tmp_path.chmod(0o777)
    (tmp_path / "file").touch()
    for folder in (tmp_path, tmp_path / "file" / "inside", None):
        with keeping_programs(folder):
            assert open_store() is None


def test_a_new_process_runs_a_program_that_calls_lapack(tmp_path):
    call(tmp_path, jnp.linalg.inv, 2 * np.eye(2))
    code = f"""
import pathlib, numpy
from madmm_jax._tools import store
store.jax.config.update("jax_enable_x64", True)
(path,) = pathlib.Path({str(tmp_path)!r}).iterdir()
print(store._load(path)(4 * numpy.eye(2))[0, 0])
"""
    assert run_python(code) == "0.25\n"


def test_the_folder_follows_the_users_setting(cache_home, monkeypatch):
    assert cache_folder() == cache_home / "madmm_jax"
    monkeypatch.setenv("XDG_CACHE_HOME", "relative")
    assert cache_folder().is_absolute()
