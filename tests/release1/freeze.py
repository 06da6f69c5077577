"""Made the files in tests/data/release1. It runs only against release 1 (95ea2fd), whose private names it patches.

Usage: PYTHONPATH=CHECKOUT_OF_RELEASE_1 python tests/release1/freeze.py
"""

import contextlib
import json
import os
import signal
import tempfile
import warnings
import zipfile
from pathlib import Path
from unittest import mock

import numpy as np
from jaxmc.engine.watch import Watch
from jaxmc.engine.workers import Workers
from jobs import JOBS

from jaxmc.cli import main

DATA = Path(__file__).parents[1] / "data" / "release1"
EXPERIMENT = """model = "ising"
shape = "4x4"
temperature = [2.5, 3.0]
chains = 32
sweeps = 256
warmup = 64
seed = [0, 1]
"""


@contextlib.contextmanager
def stopping_half_way(n_finished=0):
    """Send Ctrl-C once half of a job is done, after letting `n_finished` jobs end."""
    tick = Watch.tick
    watches = []

    def tick_or_stop(watch, done, total, snapshot):
        if watch._path is not None:
            watches.extend([watch] * (watch not in watches))
            if len(watches) > n_finished and done >= min(total / 2, 400 if watch._unit == "steps" else total):
                os.kill(os.getpid(), signal.SIGINT)
        tick(watch, done, total, snapshot)

    # Rounds of one batch, so that a small integral has a middle.
    short_rounds = mock.patch.object(Workers, "round_nanoseconds", 1e5)
    stop = mock.patch.object(Watch, "tick", tick_or_stop)
    with stop, short_rounds, contextlib.suppress(KeyboardInterrupt, SystemExit):
        yield


def freeze(folder):
    results = {}
    for name, job in JOBS.items():
        estimate = job(checkpoint=folder / f"{name}-finished.ckpt")
        results[name] = {"value": np.asarray(estimate.value).tolist(), "error": np.asarray(estimate.error).tolist()}
        with stopping_half_way():
            job(checkpoint=folder / f"{name}-half.ckpt")
    (DATA / "results.json").write_text(json.dumps(results, indent=1) + "\n")
    (folder / "experiment.toml").write_text(EXPERIMENT)
    with stopping_half_way(n_finished=1):
        main(["run", str(folder / "experiment.toml"), "--out", str(folder / "table.json")])
    with zipfile.ZipFile(DATA / "files.zip", "w", zipfile.ZIP_LZMA) as archive:
        for path in sorted(folder.rglob("*")):
            if path.is_file() and path.suffix != ".lock":
                archive.write(path, path.relative_to(folder))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch, warnings.catch_warnings(action="ignore"):
        freeze(Path(scratch))
