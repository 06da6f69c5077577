"""Sets JAX up for one command: the device, the other processes, the compilation cache, warnings and timing."""

import contextlib
import math
import os
import platform
import sys
import time
import warnings
from collections.abc import Iterator
from importlib.metadata import version
from typing import Any

import jax
import platformdirs

import jaxmc
from jaxmc._core import checks
from jaxmc._core.memory import available_bytes
from jaxmc._core.threads import count_cores
from jaxmc.cli import distributed
from jaxmc.engine.runtime.hosts import is_leader
from jaxmc.engine.runtime.loop import ROUND_EVENT
from jaxmc.stats import DoubtfulResultWarning

_Span = tuple[float, float]
_CACHE_BYTES = 2**30
_EXTRAS = {"cpu": "jaxmc", "gpu": "the cuda extra (cuda12 for a V100 or an older driver)", "tpu": "the tpu extra"}


@contextlib.contextmanager
def running(
    device: str | None = None,
    coordinator: str | None = None,
    processes: str | None = None,
    process_id: str | None = None,
) -> Iterator[bool]:
    """Yields whether this process is the one that prints and writes."""
    if device is not None:
        device = checks.choice("--device", device.lower(), ("cpu", "gpu", "tpu"))
    if device == "cpu":
        jax.config.update("jax_platforms", "cpu")
    _use_compilation_cache()
    with distributed.joined(coordinator, processes, process_id), warnings.catch_warnings():
        if device is not None and jax.default_backend() != device:
            raise ValueError(
                f"--device is {device!r}, but JAX finds only {jax.default_backend()}; "
                f"on a machine that has one, install {_EXTRAS[device]}, or else use --device {jax.default_backend()}"
            )
        warnings.simplefilter("default", DoubtfulResultWarning)
        # A cache that cannot be used costs only time.
        warnings.filterwarnings("ignore", message=".*persistent compilation cache")
        warnings.showwarning = _show_warning
        yield is_leader()


@contextlib.contextmanager
def timed(*, in_rounds: bool = True) -> Iterator[dict[str, float]]:
    """Yields a dict that afterwards holds ``compile_seconds``, ``run_seconds`` and ``other_seconds``.

    For a job that works `in_rounds`, only they count as running. Imports, checks and exact solutions do not.
    """
    compiling: list[_Span] = []
    rounds: list[_Span] = []

    def listen(event: str, start_time: float, end_time: float, **kwargs: Any) -> None:
        if event.startswith("/jax/core/compile/"):
            compiling.append((start_time, end_time))
        elif event == ROUND_EVENT:
            rounds.append((start_time, end_time))

    timing: dict[str, float] = {}
    jax.monitoring.register_event_time_span_listener(listen)
    began = time.time()
    try:
        yield timing
    finally:
        jax.monitoring.unregister_event_time_span_listener(listen)
    whole = time.time() - began
    compile_seconds = _covered(compiling)
    busy = _covered(compiling + rounds) if in_rounds else whole
    parts = {"compile": compile_seconds, "run": busy - compile_seconds, "other": whole - busy}
    timing.update({f"{name}_seconds": round(max(seconds, 0), 3) for name, seconds in parts.items()})


def _covered(spans: list[_Span]) -> float:
    """Spans nest, and overlap between threads."""
    seconds = 0.0
    reached = -math.inf
    for start, end in sorted(spans):
        seconds += max(end - max(start, reached), 0)
        reached = max(reached, end)
    return seconds


def find_versions() -> dict[str, str]:
    libraries = {name: version(name) for name in ("jax", "jaxlib", "numpy", "scipy", "optax")}
    return {"jaxmc": jaxmc.__version__, "python": platform.python_version(), **libraries}


def describe_backend() -> dict[str, Any]:
    return {
        "backend": jax.default_backend(),
        "cores": count_cores(),
        "memory_gb": round(available_bytes() / 1e9, 1),
        "x64": bool(jax.config.read("jax_enable_x64")),
    }


def cache_folder() -> str:
    return jax.config.values["jax_compilation_cache_dir"] or os.path.join(platformdirs.user_cache_dir("jaxmc"), "xla")


def _use_compilation_cache() -> None:
    if jax.config.values["jax_compilation_cache_dir"] is None:
        jax.config.update("jax_compilation_cache_dir", cache_folder())
        jax.config.update("jax_compilation_cache_max_size", _CACHE_BYTES)
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


def _show_warning(message: Any, *details: Any, **more: Any) -> None:
    if is_leader():
        print(f"jaxmc: warning: {message}", file=sys.stderr)
