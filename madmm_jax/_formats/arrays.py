"""Read a quadratic program from a MATLAB or NumPy archive. Each array is used, or named."""

import io
import math
import pickletools
import warnings
import zipfile
from pathlib import Path
from typing import TypeAlias

import numpy as np
import scipy.io
import scipy.sparse

from .draft import Note
from .lines import MOST_DECLARED, LineError, listed
from .sizes import check_fits, check_solvable
from .standard import INFINITE, QuadraticProgram, with_variable_bounds
from .text import MOST_BYTES, InputError, read_bytes

Array: TypeAlias = np.ndarray | scipy.sparse.sparray

_OURS = ("P", "q", "G", "h", "l", "u")
_QUADPROG = ("H", "f", "Aeq", "beq")
_SHARED = ("A", "b", "lb", "ub", "r")
_SIZES = ("n", "m")
"""The Maros-Meszaros archives state their sizes."""
_REMARKS = ("name", "description", "comment", "source", "x0", "x", "x_opt", "solution", "fval")
"""What people save beside a problem, and cannot be part of it."""
_BOUNDS_BELOW = ("l", "lb")
_BOUNDS_ABOVE = ("u", "ub", "h")
_OTHER_FORMATS = {
    b"MATLAB 7.3": "a MATLAB v7.3 file, which is HDF5",
    b"\x89HDF": "an HDF5 file, as MATLAB v7.3 files are",
    b"# Created by Octave": "in Octave's text format",
}


def read_arrays(path: Path, suffix: str, note: Note) -> QuadraticProgram:
    content = read_bytes(path)
    for start, kind in _OTHER_FORMATS.items():
        if suffix == ".mat" and content.startswith(start):
            raise InputError(f"{path} is {kind}; save it again with the option -v7")
    try:
        arrays = _load_npz(content) if suffix == ".npz" else _load_mat(content)
    except (InputError, LineError) as error:
        raise InputError(f"{path}: {error}") from None
    except Exception as error:  # the readers raise a dozen kinds for a damaged file
        reason = str(error).partition("\n")[0] or type(error).__name__
        raise InputError(f"{path} is not a readable {suffix} file: {reason}") from None
    if remarks := [key for key in arrays if key in _REMARKS]:
        note(f"these are no part of the problem, and are left out: {listed(remarks)}")
    try:
        return _Arrays({key: arrays[key] for key in arrays if key not in remarks}).program()
    except (ValueError, TypeError) as error:
        raise InputError(f"{path}: {error}") from None


def _load_mat(content: bytes) -> dict[str, Array]:
    with warnings.catch_warnings():
        warnings.simplefilter("error")  # SciPy only warns of a name used twice, or a lost array
        declared = scipy.io.whosmat(io.BytesIO(content))
        # A sparse array of truth values is listed as "logical".
        _check_dense([shape for _, shape, kind in declared if kind not in ("sparse", "logical")])
        arrays = scipy.io.loadmat(io.BytesIO(content), spmatrix=False)
    return {key: value for key, value in arrays.items() if not key.startswith("__")}


def _check_dense(shapes: list[tuple[int, ...]]) -> None:
    """Compressed zeros take almost no room in the file."""
    count = sum(math.prod(map(int, shape)) for shape in shapes)
    check_fits(8 * count, f"a file of {count} numbers")


def _load_npz(content: bytes) -> dict[str, Array]:
    """Nothing is unpickled. A single pickled object is skipped if it is None, else refused."""
    arrays: dict[str, Array] = {}
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        if sum(member.file_size for member in archive.infolist()) > MOST_BYTES:
            raise InputError(f"it unpacks to more than the limit of {MOST_BYTES / 1e9:g} GB")
        for member in archive.infolist():
            key, stored = member.filename.removesuffix(".npy"), archive.read(member)
            if key in arrays:
                raise InputError(f"{listed([key])} is stored twice")
            try:
                arrays[key] = np.lib.format.read_array(io.BytesIO(stored), allow_pickle=False)
            except ValueError:
                if not _is_pickled_none(stored):
                    raise InputError(
                        f"{listed([key])} is pickled or damaged; save it as a dense numeric array"
                    ) from None
    return arrays


def _is_pickled_none(content: bytes) -> bool:
    """Tell from the opcodes alone whether the array's list of items is `[None]`."""
    try:
        pickled = content[content.index(b"\n") + 1 :]
        names = [op.name for op, _, _ in pickletools.genops(pickled) if "PUT" not in op.name]
    except ValueError:
        return False
    tail = [name for name in names if name != "MEMOIZE"][-6:]
    return tail == ["EMPTY_LIST", "NONE", "APPEND", "TUPLE", "BUILD", "STOP"]


