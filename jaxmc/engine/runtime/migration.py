"""Reads a checkpoint of format version 1 as one of version 2.

The sums of integrals and processes change form here. Chains only lack some entries, which they fill in as they resume.
"""

import os
from typing import Any

import numpy as np

from jaxmc.engine.runtime.archive import peek

Header = dict[str, Any]
Entries = dict[str, np.ndarray]

# These describe the files, so they must not follow the constants of the code that writes new ones.
_PROCESS = "totals/spread/"
_N_POOLS = 256
_INTEGRAL_FIELDS = 9
_REFERENCE = 2
_PROCESS_LOW_PARTS = 1, 3, 5
WIDER_ON_ACCELERATORS = 16


def saved_columns(path: str | os.PathLike[str] | None) -> int:
    """The width of an integral's batches in a checkpoint, or 0 if there is none to read.

    On an accelerator, version 1 allowed them to be `WIDER_ON_ACCELERATORS`. A job that began so must go on so.
    """

    def width(archive: Any) -> int:
        return next((archive[name].shape[-1] for name in archive if name.endswith("/n_bad")), 0)

    return 0 if path is None else peek(path, width) or 0


def from_version_1(header: Header, entries: Entries) -> tuple[Header, Entries]:
    if not any(name.startswith("totals/") for name in entries):
        return header, entries
    migrate = _migrate_process if f"{_PROCESS}fourth" in entries else _migrate_integral
    probe, entries = migrate(header["position"]["probe"], entries)
    # `start` was a digest of zeros, which said no more than the shapes and types of the entries do.
    settings = {name: value for name, value in header["settings"].items() if name != "start"}
    position = {**header["position"], "probe": probe}
    return {**header, "settings": settings, "position": position}, entries


def _migrate_integral(probe: list[str], entries: Entries) -> tuple[list[str], Entries]:
    """Each reference gains a low part, in the entries and in the probe."""
    new: Entries = {}
    for name, array in entries.items():
        new |= _as_sum(name, array) if name.endswith("/reference") else {name: array}
    sizes = []
    for index, size in enumerate(probe):
        sizes += [size, "0.0"] if index % _INTEGRAL_FIELDS == _REFERENCE else [size]
    return sizes, new


def _migrate_process(probe: list[str], entries: Entries) -> tuple[list[str], Entries]:
    """Version 1 has central moments, with cubes and fourth powers in units that make the summed squares 1."""

    def old(name: str) -> np.ndarray:
        return entries[_PROCESS + name][..., None]

    squares = old("moments/_squares/high") + old("moments/_squares/low")
    root = np.sqrt(squares)
    new = {name: array for name, array in entries.items() if not name.startswith(_PROCESS)}
    for part in "high", "low":
        new[f"totals/sums/count/{part}"] = old(f"moments/_count/{part}")
        new[f"totals/sums/reference/{part}"] = old(f"moments/_mean/{part}")
    new |= _as_sum("totals/sums/first", np.zeros_like(root))
    new |= _as_sum("totals/sums/second", (root > 0).astype(root.dtype))
    new["totals/sums/peak"] = root
    new["totals/sums/third"] = old("third")
    new["totals/sums/fourth"] = old("fourth")
    # It kept no pools, but its moments give a lower bound on each share's largest deviation.
    n_pools = -(-_N_POOLS // len(root))
    largest = root * np.sqrt(np.maximum(old("fourth"), 0))
    new["totals/peaks"] = np.where(np.arange(n_pools) == 0, largest, 0)
    return [size for index, size in enumerate(probe) if index not in _PROCESS_LOW_PARTS], new


def _as_sum(name: str, array: np.ndarray) -> Entries:
    return {f"{name}/high": array, f"{name}/low": np.zeros_like(array)}
