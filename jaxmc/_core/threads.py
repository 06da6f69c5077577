"""Full use of a CPU: all of its cores, and its widest vectors."""

import functools
import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax

from jaxmc._core.tree import PyTree


def count_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@functools.cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(count_cores(), thread_name_prefix="jaxmc")


def in_threads(function: Callable[[Any], PyTree], items: Sequence[Any]) -> list[PyTree]:
    """Map over CPU threads. XLA alone keeps a loop of small operations on one core."""
    # JAX's context managers hold for one thread only, and x64 changes what a program means.
    x64 = bool(jax.config.read("jax_enable_x64"))

    def run(item: Any) -> PyTree:
        with jax.enable_x64(x64):
            return jax.block_until_ready(function(item))

    futures = [_pool().submit(run, item) for item in items[1:]]
    return [run(items[0]), *(future.result() for future in futures)]


@functools.cache
def compiler_options(platform: str, *, threaded: bool, optimised: bool = True) -> dict[str, Any]:
    """Options for an outermost `jit`; a nested one refuses them."""
    if platform != "cpu":
        return {}
    # Beside our own threads, XLA's only add hand-overs.
    own_threads = {"xla_disable_hlo_passes": "cpu-parallel-task-assigner"} if threaded else {}
    speed = {"xla_cpu_prefer_vector_width": 512, **own_threads}
    if not optimised:
        speed["xla_backend_optimization_level"] = 0
        if jax.__version_info__ < (0, 12):  # The older emitters, which 0.12 lacks, compile four times as fast.
            speed["xla_cpu_use_fusion_emitters"] = False
    try:
        jax.jit(lambda: (), compiler_options=speed).lower().compile()
    except jax.errors.JaxRuntimeError:
        speed = {}  # A later XLA may rename them, which must cost only speed.
    # JAX 0.10.2 silently miscompiles some large sums that it hands to YNNPACK: github.com/jax-ml/jax/issues/39103.
    return speed | ({"xla_cpu_experimental_ynn_fusion_type": ""} if jax.__version_info__ < (0, 12) else {})
