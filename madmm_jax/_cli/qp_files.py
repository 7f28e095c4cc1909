"""Read a quadratic program from a MATLAB or NumPy archive, or through `mps_files` from text."""

import io
import pickletools
import zipfile
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse

from .mps_files import read_model
from .program import Program, with_variable_bounds
from .text import InputError, read_bytes


def read_program(path: str | Path) -> Program:
    path = Path(path)
    suffix = Path(path.name.lower().removesuffix(".gz")).suffix
    if suffix in (".mps", ".qps", ".sif", ".lp"):
        return read_model(path, is_lp_format=suffix == ".lp")
    if suffix not in (".mat", ".npz"):
        raise InputError(f"{path}: the name must end in .mps, .qps, .sif, .lp, .mat or .npz")
    stream = io.BytesIO(read_bytes(path))
    try:
        arrays = _load_npz(stream) if suffix == ".npz" else scipy.io.loadmat(stream, spmatrix=False)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except Exception as error:  # the readers raise a dozen kinds for a damaged file
        raise InputError(f"{path} is not a readable {suffix} file: {error}") from None
    try:
        return _from_arrays(
            {key: value for key, value in arrays.items() if not key.startswith("__")}
        )
    except (ValueError, TypeError) as error:
        raise InputError(f"{path}: {error}") from None


def _load_npz(stream: io.BytesIO) -> dict[str, np.ndarray]:
    """Nothing is unpickled. A single pickled object is skipped if it is None, else refused."""
    arrays = {}
    with zipfile.ZipFile(stream) as archive:
        for member in archive.namelist():
            key, content = member.removesuffix(".npy"), archive.read(member)
            try:
                arrays[key] = np.lib.format.read_array(io.BytesIO(content), allow_pickle=False)
            except ValueError:
                if not _is_pickled_none(content):
                    raise InputError(
                        f"{key} is pickled or damaged; save it as a dense array of numbers"
                    ) from None
    return arrays


def _is_pickled_none(content: bytes) -> bool:
    """Tell from the opcodes alone whether the array's list of items is `[None]`."""
    pickled = content[content.index(b"\n") + 1 :]
    names = [op.name for op, _, _ in pickletools.genops(pickled) if "PUT" not in op.name]
    tail = [name for name in names if name != "MEMOIZE"][-6:]
    return tail == ["EMPTY_LIST", "NONE", "APPEND", "TUPLE", "BUILD", "STOP"]


def _from_arrays(arrays: dict[str, Any]) -> Program:
    """Either `l <= A x <= u`, or `G x <= h` and `A x = b`; with either, `lb <= x <= ub`."""
    if "q" not in arrays:
        raise ValueError(f"the key q is missing; the file has {', '.join(arrays) or 'no keys'}")
    q = _numbers(arrays["q"], "q").ravel()

    def vector(key: str, size: int, default: float) -> np.ndarray:
        values = _numbers(arrays.get(key, default), key).ravel()
        if len(values) not in (size, 1, 0):
            raise ValueError(f"{key} has {len(values)} entries, but needs {size}")
        return np.broadcast_to(values if len(values) else default, size)

    def matrix(key: str) -> Any:
        value = arrays.get(key, np.zeros(0))
        if not scipy.sparse.issparse(value):
            value = np.atleast_2d(_numbers(value, key)) if np.size(value) else np.zeros((0, len(q)))
        if value.ndim != 2 or value.shape[1] != len(q):
            raise ValueError(f"{key} has shape {value.shape}, but q has {len(q)} entries")
        return scipy.sparse.csr_array(value, dtype=float)

    P, A, G = matrix("P"), matrix("A"), matrix("G")
    for rows, name, sides in ((A, "A", ["b", "l", "u"]), (G, "G", ["h"])):
        given = [key for key in sides if np.size(arrays.get(key, []))]
        if bool(rows.shape[0]) != bool(given) or given[:1] == ["b"] != given:
            raise ValueError(
                f"{name} must come with {'either b, or l and u' if name == 'A' else 'h'}"
            )
    keys = ("b", "b") if np.size(arrays.get("b", [])) else ("l", "u")
    lower = np.append(np.full(G.shape[0], -np.inf), vector(keys[0], A.shape[0], -np.inf))
    upper = np.append(vector("h", G.shape[0], np.inf), vector(keys[1], A.shape[0], np.inf))
    constant = float(vector("r", 1, 0.0)[0])
    P = P if P.shape[0] else scipy.sparse.csr_array((len(q), len(q)))
    program = Program(P, q, scipy.sparse.vstack([G, A], format="csr"), lower, upper, constant)
    return with_variable_bounds(
        program, vector("lb", len(q), -np.inf), vector("ub", len(q), np.inf)
    )


def _numbers(value: Any, key: str) -> np.ndarray:
    value = value.toarray() if scipy.sparse.issparse(value) else np.asarray(value)
    if value.dtype.kind not in "biuf":
        raise ValueError(f"{key} must hold real numbers, not {value.dtype}")
    return value.astype(float)
