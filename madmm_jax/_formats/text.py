"""Read users' files, whatever their compression, byte-order mark or line endings."""

import bz2
import codecs
import gzip
import importlib
import io
import lzma
import re
import zlib
from collections.abc import Callable
from pathlib import Path
from types import ModuleType
from typing import Any, BinaryIO

MOST_BYTES = 1_000_000_000
"""Of a file, unpacked. Reading takes about ten times that in memory."""

_PIECE_BYTES = 1 << 24
_COMPRESSIONS: tuple[tuple[bytes, Callable[..., Any]], ...] = (
    (rb"\x1f\x8b", gzip.open),
    (rb"BZh[1-9]", bz2.open),
    (rb"\xfd7zXZ", lzma.open),
)
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


class InputError(ValueError):
    """A fault in a user's file or installation. The command prints it without a traceback."""


def format_suffix(path: Path) -> str:
    """The suffix that names the format, under any that names a compression."""
    name = Path(path.name.lower())
    return (name.with_suffix("") if name.suffix in (".gz", ".bz2", ".xz") else name).suffix


def read_bytes(path: Path) -> bytes:
    """The first bytes tell the compression, whatever the name says."""
    try:
        with path.open("rb") as file:
            start = file.peek()
            unpack = next((how for mark, how in _COMPRESSIONS if re.match(mark, start)), None)
            content = _read_to_limit(unpack(file) if unpack else file)
    except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
        raise InputError(
            f"cannot read {path}: {getattr(error, 'strerror', None) or error}"
        ) from None
    if content is None:
        raise InputError(f"{path} holds more than the limit of {MOST_BYTES / 1e9:g} GB")
    return content


def _read_to_limit(stream: BinaryIO) -> bytes | None:
    content = io.BytesIO()
    while piece := stream.read(_PIECE_BYTES):
        content.write(piece)
        if content.tell() > MOST_BYTES:
            return None
    return content.getvalue()


def read_text(path: Path, fallback: str | None = None) -> str:
    """`fallback` is the encoding to try after UTF-8, where a wrong one would be harmless."""
    content = read_bytes(path)
    encoding = next((name for mark, name in _MARKS if content.startswith(mark)), "utf-8-sig")
    try:
        text = content.decode(encoding)
    except UnicodeDecodeError as error:
        if fallback is None:
            line = content[: error.start].count(b"\n") + 1
            raise InputError(
                f"{path}, line {line}: this is not UTF-8; save the file as UTF-8"
            ) from None
        text = content.decode(fallback)
    if "\0" in text:
        raise InputError(
            f"{path} is not text, or is UTF-16 with no byte-order mark; save it as UTF-8"
        )
    return text.replace("\r\n", "\n").replace("\r", "\n").replace("\xa0", " ").rstrip("\x1a")


def require(module: str, extra: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise InputError(
            f"this needs {module}: install madmm_jax with its `{extra}` extra ({error})"
        ) from None
