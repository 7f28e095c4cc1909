"""Read MPS, QPS and LP text through HiGHS."""

import re
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse

from .program import Program, with_variable_bounds
from .text import InputError, read_text, require

_NUMBER = re.compile(r"[+-]?((\d+\.?\d*|\.\d+)([ed][+-]?\d+)?|inf(inity)?)", re.IGNORECASE)
_SECTIONS_OF_NUMBERS = {"COLUMNS", "RHS", "RANGES", "BOUNDS", "QUADOBJ", "QMATRIX", "QSECTION"}
_BOUNDS_WITHOUT_NUMBER = {"FR", "MI", "PL", "BV"}


def read_model(path: Path, is_lp_format: bool) -> Program:
    highspy = require("highspy", "files")
    # Only names and comments can be affected by a wrong code page.
    text = read_text(path, fallback="latin-1")
    text = _checked_lp(text, path) if is_lp_format else _checked_mps(text, path)
    highs, log = highspy.Highs(), []
    highs.setOptionValue("log_to_console", False)
    highs.setOptionValue("small_matrix_value", 1e-12)
    highs.cbLogging.subscribe(lambda event: log.append(event.message.strip()))
    with tempfile.TemporaryDirectory() as folder:
        # HiGHS chooses its reader by the suffix, and knows only these two.
        copy = Path(folder, "model.lp" if is_lp_format else "model.mps")
        copy.write_text(text, encoding="utf-8")
        status = highs.readModel(str(copy))
    # HiGHS skips entries that it cannot place, which would change the problem.
    skipped = [line for line in log if re.search("not defined|duplicate", line)]
    model = highs.getModel()
    if status == highspy.HighsStatus.kError or skipped or not model.lp_.num_col_:
        reasons = skipped or [line for line in log if line.startswith("ERROR")]
        reason = " ".join(reasons[:1]).replace(str(copy), path.name) or "it has no variables"
        raise InputError(f"{path} is not a valid {'LP' if is_lp_format else 'MPS'} file: {reason}")
    return _program(model, highspy, path)


def _checked_lp(text: str, path: Path) -> str:
    if not re.search(r"^\s*end\s*$", text, re.IGNORECASE | re.MULTILINE):
        raise InputError(f"{path} has no End line: it is cut short, or not in LP format")
    for number, line in enumerate(text.split("\n"), 1):
        if found := re.search(r"(?<![\w(,\[])\d+,\d+|−", line.partition("\\")[0]):
            raise InputError(
                f"{path}, line {number}: {found[0]} is not a number; write it like -1.5"
            )
    return text


def _checked_mps(text: str, path: Path) -> str:
    """HiGHS reads a malformed number as far as it can, and a cut file as far as it goes."""
    section, lines = "", [line.rstrip() for line in text.split("\n") if line.strip()]
    if not re.search(r"^\s*ENDATA", text, re.IGNORECASE | re.MULTILINE):
        raise InputError(f"{path} has no ENDATA line: it is cut short, or not in MPS format")
    for number, line in enumerate(text.split("\n"), 1):
        words = line.split()
        if not words or line.startswith("*"):
            continue
        if len(words) == 1 or (not line[0].isspace() and words[0].upper() in ("NAME", "QSECTION")):
            section = words[0].upper()
            if section == "ENDATA":
                break
        elif section in _SECTIONS_OF_NUMBERS and "'MARKER'" not in words:
            if section == "BOUNDS" and words[0].upper() in _BOUNDS_WITHOUT_NUMBER:
                continue
            commas = [
                word for word in words if re.fullmatch(r"[+-]?\d*,\d+(e[+-]?\d+)?|−.*", word, re.I)
            ]
            for word in words[-1:] + commas:
                if not _NUMBER.fullmatch(word):
                    raise InputError(
                        f"{path}, line {number}: {word} is not a number; write it like -1.5"
                    )
    return "\n".join(lines) + "\n"


def _program(model: Any, highspy: Any, path: Path) -> Program:
    lp, hessian = model.lp_, model.hessian_
    names, size = tuple(lp.col_names_), lp.num_col_
    continuous = highspy.HighsVarType.kContinuous
    discrete = [
        name for name, kind in zip(names, lp.integrality_, strict=False) if kind != continuous
    ]
    if discrete:
        shown = ", ".join(discrete[:5]) + (f" and {len(discrete) - 5} more" if discrete[5:] else "")
        raise InputError(f"{path}: integer variables are not supported, but it has {shown}")

    def matrix(source: Any, rows: int) -> Any:
        parts = (
            np.array(source.value_, float),
            np.array(source.index_, int),
            np.array(source.start_),
        )
        return scipy.sparse.csc_array(parts, shape=(rows, size)).tocsr()

    P = scipy.sparse.csr_array((size, size))
    if hessian.dim_:
        lower = matrix(hessian, size)
        P = lower + scipy.sparse.tril(lower, -1).T
        P.eliminate_zeros()
    sense = -1 if lp.sense_ == highspy.ObjSense.kMaximize else 1
    rows = matrix(lp.a_matrix_, lp.num_row_), np.array(lp.row_lower_), np.array(lp.row_upper_)
    program = Program(
        sense * P, sense * np.array(lp.col_cost_), *rows, sense * lp.offset_, sense, names
    )
    return with_variable_bounds(program, np.array(lp.col_lower_), np.array(lp.col_upper_))
