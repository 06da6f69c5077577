"""Cuts a text file into rows of cells, whatever its separators, comments and spelling of numbers."""

import collections
import csv
import math
import re
import unicodedata
from pathlib import Path
from typing import NamedTuple

from jaxmc._core.files import read_text

_LINES_EXAMINED = 200
_SEPARATORS = (";", "|", "\t", ",")
_COMMENT_LINE = re.compile(r"""["']?(#|%|//|!|```)|sep=.$|[-=_*+|:\s]+$""")
_TRAILING_COMMENT = re.compile(r"(?<=[\s,;])(#|//|%\s).*")
_ATTRIBUTES = re.compile(r"\{(?:[^}]*?['\"]weight['\"]:\s*(?:np\.\w+\()?([^,})]+))?[^}]*\}")  # As networkx writes them.
_QUOTED = re.compile(r'"[^"]*"')
_LOOKALIKES = {0x2212: "-", 0x2013: "-", 0xA0: " ", 0x202F: " ", 0x201C: '"', 0x201D: '"'}
_INVISIBLE = dict.fromkeys((0x200B, 0x200E, 0x200F, 0xFEFF, 0x1A))
_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eEdD][+-]?\d+)?")
_MAY_BE_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")


class Row(NamedTuple):
    """The cells of a line, which is numbered from 1."""

    number: int
    cells: list[str]
    text: str
    path: Path

    def fault(self, cause: str) -> ValueError:
        """`cause` ends with the fix."""
        shown = self.text if len(self.text) <= 60 else f"{self.text[:57]}..."
        return ValueError(f"{self.path}, line {self.number} ({shown!r}): {cause}")


def read_rows(path: Path) -> list[Row]:
    """Those that are neither empty nor comments."""
    text = read_text(path, "a graph file", legacy="cp1252").translate(_LOOKALIKES | _INVISIBLE)
    if "\0" in text:
        raise ValueError(f"{path} is not text; unpack it, or export it as a list of edges")
    text = unicodedata.normalize("NFC", text)  # An accent may be stored in two ways.
    lines = {number: line.strip() for number, line in enumerate(text.split("\n"), 1)}
    contents = {number: _content(line) for number, line in lines.items() if line and not _COMMENT_LINE.match(line)}
    separator = _find_separator(list(contents.values()))
    rows = (Row(number, _cut(content, separator), lines[number], path) for number, content in contents.items())
    return [row for row in rows if row.cells]


def is_number(cell: str) -> bool:
    return cell.isdecimal() or _NUMBER.fullmatch(cell) is not None


def whole_number(cell: str) -> int | None:
    """Spreadsheets and `np.savetxt` write site 3 as 3.0."""
    if cell.isdecimal():
        return int(cell)
    value = _to_float(cell)
    return int(value) if value.is_integer() and not _MAY_BE_THOUSANDS.fullmatch(cell.replace(".000", "")) else None


def read_weights(rows: list[Row], column: int) -> list[float]:
    """With a decimal point or a decimal comma, but not both."""
    cells = [row.cells[column] for row in rows]
    weights = [_to_float(cell) for cell in cells]
    for row, cell, weight in zip(rows, cells, weights, strict=True):
        if not math.isfinite(weight):
            raise row.fault(f"the weight {cell!r} is not a finite number; write it as in -1250.5")
    with_comma = [row for row, cell in zip(rows, cells, strict=True) if "," in cell]
    with_point = [row for row, cell in zip(rows, cells, strict=True) if "." in cell]
    if with_comma and with_point:
        other = with_point[0].number
        raise with_comma[0].fault(f"its weight has a comma, and that of line {other} a point; use decimal points alone")
    if with_comma and all(_MAY_BE_THOUSANDS.fullmatch(row.cells[column]) for row in with_comma):
        raise with_comma[0].fault("the comma may mark decimals or thousands; use a decimal point, or no mark")
    return weights


def _to_float(cell: str) -> float:
    return float(cell.lower().replace(",", ".").replace("d", "e")) if is_number(cell) else math.nan


def _content(line: str) -> str:
    if "{" in line:
        line = _ATTRIBUTES.sub(lambda found: found[1] or "1", line)
    if line[0] in "([" and line.rstrip(",")[-1] in ")]" and line.count(line[0]) == 1:
        line = line.rstrip(",")[1:-1]
    if "#" in line or "/" in line or "%" in line:
        comment = _TRAILING_COMMENT.search(_QUOTED.sub(lambda quoted: "_" * len(quoted[0]), line))
        line = line[: comment.start()] if comment else line
    return line


def _find_separator(lines: list[str]) -> str:
    """The one that most lines have. A space stands for any run of blanks."""
    stride = max(len(lines) // _LINES_EXAMINED, 1)
    votes = collections.Counter(_separator_of(_QUOTED.sub("_", line)) for line in lines[::-stride])
    return votes.most_common(1)[0][0] if votes else " "


def _separator_of(line: str) -> str:
    *firsts, last = line.split() or [""]
    is_decimal_comma = len(firsts) >= 2 and is_number(last) and not any("," in word for word in firsts)
    present = [mark for mark in _SEPARATORS if mark in line and not (mark == "," and is_decimal_comma)]
    return present[0] if present else " "


def _cut(line: str, separator: str) -> list[str]:
    is_blank = separator == " " or separator not in line or (separator == "\t" and are_numbers(line.split()))
    if '"' in line:
        spaced = line.replace("\t", " ") if is_blank else line
        cells = next(csv.reader([spaced], delimiter=" " if is_blank else separator, skipinitialspace=True))
    else:
        cells = line.split() if is_blank else line.split(separator)
    cells = [cell.strip().strip("'") for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def are_numbers(cells: list[str]) -> bool:
    return all(map(is_number, cells))
