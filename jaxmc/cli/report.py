"""What a command found, in the plain data that every output format is made from."""

import dataclasses
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from jaxmc._core.cells import flatten as flatten
from jaxmc._core.cells import is_plain_estimate as is_plain_estimate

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
    from jaxmc._core.tables import decimals
    from jaxmc.stats import Estimate

    if isinstance(value, Estimate):
        return {"value": to_plain(value.value), "error": to_plain(value.error), "flags": list(value.flags)}
    if isinstance(value, Mapping):
        return {str(name): to_plain(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [to_plain(item) for item in value]
    if hasattr(value, "dtype"):
        return to_plain(decimals(value).tolist())
    return None if isinstance(value, float) and not math.isfinite(value) else value
