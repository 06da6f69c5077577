"""Reads a TOML file as editors save it."""

import re
import tomllib
from pathlib import Path
from typing import Any

from jaxmc._core.files import read_text


def read_toml(path: Path) -> dict[str, Any]:
    text = read_text(path, "an experiment file").replace("\N{NO-BREAK SPACE}", " ")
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
