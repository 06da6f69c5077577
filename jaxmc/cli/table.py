"""The table on standard output."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

from jaxmc._core.text import printable
from jaxmc.cli.report import is_plain_estimate


def format_table(rows: Sequence[Mapping[str, Any]], columns: Sequence[str] | None = None) -> str:
    """Plain rows as aligned text, with a column of flags if any shown estimate has one.

    It is plain text and not a rich table, which would wrap or cut digits in a narrow terminal or a pipe.
    """
    names = list(columns or dict.fromkeys(name for row in rows for name in row))
    found = [[_look_up(row, name) for name in names] for row in rows]
    shown = [i for i in range(len(names)) if any(values[i] is not None for values in found)]
    if not shown:
        return ""
    lines = [[_heading(names[i]) for i in shown], *([_text(values[i]) for i in shown] for values in found)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    flags = [sorted({flag for v in values if is_plain_estimate(v) for flag in v["flags"]}) for values in found]
    notes = ["flags (*)" if any(flags) else "", *map(", ".join, flags)]
    return "\n".join(
        "  ".join([*map(str.rjust, line, widths), note]).rstrip() for line, note in zip(lines, notes, strict=True)
    )


def _heading(name: str) -> str:
    """An exact value stands next to its estimate, which names it."""
    return "exact" if name.startswith("exact.") else name


def _look_up(row: Any, name: str) -> Any:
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
