"""What `jaxmc run` itself costs as a grid grows. The model does nothing, so all the time is overhead."""

import contextlib
import os
import tempfile
import time
from pathlib import Path

from harness import note

from jaxmc import cli

MODEL = "def simulate(key, x, y):\n    return {'sum': x + y}\n"
OWN = 'model = "model.py:simulate"\nx = "0:1:100"\ny = "0:1:{n}"\n'
ISING = 'model = "ising"\nshape = "8x8"\nchains = 32\ntemperature = "2:3:100"\nseed = "1:{n}:{n}"\n'


def seconds(experiment: Path, *options: str, status: int = 0) -> float:
    """In this process, so that Python's start does not hide the growth."""
    start = time.perf_counter()
    with open(os.devnull, "w") as sink, contextlib.redirect_stdout(sink), contextlib.redirect_stderr(sink):
        try:
            cli.main(["run", str(experiment), *options])
        except SystemExit as end:
            if end.code != status:
                raise
    return time.perf_counter() - start


def write(folder: Path, name: str, text: str, n_points: int) -> Path:
    path = folder / f"{name}-{n_points}.toml"
    path.write_text(text.format(n=n_points // 100))
    return path


def measure(folder: Path, n_points: int) -> dict[str, float]:
    own = write(folder, "own", OWN, n_points)
    return {
        "dry run of Ising scans": seconds(write(folder, "ising", ISING, n_points), "--dry-run"),
        "dry run of a function": seconds(own, "--dry-run"),
        "full run of a function": seconds(own),
        "second run of a function": seconds(own),
    }


def main() -> None:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "model.py").write_text(MODEL)
        measure(folder, 100)  # Imports and compiles.
        small = measure(folder, 10**4)
        large = measure(folder, 10**5)
        refusal = seconds(write(folder, "ising", ISING, 10**7), "--dry-run", status=2)
    for job in small:
        note(f"experiment, {job}, 10^4 points", small[job], "s")
        note(f"experiment, {job}, 10^5 points", large[job], "s")
    growth = max(large[job] / small[job] for job in small)
    note("experiment, most growth of those times for 10 times the points", growth, "x", at_most=15)
    note("experiment, refusing 10^7 points", refusal, "s", at_most=1)


if __name__ == "__main__":
    main()
