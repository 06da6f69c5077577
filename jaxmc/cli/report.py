"""What a command found, in the plain data that every output format is made from."""

import dataclasses
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

FORMAT_VERSION = 1


@dataclasses.dataclass
class Report:
    """A command's result.

    Attributes:
        config: The settings, as JSON.
        rows: One mapping a parameter point, of numbers, text, scalar `Estimate`s and mappings of those.
        columns: The names to show in the table. ``"exact.energy"`` reaches into a mapping. By default all.
        notes: Lines to print under the table.
        draw: Returns the Matplotlib figure for ``--plot``.
        extra: Further top-level JSON fields.
        title: What ran, for below the table and above the figure.
    """

    config: dict[str, Any]
    rows: Sequence[Mapping[str, Any]]
    columns: Sequence[str] | None = None
    notes: Sequence[str] = ()
    draw: Callable[[], Any] | None = None
    extra: dict[str, Any] = dataclasses.field(default_factory=dict)
    title: str = ""


def to_plain(value: Any) -> Any:
    """Strict JSON data: an estimate becomes value, error and flags, and what is not finite becomes null."""
    import numpy as np

    from jaxmc.stats import Estimate

    if isinstance(value, Estimate):
        return {"value": to_plain(value.value), "error": to_plain(value.error), "flags": list(value.flags)}
    if isinstance(value, Mapping):
        return {str(name): to_plain(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [to_plain(item) for item in value]
    if hasattr(value, "dtype"):
        array = np.asarray(value)
        if array.ndim:
            return [to_plain(item) for item in array]
        # Through text, so that a float32 0.1 is not written as 0.10000000149.
        return to_plain(float(str(array)) if array.dtype.kind == "f" else array.item())
    return None if isinstance(value, float) and not math.isfinite(value) else value


def is_plain_estimate(value: Any) -> bool:
    return isinstance(value, dict) and set(value) == {"value", "error", "flags"}


def flatten(row: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """A plain row as the cells of a tidy table."""
    cells: dict[str, Any] = {}
    for name, value in row.items():
        if is_plain_estimate(value):
            cells[prefix + name] = _cell(value["value"])
            cells[f"{prefix}{name}_error"] = _cell(value["error"])
            cells[f"{prefix}{name}_flags"] = _cell(value["flags"])
        elif isinstance(value, dict):
            cells |= flatten(value, f"{prefix}{name}_")
        else:
            cells[prefix + name] = _cell(value)
    return cells


def _cell(value: Any) -> Any:
    return " ".join(str(_cell(item)) for item in value) if isinstance(value, list) else value
