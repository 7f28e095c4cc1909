"""How much memory there is, and what happens when it runs out."""

import math
import os
import re
import sys
from collections.abc import Iterator
from pathlib import Path

import jax

_PROCESS = Path("/proc/self")
_GROUPS = Path("/sys/fs/cgroup")
_FAILED_ALLOCATION = re.compile(
    "RESOURCE_EXHAUSTED|out of memory|bad.alloc|cannot allocate memory|MemoryError", re.IGNORECASE
)
"""As XLA, a LAPACK kernel, the system and a callback say it."""


def memory_limit() -> float:
    """The bytes of the host, or any lower cap on the process; infinite where it cannot be told."""
    return min((limit for limit, _ in _limits()), default=math.inf)


def memory_left() -> float:
    """The same, less what the process holds. JAX alone maps more than a gigabyte of addresses."""
    sizes = re.findall(r"(\w+):\s+(\d+) kB", _text(_PROCESS / "status"))
    held = {name: 1024 * int(size) for name, size in sizes}
    return max(min((cap - held.get(name, 0) for cap, name in _limits()), default=math.inf), 0)


def _limits() -> list[tuple[int, str]]:
    """Each with Linux's name for what counts towards it."""
    if sys.platform == "win32":
        return []
    import resource

    limits = [
        (os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"), "VmRSS"),
        (resource.getrlimit(resource.RLIMIT_AS)[0], "VmSize"),
        (resource.getrlimit(resource.RLIMIT_DATA)[0], "VmData"),
        *((limit, "VmRSS") for limit in _group_limits()),
    ]
    return [(limit, name) for limit, name in limits if limit > 0]


def _group_limits() -> Iterator[int]:
    """Of the process's control group and those above it, in version 2 and in version 1."""
    groups = dict(re.findall(r"^\d+:([^:]*):/(.*)", _text(_PROCESS / "cgroup"), re.MULTILINE))
    for controller, name in (("", "memory.max"), ("memory", "memory.limit_in_bytes")):
        own = Path(groups.get(controller, ""))
        for group in (own, *own.parents):
            if (limit := _text(_GROUPS / controller / group / name).strip()).isdecimal():
                yield int(limit)


def _text(path: Path) -> str:
    try:
        return path.read_text(encoding="utf-8", errors="replace")
    except OSError:
        return ""


class PlainErrors:
    """A context in which XLA's failure to allocate becomes a `ValueError` of one line.

    Ctrl-C may strike inside a callback, such as the sparse factorization. That is unwrapped too.
    """

    def __enter__(self) -> None:
        pass

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        if error is None or not isinstance(error, jax.errors.JaxRuntimeError | ValueError):
            return
        if "callback" in str(error) and "KeyboardInterrupt" in str(error):
            raise KeyboardInterrupt from None
        if isinstance(error, ValueError):  # as JAX raises it from a program that has run before
            return
        if _FAILED_ALLOCATION.search(reason := str(error).partition("\n")[0]):
            message = f"the problem is too large for the device's memory ({reason})"
            raise ValueError(message) from None
