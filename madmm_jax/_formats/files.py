"""Read a program from a file, by the reader that its suffix names."""

from pathlib import Path

from .arrays import read_arrays
from .cbf import read_cbf
from .draft import Note
from .lp import read_lp
from .mps import read_mps
from .sdpa import read_sdpa
from .standard import ConeProgram, QuadraticProgram
from .text import InputError, format_suffix

CONE_SUFFIXES = (".cbf", ".dat-s")


def read_program(path: str | Path, note: Note = lambda remark: None) -> QuadraticProgram:
    path = Path(path)
    suffix = format_suffix(path)
    if suffix in (".mps", ".qps", ".sif"):
        return read_mps(path, note)
    if suffix == ".lp":
        return read_lp(path, note)
    if suffix in (".mat", ".npz"):
        return read_arrays(path, suffix, note)
    raise InputError(
        f"{path}: the name must end in .mps, .qps, .sif, .lp, .mat or .npz, or for a cone program "
        "in .cbf or .dat-s, and then perhaps in .gz, .bz2 or .xz"
    )


def read_cone_program(path: str | Path, note: Note = lambda remark: None) -> ConeProgram:
    path = Path(path)
    if (suffix := format_suffix(path)) not in CONE_SUFFIXES:
        raise InputError(f"{path}: the name must end in .cbf or .dat-s")
    return read_cbf(path) if suffix == ".cbf" else read_sdpa(path, note)
