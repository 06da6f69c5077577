"""The driver's overheads: start-up, checkpoints with progress, and memory as a run grows longer."""

import contextlib
import functools
import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
from harness import note, peak_gigabytes, seconds

import jaxmc as mc

IMPORT = """
import time, jax
start = time.perf_counter()
import jaxmc
for name in {names}:
    getattr(jaxmc, name)
print(time.perf_counter() - start)
"""
LONG_RUN = """
import jax, numpy as np, jaxmc as mc
kernel = mc.mcmc.random_walk(lambda x: -x * x / 2)
mc.mcmc.run(jax.random.key(0), kernel, np.zeros(2**17, np.float32), n_steps={n_steps}, n_warmup=100)
"""


def python(*arguments: str, environment: dict[str, str] | None = None) -> str:
    words = [sys.executable, *arguments]
    return subprocess.run(words, env=environment, capture_output=True, text=True, check=True).stdout


def start_up() -> None:
    for what, names, limit in (("import jaxmc", [], 0.2), ("the same, then loading mc.ising", ["ising"], None)):
        added = statistics.median(float(python("-c", IMPORT.format(names=names))) for _ in range(3))
        note(f"{what}, after import jax", added, "s", at_most=limit)
    note("jaxmc --help", seconds(lambda: python("-m", "jaxmc", "--help"), repeats=5), "s", at_most=0.5)
    with tempfile.TemporaryDirectory() as cache:
        environment = {name: value for name, value in os.environ.items() if "COMPILATION_CACHE" not in name}
        environment["XDG_CACHE_HOME"] = cache
        for command, limit in ("jaxmc ising --shape 8x8 --temperature 2.3", 3), ("jaxmc ising", None):
            run = functools.partial(python, "-m", *command.split(), environment=environment)
            note(f"{command}, with a warm cache", seconds(run), "s", at_most=limit)


def watching_cost(job: str, run: Callable[..., Any]) -> None:
    """A bar as in a terminal, and a save every second, which is 60 times as often as by default."""
    os.environ.update(FORCE_COLOR="1", TERM="xterm")

    def timed(watched: bool) -> float:
        with tempfile.TemporaryDirectory() as folder, open(os.devnull, "w") as sink, contextlib.redirect_stderr(sink):
            options = {"progress": True, "checkpoint": Path(folder) / "run", "checkpoint_every": 1} if watched else {}
            start = time.perf_counter()
            jax.block_until_ready(run(**options))
            return time.perf_counter() - start

    timed(True)
    ratio = statistics.median(timed(True) / timed(False) for _ in range(7))
    note(f"cost of progress and a checkpoint every second, {job}", 100 * (ratio - 1), "%", at_most=5)


def main() -> None:
    start_up()
    key = jax.random.key(0)
    watching_cost(
        "2,048 lattices of 32x32",
        lambda **options: mc.ising.simulate(
            key, (32, 32), 3.0, n_chains=2048, n_sweeps=15_000, measure_every=10, **options
        ),
    )
    short, long = (peak_gigabytes(LONG_RUN.format(n_steps=n_steps)) for n_steps in (100, 10_000))
    note("peak memory, 2^17 chains, 100 steps", short, "GB")
    note("peak memory at 10,000 steps over that at 100", long / short, "x", at_most=1.05)


if __name__ == "__main__":
    main()
