"""Result files and figures. See docs/formats.md."""

import csv
import io
import json
import zipfile
from collections.abc import Collection
from pathlib import Path
from typing import Any

from jaxmc._core.cells import unused_name
from jaxmc._core.files import why_unwritable, write_atomically
from jaxmc.cli.report import flatten

RESULT_SUFFIXES = (".csv", ".json", ".npz")
FIGURE_SUFFIXES = (".png", ".pdf", ".svg")
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def check_output(option: str, path: Path | None, suffixes: Collection[str]) -> None:
    """Refuse, before the work starts, a file that could not be written after it."""
    if path is None:
        return
    if path.suffix.lower() not in suffixes:
        raise ValueError(f"{option} is {str(path)!r}; end it with one of {', '.join(suffixes)}")
    if reason := why_unwritable(path):
        raise ValueError(f"{option} is {str(path)!r}, which cannot be written ({reason}); give a writable path")


def to_json(document: dict[str, Any]) -> str:
    return json.dumps(document, allow_nan=False, indent=2)


def write_results(path: Path, document: dict[str, Any]) -> None:
    encode = {".csv": _to_csv, ".json": lambda data: f"{to_json(data)}\n".encode(), ".npz": _to_npz}
    write_bytes(path, encode[path.suffix.lower()](document))


def write_figure(path: Path, figure: Any) -> None:
    buffer = io.BytesIO()
    figure.savefig(buffer, format=path.suffix[1:].lower(), dpi=120)
    write_bytes(path, buffer.getvalue())


def write_bytes(path: Path, content: bytes) -> None:
    try:
        with write_atomically(path) as file:
            file.write(content)
    except OSError as error:
        raise ValueError(
            f"{path} could not be written ({error.strerror}); free some space or give another path"
        ) from error


def _columns(rows: list[dict[str, Any]]) -> dict[str, list[Any]]:
    return {name: [row.get(name) for row in rows] for name in dict.fromkeys(name for row in rows for name in row)}


def _to_csv(document: dict[str, Any]) -> bytes:
    # CSV has no header to hold the settings, so each row carries those that it does not vary.
    settings = flatten(document["config"])
    rows = [flatten(row) for row in document["results"]]
    columns = _columns([row | {name: value for name, value in settings.items() if name not in row} for row in rows])
    text = io.StringIO()
    csv.writer(text).writerows([map(_defuse, row) for row in (columns, *zip(*columns.values(), strict=True))])
    return text.getvalue().encode()


def _defuse(cell: Any) -> Any:
    """Keep a spreadsheet from running text as a formula."""
    return f"'{cell}" if isinstance(cell, str) and cell.startswith(_FORMULA_STARTS) else cell


def _to_npz(document: dict[str, Any]) -> bytes:
    import numpy as np

    def to_array(cells: list[Any]) -> np.ndarray:
        if any(isinstance(cell, str) for cell in cells):
            return np.array(["" if cell is None else str(cell) for cell in cells])
        are_counts = all(type(cell) is int and cell >= 0 for cell in cells)
        if are_counts and 2**63 <= max(cells) < 2**64:
            return np.array(cells, np.uint64)  # NumPy would choose float64, and lose digits.
        array = np.array([np.nan if cell is None else cell for cell in cells])
        return array.astype(str) if array.dtype == object else array

    columns = _columns([flatten(row) for row in document["results"]])
    header = {name: value for name, value in document.items() if name != "results"}
    buffer = io.BytesIO()
    arrays = {"header": np.array(json.dumps(header))}
    for name, cells in columns.items():
        arrays[unused_name(name, arrays)] = to_array(cells)
    # `np.savez` would take a user's column called "file" for its own argument.
    with zipfile.ZipFile(buffer, "w") as archive:
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as entry:
                np.save(entry, array, allow_pickle=False)
    return buffer.getvalue()
