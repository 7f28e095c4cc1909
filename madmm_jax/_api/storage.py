"""Solutions on disk: an `.npz` archive of arrays, and a manifest in JSON that arranges them.

The manifest is `{"format": 1, "solution": node}`. A node is null, or has one of these keys:

    "array"            the name of an array in the archive
    "tuple", "list"    a list of nodes
    "dict"             a list of pairs of a key and a node
    "record"           the name of a class of results; "fields" then maps names to nodes, and
                       "settings" maps names to plain values

Reading runs no code from the file, and skips fields that it does not know. Every later version
must read format 1, so a new field of a result needs a default.
"""

import dataclasses
import json
import os
import zipfile
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import jax
import numpy as np

from .._model.solution import Ergodic, History, Result, Solution
from .._tools.pieces import InPieces, joined
from .._tools.store import replacing
from .._tools.tree import is_traced, map_nodes
from .minimize import MinimizeSolution
from .qp import QPSolution
from .sweep_solution import MinimizeSweep, QPSweep, SweepSolution

FORMAT = 1
_MANIFEST = "manifest"
_RECORDS: dict[str, Any] = {
    kind.__name__: kind
    for kind in (
        Solution,
        QPSolution,
        MinimizeSolution,
        SweepSolution,
        MinimizeSweep,
        QPSweep,
        History,
        Ergodic,
    )
}


def save(path: str | os.PathLike[str], solution: Result) -> None:
    """Write a solution, or a batch of them, to a file that `load` reads. It uses no pickle.

    Args:
        path: the file, by custom named `*.npz`. An old one is replaced only once the new is whole.
            Of several saves to it at once, the last to finish stays.
        solution: a result of `minimize`, `solve`, `solve_qp` or `sweep`.
    """
    if not isinstance(solution, Result) or type(solution) not in _RECORDS.values():
        raise TypeError(
            "solution must be a result of minimize, solve, solve_qp or sweep, not "
            f"{type(solution).__name__}; the call is save(path, solution)"
        )
    if is_traced(solution):
        raise TypeError("solution is traced: call save outside jit, vmap and grad")
    arrays: dict[str, Any] = {}
    on_host = map_nodes(jax.device_get, jax.block_until_ready(solution), InPieces)
    manifest = {"format": FORMAT, "solution": _written(joined(on_host), arrays)}
    arrays[_MANIFEST] = np.array(json.dumps(manifest))
    try:
        with replacing(Path(path)) as file:
            np.savez(file, **arrays)
    except OSError as error:
        raise type(error)(error.errno, error.strerror, str(Path(path))) from None


def load(path: str | os.PathLike[str]) -> Solution | QPSolution | MinimizeSolution | SweepSolution:
    """Read what `save` wrote. The result serves as `init`.

    Its arrays are NumPy's, so float64 keeps its digits whatever JAX's setting. Dicts, lists and
    tuples come back as they were, and any other container as a tuple of its items.

    Args:
        path: the file.

    Raises:
        ValueError: if the file is damaged, is not a saved solution, or has a later format.
    """
    with Path(path).open("rb") as file:
        try:
            archive = np.lib.npyio.NpzFile(file, allow_pickle=False)
            manifest = json.loads(archive[_MANIFEST].item())
            version = manifest["format"]
            solution = _read(manifest["solution"], archive) if version == FORMAT else None
        except _DAMAGE as error:
            raise ValueError(f"{path} is not a saved solution, or is damaged: {error}") from None
    if version != FORMAT:
        raise ValueError(f"{path} has format {version!r}; this madmm_jax reads format {FORMAT}")
    if not isinstance(solution, Solution | QPSolution | MinimizeSolution):
        raise ValueError(f"{path} is not a saved solution")
    return solution


_DAMAGE = zipfile.BadZipFile, zlib.error, EOFError, LookupError, TypeError, ValueError


def _written(value: Any, arrays: dict[str, Any]) -> object:
    """The node for a value. Its arrays are added to `arrays`."""
    if value is None:
        return None
    if type(value) in _RECORDS.values():
        node: dict[str, Any] = {"record": type(value).__name__, "fields": {}, "settings": {}}
        for field in dataclasses.fields(value):
            own = getattr(value, field.name)
            if field.metadata.get("static"):
                node["settings"][field.name] = own
            else:
                node["fields"][field.name] = _written(own, arrays)
        return node
    if type(value) is dict and all(type(key) in (str, int) for key in value):
        return {"dict": [[key, _written(item, arrays)] for key, item in value.items()]}
    if jax.tree_util.all_leaves([value]):
        name = f"array_{len(arrays)}"
        arrays[name] = np.asarray(value)
        return {"array": name}
    items = jax.tree.leaves(value, is_leaf=lambda item: item is not value)
    return {"list" if type(value) is list else "tuple": [_written(item, arrays) for item in items]}


def _read(node: object, archive: Mapping[str, np.ndarray]) -> object:
    match node:
        case None:
            return None
        case {"array": name}:
            return archive[name]
        case {"tuple": items}:
            return tuple(_read(item, archive) for item in items)
        case {"list": items}:
            return [_read(item, archive) for item in items]
        case {"dict": pairs}:
            return {key: _read(item, archive) for key, item in pairs}
        case {"record": name, "fields": dict(fields), "settings": dict(settings)}:
            values = {key: _read(item, archive) for key, item in fields.items()}
            values |= {key: _hashable(item) for key, item in settings.items()}
            known = {field.name for field in dataclasses.fields(_RECORDS[name])}
            return _RECORDS[name](**{key: values[key] for key in known & set(values)})
    raise ValueError("its manifest has an unknown entry")


def _hashable(value: object) -> object:
    """JSON turns tuples into lists."""
    return tuple(map(_hashable, value)) if isinstance(value, list) else value