class _Arrays:
    def __init__(self, arrays: dict[str, Array]) -> None:
        known = (*_OURS, *_QUADPROG, *_SHARED, *_SIZES)
        if unknown := [key for key in arrays if key not in known]:
            raise ValueError(
                f"nothing is known of {listed(unknown)}, which could be part of the problem; the "
                "names are P q r A l u b G h lb ub, or quadprog's H f A b Aeq beq lb ub"
            )
        # An empty array is MATLAB's way to leave an argument out.
        given = {key: value for key, value in arrays.items() if math.prod(value.shape)}
        _check_dense([value.shape for value in given.values() if isinstance(value, np.ndarray)])
        self._given = {key: _numbers(value, key) for key, value in given.items()}
        self._ours = [key for key in _OURS if key in given]
        self._theirs = [key for key in _QUADPROG if key in given]
        self._hessian, self._cost = self._either("P", "H"), self._either("q", "f")
        if self._cost in given:
            self._size = math.prod(given[self._cost].shape)
        elif "H" in given and "f" in arrays:
            self._size = given["H"].shape[-1]
        else:
            found = listed(list(arrays)) or "no keys"
            raise ValueError(f"the key q (or quadprog's f) is missing; the file has {found}")

    def _either(self, ours: str, theirs: str) -> str:
        if ours in self._given and theirs in self._given:
            raise ValueError(f"{ours} and {theirs} name the same thing; keep one")
        return theirs if theirs in self._given else ours

    def program(self) -> QuadraticProgram:
        """The rows are G's, then A's, then Aeq's, then the bounds."""
        size = self._size
        self._check_memory()
        P = self._matrix(self._hessian)
        if P.shape[0] not in (0, size):
            raise ValueError(f"{self._hessian} has shape {P.shape}, but must be square")
        blocks = [self._rows("G", None, "h"), self._rows_of_a(), self._rows("Aeq", "beq", "beq")]
        matrices, lower, upper = zip(*blocks, strict=True)
        A = scipy.sparse.vstack(matrices, format="csr")
        self._check_size("n", [size], "variables")
        self._check_size("m", [A.shape[0], *(matrix.shape[0] for matrix in matrices)], "rows")
        program = QuadraticProgram(
            P=P if P.shape[0] else scipy.sparse.csr_array((size, size)),
            q=self._vector(self._cost, size, 0.0).copy(),
            A=A,
            l=np.concatenate(lower),
            u=np.concatenate(upper),
            constant=float(self._vector("r", 1, 0.0)[0]),
        )
        bounds = self._vector("lb", size, -np.inf), self._vector("ub", size, np.inf)
        return with_variable_bounds(program, *bounds)

    def _check_memory(self) -> None:
        """A sparse array, or one number that stands for a vector, can declare any size."""
        matrices = [self._given[key] for key in ("G", "A", "Aeq") if key in self._given]
        rows = sum(matrix.shape[0] for matrix in matrices if matrix.ndim == 2)
        lower = self._vector("lb", self._size, -np.inf)
        upper = self._vector("ub", self._size, np.inf)
        bounded = int(np.count_nonzero((lower >= -INFINITE) | (upper <= INFINITE)))
        check_solvable(self._size, rows + bounded, entries=bounded)

    def _check_size(self, key: str, sizes: list[int], what: str) -> None:
        if (stated := self._vector(key, 1, sizes[0])[0]) not in sizes:
            raise ValueError(f"{key} is {stated:g}, but the problem has {sizes[0]} {what}")

    def _rows_of_a(self) -> tuple[scipy.sparse.csr_array, np.ndarray, np.ndarray]:
        has_sides = "l" in self._given or "u" in self._given
        if "b" in self._given and has_sides:
            raise ValueError("A must come with either b, or l and u")
        if has_sides:
            return self._rows("A", "l", "u")
        if "b" in self._given and self._ours and self._theirs:
            raise ValueError(
                f"A x = b beside {listed(self._ours)}, but A x <= b beside quadprog's "
                f"{listed(self._theirs)}; use one set of names, or give A with l and u"
            )
        return self._rows("A", None if self._theirs else "b", "b")

    def _rows(
        self, key: str, below: str | None, above: str
    ) -> tuple[scipy.sparse.csr_array, np.ndarray, np.ndarray]:
        matrix, sides = self._matrix(key), [side for side in (below, above) if side in self._given]
        if bool(rows := matrix.shape[0]) != bool(sides):
            wanted = "either b, or l and u" if key == "A" else above
            raise ValueError(f"{key} must come with {wanted}")
        return matrix, self._vector(below, rows, -np.inf), self._vector(above, rows, np.inf)

    def _matrix(self, key: str) -> scipy.sparse.csr_array:
        value = self._given.get(key, np.zeros((0, self._size)))
        if not scipy.sparse.issparse(value):
            value = np.atleast_2d(value)
        if value.ndim != 2 or value.shape[1] != self._size:
            raise ValueError(
                f"{key} has shape {value.shape}, but {self._cost} has {self._size} entries"
            )
        return scipy.sparse.csr_array(value)

    def _vector(self, key: str | None, size: int, default: float) -> np.ndarray:
        if key not in self._given:
            return np.full(size, default, float)
        value = self._given[key]
        count = math.prod(value.shape)
        if count != max(value.shape, default=1):
            raise ValueError(f"{key} has shape {value.shape}, but must be a vector")
        # To us one number stands for all, but quadprog would bound the first variable alone.
        if count != size and (count != 1 or not self._ours):
            raise ValueError(f"{key} has {count} entries, but needs {size}")
        values = value if isinstance(value, np.ndarray) else value.toarray()
        return np.broadcast_to(values.ravel(), size)


def _numbers(value: Array, key: str) -> Array:
    if value.dtype.kind not in "biuf":
        raise ValueError(f"{key} must hold real numbers, not {value.dtype}")
    if max(value.shape, default=0) > MOST_DECLARED:
        raise ValueError(f"{key} has shape {value.shape}, beyond the limit of {MOST_DECLARED}")
    if hasattr(value, "check_format"):
        value.check_format(full_check=True)  # damaged indices would be read out of bounds
    value = value.astype(float)
    entries = value if isinstance(value, np.ndarray) else value.data
    if np.isnan(entries).any():
        raise ValueError(f"{key} holds NaN")
    if key in _BOUNDS_BELOW or key in _BOUNDS_ABOVE:
        if np.any(entries > INFINITE if key in _BOUNDS_BELOW else entries < -INFINITE):
            raise ValueError(f"{key} has an infinite bound on the wrong side")
    elif key != "b" and np.isinf(entries).any():
        raise ValueError(f"{key} must be finite")
    return value
