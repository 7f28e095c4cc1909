"""Read users' files, whatever their compression, byte-order mark or line endings."""

import codecs
import gzip
import importlib
import zlib
from pathlib import Path
from typing import Any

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
    try:
        content = path.read_bytes()
        return gzip.decompress(content) if content.startswith(b"\x1f\x8b") else content
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(
            f"cannot read {path}: {getattr(error, 'strerror', None) or error}"
        ) from None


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


def require(module: str, extra: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise InputError(
            f"this needs {module}: install madmm_jax with its `{extra}` extra ({error})"
        ) from None
