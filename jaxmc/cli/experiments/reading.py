"""Reads a TOML file as editors save it."""

import codecs
import re
import tomllib
from pathlib import Path
from typing import Any

# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def read_toml(path: Path) -> dict[str, Any]:
    try:
        text = _decode(path.read_bytes())
    except OSError as error:
        raise ValueError(f"{path} cannot be read ({error.strerror}); give the path of an experiment file") from None
    text = re.sub("\r\n?", "\n", text).rstrip("\x1a").replace("\N{NO-BREAK SPACE}", " ")
    try:
        table = tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        where = re.search(r"line (\d+)", str(error))
        line = text.split("\n")[int(where[1]) - 1] if where else text.rstrip().rpartition("\n")[2]
        raise ValueError(
            f"{path} is not TOML: {error}, in {line.strip()!r}; write key = value, with text in straight quotes"
        ) from None
    # A legacy code page does no harm in comments, but in a value it would have to be guessed.
    if "\N{REPLACEMENT CHARACTER}" in str(table):
        raise ValueError(f"{path} has a key or value in an unknown encoding; save it as UTF-8")
    return table


def _decode(data: bytes) -> str:
    encoding = next((name for mark, name in _MARKS.items() if data.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and b"\0" in data[:2]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    return data.decode(encoding, errors="replace").lstrip("\N{ZERO WIDTH NO-BREAK SPACE}")
