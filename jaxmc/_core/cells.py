"""Names the cells of a table, for CSV, NPZ and pandas alike. It loads neither NumPy nor JAX."""

from collections.abc import Container, Mapping
from typing import Any

_ESTIMATE_SUFFIXES = {"value": "", "error": "_error", "flags": "_flags"}


def is_plain_estimate(value: Any) -> bool:
    return isinstance(value, dict) and value.keys() == _ESTIMATE_SUFFIXES.keys()


def flatten(row: Mapping[str, Any]) -> dict[str, Any]:
    """A plain row as the cells of a tidy table. With arrays for its numbers, those are whole columns."""
    cells: dict[str, Any] = {}
    _add_cells(cells, row, "")
    return cells


def unused_name(name: str, taken: Container[str], suffixes: tuple[str, ...] = ("",)) -> str:
    """`name`, with as many underscores after it as keep it from overwriting another."""
    while any(name + suffix in taken for suffix in suffixes):
        name += "_"
    return name


def _add_cells(cells: dict[str, Any], row: Mapping[str, Any], prefix: str) -> None:
    for name, value in row.items():
        if is_plain_estimate(value):
            stem = unused_name(prefix + name, cells, tuple(_ESTIMATE_SUFFIXES.values()))
            cells |= {stem + suffix: _cell(value[part]) for part, suffix in _ESTIMATE_SUFFIXES.items()}
        elif isinstance(value, dict):
            _add_cells(cells, value, f"{prefix}{name}_")
        else:
            cells[unused_name(prefix + name, cells)] = _cell(value)


def _cell(value: Any) -> Any:
    return " ".join(str(_cell(item)) for item in value) if isinstance(value, list) else value
