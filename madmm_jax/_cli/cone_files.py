"""Read a cone program from a CBF or an SDPA file."""

from pathlib import Path

from .cbf_files import read_cbf
from .cone_program import ConeProgram
from .sdpa_files import read_sdpa
from .text import InputError, format_suffix

READERS = {".cbf": read_cbf, ".dat-s": read_sdpa}


def read_cone_program(path: str | Path) -> ConeProgram:
    path = Path(path)
    if (suffix := format_suffix(path)) not in READERS:
        raise InputError(f"{path}: the name must end in .cbf or .dat-s")
    return READERS[suffix](path)
