"""Runs each bench_NAME.py in a process of its own, then writes the performance page and its chart."""

import json
import os
import platform
import subprocess
import sys
import tempfile
from importlib import metadata
from pathlib import Path
from typing import Any

from harness import RECORDS
from tables import draw, write_page

HERE = Path(__file__).resolve().parent
DOCS = HERE.parents[1] / "docs"
# By the version of JAX, and then by benchmark.
FIGURES = HERE / "figures.json"
PEERS = (
    *("numpy", "scipy", "numba", "blackjax", "mcising", "peapods", "dwave-samplers", "pyalps"),
    *("vegas", "torchquad", "rebop", "netket", "pyqmc", "thrml"),
)


def measure(script: Path) -> dict[str, Any]:
    with tempfile.TemporaryDirectory() as folder:
        records = Path(folder) / "records"
        records.touch()
        # A warm compilation cache would hide the compile time.
        environment = {**os.environ, RECORDS: str(records), "JAX_ENABLE_COMPILATION_CACHE": "false"}
        done = subprocess.run([sys.executable, script], env=environment)
        found = [json.loads(line) for line in records.read_text().splitlines()]
    return {"machine": describe_machine(), "finished": done.returncode == 0, "records": found}


def describe_machine() -> str:
    program = "import jax; d = jax.devices(); print(len(d), d[0].device_kind)"
    devices = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, check=True).stdout.strip()
    information = Path("/proc/cpuinfo")
    lines = information.read_text().splitlines() if information.exists() else []
    processor = next((line.partition(": ")[2] for line in lines if line.startswith("model name")), platform.machine())
    installed = {each.name.lower().replace("_", "-"): each.version for each in metadata.distributions()}
    peers = ", ".join(f"{name} {installed[name]}" for name in PEERS if name in installed)
    return (
        f"{os.cpu_count()} cores of {processor}; JAX {installed['jax']} with {devices} device; "
        f"Python {platform.python_version()}; {peers}"
    )


def main(names: list[str]) -> None:
    scripts = {path.stem.removeprefix("bench_"): path for path in sorted(HERE.glob("bench_*.py"))}
    if unknown := set(names) - set(scripts):
        sys.exit(f"There is no benchmark {', '.join(unknown)}; choose from {', '.join(scripts)}")
    stored = json.loads(FIGURES.read_text()) if FIGURES.exists() else {}
    results = stored.setdefault(metadata.version("jax").rpartition(".")[0], {})
    for name in names or scripts:
        results[name] = measure(scripts[name])
        FIGURES.write_text(json.dumps(stored, indent=1) + "\n")
    (DOCS / "performance.md").write_text(write_page(stored))
    draw(stored, DOCS / "figures" / "performance.png")
    sys.exit(not all(results[name]["finished"] for name in names or scripts))


if __name__ == "__main__":
    main(sys.argv[1:])
