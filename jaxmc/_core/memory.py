"""Refuses a job that cannot fit, before it allocates anything."""

import contextlib
import math
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax


def available_bytes(devices: Sequence[Any] | None = None) -> float:
    """The memory of all these devices together."""
    devices = devices or jax.devices()
    return bytes_on_each(devices) * len(devices)


def bytes_on_each(devices: Sequence[Any]) -> float:
    """The memory of one accelerator. CPU devices share that of their machine or its container."""
    if devices[0].platform != "cpu":
        return accelerator_bytes(devices[0].platform)
    return machine_bytes() / sum(device.process_index == devices[0].process_index for device in devices)


def machine_bytes() -> float:
    limits = [float("inf")]
    with contextlib.suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    with contextlib.suppress(ValueError, OSError):
        limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return min(limits)


def accelerator_bytes(platform: str) -> float:
    statistics = jax.local_devices(backend=platform)[0].memory_stats() or {}
    return statistics.get("bytes_limit", float("inf"))


def require_memory(name: str, value: Any, n_bytes: float, devices: Sequence[Any] | None = None) -> None:
    """Raise a ValueError that blames the argument `name` if `n_bytes`, spread over the devices, do not fit."""
    available = available_bytes(devices)
    if n_bytes > available:
        needed = "more" if math.isinf(n_bytes) else f"about {_in_words(n_bytes)} of"
        raise ValueError(
            f"{name} is {value}, so the job needs {needed} memory, and there are {_in_words(available)}; "
            "make it smaller, or split it into several runs"
        )


def _in_words(n_bytes: float) -> str:
    return f"{n_bytes / 1e9:,.1f} GB" if n_bytes >= 1e9 else f"{n_bytes / 1e6:.0f} MB"
