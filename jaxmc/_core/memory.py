"""Refuses a job that cannot fit, before it allocates anything."""

import contextlib
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax


def available_bytes(devices: Sequence[Any] | None = None) -> float:
    """The memory of the accelerators, or else of this machine or its container."""
    devices = devices or jax.devices()
    if devices[0].platform != "cpu":
        statistics = jax.local_devices(backend=devices[0].platform)[0].memory_stats() or {}
        return statistics.get("bytes_limit", float("inf")) * len(devices)
    limits = [float("inf")]
    with contextlib.suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    with contextlib.suppress(ValueError, OSError):
        limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return min(limits)


def require_memory(name: str, value: Any, n_bytes: float, devices: Sequence[Any] | None = None) -> None:
    """Raise a ValueError that blames the argument `name` if `n_bytes` are more than there are."""
    available = available_bytes(devices)
    if n_bytes > available:
        raise ValueError(
            f"{name} is {value}, so the job needs about {n_bytes / 1e9:,.1f} GB of memory, and there are "
            f"{available / 1e9:,.1f} GB; make it smaller, or split it into several runs"
        )
