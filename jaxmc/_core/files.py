"""Reading text as editors save it, and writing files so that a crash or a full disk never damages what was there."""

import codecs
import contextlib
import os
import re
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def read_text(path: Path, kind: str, *, legacy: str | None = None) -> str:
    """Unicode in any encoding, with plain line ends. Other bytes are read in the code page `legacy`, or replaced."""
    try:
        data = path.read_bytes()
    except OSError as error:
        raise ValueError(f"{path} cannot be read ({error.strerror}); give the path of {kind}") from None
    encoding = next((name for mark, name in _MARKS.items() if data.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and b"\0" in data[:2]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        text = data.decode(legacy if legacy and encoding == "utf-8-sig" else encoding, errors="replace")
    return re.sub("\r\n?", "\n", text).lstrip("\N{ZERO WIDTH NO-BREAK SPACE}").rstrip("\x1a")


@contextlib.contextmanager
def write_atomically(path: Path) -> Iterator[BinaryIO]:
    """A file that replaces `path` only once it is whole and on the disk."""
    path = path.resolve()
    partial = path.with_name(f"{path.name}.partial")
    try:
        with partial.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def why_unwritable(path: Path) -> str | None:
    """What would stop `write_atomically`, found by trying."""
    if path.is_dir():
        return "it is a folder"
    if path.exists() and not (path.is_file() and os.access(path, os.W_OK)):
        return "it is not a writable file"
    try:
        with tempfile.TemporaryFile(dir=path.resolve().parent):
            return None
    except OSError as error:
        return f"{path.parent}: {error.strerror}"
