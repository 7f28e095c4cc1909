"""Every array of a .mat or .npz file is used, or refused by name."""

import numpy as np
import pytest
import scipy.io
import scipy.sparse
from numpy.testing import assert_array_equal

from madmm_jax._formats.files import read_program

pytestmark = pytest.mark.floor

INF, EYE, ROW = np.inf, np.eye(2), np.array([[1.0, 2.0]])
OURS, THEIRS = {"P": EYE, "q": [1, 2]}, {"H": EYE, "f": [1, 2]}


@pytest.fixture(params=["mat", "npz"])
def read(request, tmp_path):
    def read(arrays):
        path = tmp_path / f"a.{request.param}"
        scipy.io.savemat(path, arrays) if request.param == "mat" else np.savez(path, **arrays)
        return read_program(path)

    return read


@pytest.mark.parametrize(
    ("arrays", "l", "u"),
    [
        (OURS | {"A": ROW, "b": [3]}, [3], [3]),
        (THEIRS | {"A": ROW, "b": [3]}, [-INF], [3]),
        (THEIRS | {"A": ROW, "b": [3], "Aeq": ROW, "beq": [4]}, [-INF, 4], [3, 4]),
        (THEIRS | {"A": [], "b": [], "Aeq": ROW, "beq": [4], "lb": []}, [4], [4]),
        (OURS | {"Aeq": ROW, "beq": [4], "G": ROW, "h": [5]}, [-INF, 4], [5, 4]),
        (OURS | {"A": ROW, "l": [-1e20], "u": [3], "n": 2, "m": 1, "r": 0}, [-INF], [3]),
        ({"H": EYE, "q": [1, 2], "A": ROW, "u": [3]}, [-INF], [3]),
    ],
)
def test_each_set_of_names_keeps_its_meaning(arrays, l, u, read):
    program = read(arrays)
    assert_array_equal(program.P.toarray(), EYE)
    assert_array_equal(program.q, [1, 2])
    assert_array_equal(program.A.toarray(), np.repeat(ROW, len(l), 0))
    assert_array_equal([program.l, program.u], [l, u])


def test_a_name_and_a_starting_point_are_left_out_and_named(tmp_path):
    scipy.io.savemat(tmp_path / "a.mat", OURS | {"name": "demo", "x0": [5, 6]})
    notes = []
    assert_array_equal(read_program(tmp_path / "a.mat", notes.append).q, [1, 2])
    assert [note.endswith("name, x0") for note in notes] == [True]


def test_linprog_and_an_empty_cost(read):
    program = read({"f": [1, 2], "A": ROW, "b": [3], "lb": [0, -INF]})
    assert_array_equal([program.l, program.u], [[-INF, 0], [3, INF]])
    assert_array_equal(read({"H": EYE, "f": []}).q, [0, 0])


@pytest.mark.parametrize(
    ("arrays", "message"),
    [
        (OURS | {"C": ROW, "d": [1]}, "nothing is known of C, d"),
        (THEIRS | {"AEQ": ROW}, "nothing is known of AEQ"),
        (OURS | {"A": ROW, "b": [3], "Aeq": ROW, "beq": [4]}, "A x = b beside P, q, but A x <= b"),
        ({"H": EYE, "q": [1, 2], "A": ROW, "b": [3]}, "one set of names"),
        (OURS | {"f": [1, 2]}, "q and f name the same"),
        (OURS | {"Aeq": ROW}, "Aeq must come with beq"),
        (OURS | {"h": [1]}, "G must come with h"),
        (OURS | {"l": [0, 0]}, "A must come with"),
        (OURS | {"A": ROW, "b": [3], "u": [4]}, "either b, or l and u"),
        (OURS | {"n": 3}, "n is 3"),
        (OURS | {"lb": [0, np.nan]}, "lb holds NaN"),
        (OURS | {"lb": [0, INF]}, "wrong side"),
        (THEIRS | {"lb": [0]}, "lb has 1 entries"),
        ({"P": ROW, "q": [1, 2]}, "square"),
        ({"P": np.eye(4), "q": EYE}, "must be a vector"),
        ({"P": 1j * EYE, "q": [1, 2]}, "real numbers"),
        ({"P": EYE}, "q .* is missing"),
    ],
)
def test_a_fault_is_named(arrays, message, read):
    with pytest.raises(ValueError, match=message):
        read(arrays)


def test_sparse_matrices(tmp_path):
    sparse = scipy.sparse.csc_array
    scipy.io.savemat(tmp_path / "a.mat", {"H": sparse(EYE), "f": sparse(ROW.T)})
    assert_array_equal(read_program(tmp_path / "a.mat").q, [1, 2])
    scipy.io.savemat(tmp_path / "a.mat", {"H": sparse(1j * EYE), "f": ROW})
    with pytest.raises(ValueError, match="H must hold real numbers"):
        read_program(tmp_path / "a.mat")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM", "v7.3 .* -v7"),
        (b"# Created by Octave 9", "Octave"),
        (b"no matrix", "not a readable"),
    ],
    ids=["hdf5", "octave", "text"],
)
def test_other_kinds_of_mat_file(content, message, tmp_path):
    (tmp_path / "a.mat").write_bytes(content)
    with pytest.raises(ValueError, match=message):
        read_program(tmp_path / "a.mat")


class Tripwire:
    def __reduce__(self):
        return pytest.fail, ("unpickled",)


def test_nothing_is_unpickled(tmp_path):
    np.savez(tmp_path / "a.npz", q=np.array([1, 2], np.uint8), A=None, b=None, lb=0, ub=None)
    program = read_program(tmp_path / "a.npz")
    assert_array_equal([-program.q, program.l], [[-1, -2], [0, 0]])
    np.savez(tmp_path / "b.npz", **OURS, lb=Tripwire())
    with pytest.raises(ValueError, match="lb is pickled"):
        read_program(tmp_path / "b.npz")


@pytest.mark.parametrize("name", ["HS21.SIF", "HS118.QPS", "QFORPLAN.QPS", "QE226.QPS"])
def test_public_text_files_equal_their_archives(data, name):
    text = read_program(data / "qps" / name)
    archive = read_program(data / "maros_meszaros" / f"{name[:-4]}.mat")
    np.testing.assert_allclose(text.P.toarray(), archive.P.toarray())
    np.testing.assert_allclose([*text.q, text.constant], [*archive.q, archive.constant])
