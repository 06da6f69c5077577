"""Writing files so that a crash or a full disk never damages what was there."""

import contextlib
import os
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO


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
