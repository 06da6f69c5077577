"""The table on standard output."""

import math
import os
import shutil
import sys
import textwrap
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from jaxmc._core.text import printable
from jaxmc.cli.report import is_plain_estimate

_GAP = "  "
_NARROWEST_TEXT = 20


class _Column(NamedTuple):
    """`cells` begins with the heading, and `flags` with nothing for it."""

    cells: list[str]
    flags: list[list[str]]
    holds_estimates: bool
    is_prose: bool

    @property
    def width(self) -> int:
        return max(map(len, self.cells))


def terminal_width() -> float:
    """Infinite in a pipe or a file, where a program expects one line for each row, unless COLUMNS is set."""
    return shutil.get_terminal_size().columns if sys.stdout.isatty() or os.environ.get("COLUMNS") else math.inf


def fit_text(text: str) -> str:
    """Wrapped between words, so that a number or a path stays whole."""
    width = terminal_width()
    return text if len(text) <= width else "\n".join(_wrap(text, width))


def format_table(rows: Sequence[Mapping[str, Any]], columns: Sequence[str] | None = None) -> str:
    """Plain rows as aligned text, with a column of flags if any shown estimate has one.

    Columns that the terminal has no room for go on in a table below. A rich table would wrap or cut their digits.
    """
    names = list(columns or dict.fromkeys(name for row in rows for name in row))
    found = {name: [_look_up(row, name) for row in rows] for name in names}
    shown = [_to_column(name, values) for name, values in found.items() if any(each is not None for each in values)]
    width = terminal_width()
    return "\n\n".join(_format_block(block, width) for block in _cut_into_blocks(shown, width))


def _to_column(name: str, values: list[Any]) -> _Column:
    # An exact value stands next to its estimate, which names it.
    heading = "exact" if name.startswith("exact.") else printable(name)
    return _Column(
        cells=[heading, *map(_text, values)],
        flags=[[], *(value["flags"] if is_plain_estimate(value) else [] for value in values)],
        holds_estimates=any(map(is_plain_estimate, values)),
        is_prose=any(isinstance(value, str) and " " in value for value in values),
    )


def _cut_into_blocks(columns: list[_Column], width: float) -> list[list[_Column]]:
    """Each begins with the settings that tell the rows apart."""
    if _width_of(columns) <= width:
        return [columns] if columns else []
    n_keys = 1 if not columns[0].holds_estimates and len(columns) > 1 else 0
    n_settings = next((i for i, column in enumerate(columns) if column.holds_estimates), n_keys)
    while n_keys < n_settings and _width_of(columns[: n_keys + 1]) <= width / 2:
        n_keys += 1
    keys = columns[:n_keys]

    groups: list[list[_Column]] = []
    for column in columns[n_keys:]:
        if groups and column.cells[0] == "exact":
            groups[-1].append(column)
        else:
            groups.append([column])
    blocks = [keys + groups[0]]
    for group in groups[1:]:
        if _width_of(blocks[-1] + group, prose=_NARROWEST_TEXT * 2) <= width:
            blocks[-1] += group
        else:
            blocks.append(keys + group)
    return blocks


def _width_of(columns: list[_Column], prose: float = math.inf) -> float:
    """With text that can be wrapped no wider than `prose`."""
    widths = [min(column.width, prose) if column.is_prose else column.width for column in columns]
    return sum(widths) + len(_GAP) * (len(columns) - 1)


def _format_block(columns: list[_Column], width: float) -> str:
    widths = _fit_widths(columns, width)
    are_wrapped = [fitted < column.width for column, fitted in zip(columns, widths, strict=True)]
    by_row = zip(*(column.flags for column in columns), strict=True)
    notes = [", ".join(sorted({flag for flags in row for flag in flags})) for row in by_row]
    has_room = sum(widths) + len(_GAP) * len(widths) + max(map(len, [*notes, "flags (*)"])) <= width
    notes[0] = "flags (*)" if any(notes) and has_room else ""

    lines = []
    for row, note in enumerate(notes):
        cells = [
            [part.ljust(fitted) for part in _wrap(column.cells[row], fitted, cut_words=True)]
            if is_wrapped
            else [column.cells[row].rjust(fitted)]
            for column, fitted, is_wrapped in zip(columns, widths, are_wrapped, strict=True)
        ]
        for index in range(max(map(len, cells))):
            parts = [cell[index] if index < len(cell) else " " * each for cell, each in zip(cells, widths, strict=True)]
            lines.append(_GAP.join([*parts, note if has_room and not index else ""]).rstrip())
        if note and not has_room:
            lines += [f"    {part}" for part in _wrap(f"* {note}", width - 4)]
    return "\n".join(lines)


def _fit_widths(columns: list[_Column], width: float) -> list[int]:
    """Text gives way, and numbers never do."""
    prose = max(column.width for column in columns)
    while prose > _NARROWEST_TEXT and _width_of(columns, prose) > width:
        prose -= 1
    return [min(column.width, prose) if column.is_prose else column.width for column in columns]


def _wrap(text: str, width: float, *, cut_words: bool = False) -> list[str]:
    return textwrap.wrap(text, max(int(width), 1), break_long_words=cut_words, break_on_hyphens=False) or [""]


def _look_up(row: Any, name: str) -> Any:
    if name in row:
        return row[name]
    for part in name.split("."):
        row = row.get(part) if isinstance(row, Mapping) else None
    return row


def _text(value: Any) -> str:
    if is_plain_estimate(value):
        from jaxmc.stats.estimate import concise

        numbers = (math.nan if value[field] is None else value[field] for field in ("value", "error"))
        return concise(*numbers) + ("*" if value["flags"] else "")
    if isinstance(value, float):
        return f"{value:.7g}"
    return "-" if value is None else printable(str(value))
