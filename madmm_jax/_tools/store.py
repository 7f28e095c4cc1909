"""Keep compiled programs on disk, so that a later process neither traces nor compiles them.

JAX's own cache is found by the lowered program, and tracing and lowering the solver take seconds.
Here a program is found by what decides it: our source, the libraries' versions and settings, the
machine, the function, and its arguments' structure and types. Only the command and the solver for
CVXPY open a store.
"""

import contextlib
import contextvars
import functools
import hashlib
import importlib.metadata
import importlib.util
import os
import pickle
import platform
import secrets
import sys
import time
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

import jax
import jaxlib
import numpy as np
import scipy
from chex import ArrayTree

from .serialize import from_bytes, to_bytes, versioned_bytes

MOST_BYTES = 500_000_000
"""Of all the programs. Those used longest ago are removed first."""

_MOST_LOADED = 16  # each maps memory a thousand times or more, and Linux allows some 65,000
_IMPORTED_AT = time.time()
_SUFFIX = ".program"
_DRAFT_SUFFIX = ".partial"
_PACKAGE = Path(__file__).parents[1]
_DIGEST_BYTES = 32
_OTHER_LIBRARIES = ("chex", "ml_dtypes", "opt_einsum", "optax", "qdldl")
"""Beside JAX, NumPy and SciPy, those that a trace runs, or asks for."""
_VARIABLES = ("XLA_FLAGS", "TF_XLA_FLAGS", "LIBTPU_INIT_ARGS", "NVIDIA_TF32_OVERRIDE")
"""What the compilers read from the environment. JAX's own variables end up in its settings."""

_open: contextvars.ContextVar["Store | None"] = contextvars.ContextVar("store", default=None)


def cache_folder() -> Path | None:
    """None if the user has no home."""
    usual = {
        "win32": os.environ.get("LOCALAPPDATA", "~/AppData/Local"),
        "darwin": "~/Library/Caches",
    }
    for base in (os.environ.get("XDG_CACHE_HOME", ""), usual.get(sys.platform, "~/.cache")):
        if os.path.isabs(expanded := os.path.expanduser(base)):
            return Path(expanded, "madmm_jax")
    return None


def open_store() -> "Store | None":
    return _open.get()


@contextlib.contextmanager
def keeping_programs(folder: Path | None) -> Iterator[None]:
    """Within this, eager solves use the folder. With None, or an unfit folder, they use none."""
    # A program that came from JAX's own cache would be saved without its kernels.
    allowed = jax.device_count() == 1 and not jax.config.values["jax_compilation_cache_dir"]
    token = _open.set(Store(folder) if folder and allowed and _make_private(folder) else None)
    try:
        yield
    finally:
        _open.reset(token)


def _make_private(folder: Path) -> bool:
    """Loading a program runs it, so nobody else may be able to put one there."""
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        status = folder.stat()
    except OSError:
        return False
    return sys.platform == "win32" or (status.st_uid == os.getuid() and not status.st_mode & 0o022)


@contextlib.contextmanager
def replacing(path: Path, mode: int = 0o666) -> Iterator[BinaryIO]:
    """A file of this call's own, which becomes `path` once it is whole. The umask cuts `mode`."""
    draft = path.with_name(f".{secrets.token_hex(12)}{_DRAFT_SUFFIX}")
    try:
        with open(draft, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
            yield file
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


class Store:
    def __init__(self, folder: Path) -> None:
        self._folder = folder

    def call(self, jitted: jax.stages.Wrapped, identity: object, *args: ArrayTree) -> ArrayTree:
        """`jitted(*args)`. `identity` is its function, with whatever else it was made from."""
        key = _key(identity, args)
        if key is None:
            return jitted(*args)
        path = self._folder / (key + _SUFFIX)
        if not (held := _loaded(path)):
            program = _load(path)
            if program is None:
                program = jitted.lower(*args).compile()
                self._save(program, path)
            held.append(program)
        return held[0](*args)

    def _save(self, program: jax.stages.Compiled, path: Path) -> None:
        try:
            content = to_bytes(program)
        except Exception:  # it prints, calls a user's code, or returns a closure
            return
        with contextlib.suppress(OSError):  # a full disk, or another process tidying up
            with replacing(path, 0o600) as file:
                file.write(hashlib.sha256(content).digest() + content)
            self._trim()

    def _trim(self) -> None:
        """A process that was killed may have left a draft."""
        kept = (path for path in self._folder.iterdir() if path.suffix in (_SUFFIX, _DRAFT_SUFFIX))
        total, files = 0, {path: path.stat() for path in kept}
        for path in sorted(files, key=lambda path: files[path].st_mtime, reverse=True):
            total += files[path].st_size
            if total > MOST_BYTES:
                path.unlink(missing_ok=True)


@functools.lru_cache(_MOST_LOADED)
def _loaded(path: Path) -> list[jax.stages.Compiled]:
    """The place in which this process keeps a program, for all its stores."""
    return []


def _load(path: Path) -> jax.stages.Compiled | None:
    try:
        stored = path.read_bytes()
        content = stored[_DIGEST_BYTES:]
        if hashlib.sha256(content).digest() != stored[:_DIGEST_BYTES]:
            return None
        program = from_bytes(content)
    except Exception:  # whatever is wrong with it, compiling again mends it
        return None
    with contextlib.suppress(OSError):
        path.touch()
    return program


def _key(identity: object, args: tuple[ArrayTree, ...]) -> str | None:
    """None if the program depends on code that is not ours, or on a closure."""
    leaves, structure = jax.tree.flatten(args)
    kinds = [(kind.shape, str(kind.dtype), kind.weak_type) for kind in map(jax.typeof, leaves)]
    settings = sorted((name, repr(value)) for name, value in jax.config.values.items())
    try:
        described = versioned_bytes((_surroundings(), settings, identity, structure, kinds))
    except (pickle.PicklingError, AttributeError, TypeError, ValueError, RecursionError):
        return None
    return hashlib.sha256(described).hexdigest()


@functools.cache
def _surroundings() -> tuple[str, ...]:
    source = hashlib.sha256()
    for path in sorted(_PACKAGE.rglob("*.py")):
        source.update(path.relative_to(_PACKAGE).as_posix().encode() + path.read_bytes())
        if path.stat().st_ctime > _IMPORTED_AT:  # an upgrade: the code that runs is another
            source.update(secrets.token_bytes())
    device = jax.devices()[0]
    return (
        source.hexdigest(),
        sys.version,
        *(library.__version__ for library in (jax, jaxlib, np, scipy)),
        *map(_installed, _OTHER_LIBRARIES),
        *(os.environ.get(name, "") for name in _VARIABLES),
        device.platform,
        device.device_kind,
        device.client.platform_version,
        platform.machine(),
        _processor(),
        str(len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count()),
    )


def _installed(library: str) -> str:
    """Its version, without importing it. The solver too asks only whether it can be found."""
    if importlib.util.find_spec(library) is None:
        return "absent"
    try:
        return importlib.metadata.version(library)
    except importlib.metadata.PackageNotFoundError:
        return "present"


def _processor() -> str:
    """Its instruction sets, or else the machine's name: one home folder may serve many machines."""
    with contextlib.suppress(OSError), open("/proc/cpuinfo", encoding="utf-8") as file:
        for line in file:
            if line.startswith(("flags", "Features")):
                return line
    return platform.node()
