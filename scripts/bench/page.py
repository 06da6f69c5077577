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

HERE = Path(__file__).resolve().parent
DOCS = HERE.parents[1] / "docs"
FIGURES = HERE / "figures.json"
PEERS = ("numpy", "scipy", "numba", "blackjax", "mcising", "peapods", "vegas", "torchquad", "rebop", "netket")
INTRODUCTION = """# Performance

`scripts/bench/run` measures all of this and rewrites the page; `scripts/bench/run ising vmc` reruns some of it. It
uses the device that JAX finds: set `JAXMC_EXTRA=cuda`, `cuda12` or `tpu` to install that build.

jaxmc runs through its public API with statistics on. It and its peers take turns in one process, and each rate is the
median of several turns, after a first that is not counted. What that first turn takes beyond the others is the compile
time. Peers run on all cores where they can; each `scripts/bench/bench_NAME.py` says how. Rates on a shared machine
move by a third between runs, and ratios by less.

![Ratios to each peer](figures/performance.png)
"""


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
    installed = {each.name.lower(): each.version for each in metadata.distributions()}
    peers = ", ".join(f"{name} {installed[name]}" for name in PEERS if name in installed)
    return (
        f"{os.cpu_count()} cores of {processor}; JAX {installed['jax']} with {devices} device; "
        f"Python {platform.python_version()}; {peers}"
    )


def section(name: str, result: dict[str, Any], usual_machine: str) -> str:
    lines = [f"## `bench_{name}.py`", ""]
    if result["machine"] != usual_machine:
        lines += [f"Measured on {result['machine']}.", ""]
    if not result["finished"]:
        lines += ["**This benchmark failed before its end.**", ""]
    if jobs := [record for record in result["records"] if "job" in record]:
        lines += ["| job | jaxmc | compile | peer | its rate | ratio | target |", "|---|---|---|---|---|---|---|"]
        for job in jobs:
            own = f"{job['job']} | {job['rate']:.3g} {job['unit']} | {job['compile_seconds']:.1f} s"
            for number, peer in enumerate(job["peers"]):
                lines.append(f"| {own if number == 0 else ' | | '} | {peer_cells(peer)} |")
            lines += [f"| {own} | | | | |"] * (not job["peers"])
        lines.append("")
    if notes := [record for record in result["records"] if "what" in record]:
        lines += ["| figure | measured | limit |", "|---|---|---|"]
        for note in notes:
            limit = note["at_most"]
            verdict = "" if limit is None else f"{limit:g}{', **missed**' * (note['value'] > limit)}"
            lines.append(f"| {note['what']} | {note['value']:.4g} {note['unit']} | {verdict} |")
        lines.append("")
    return "\n".join(lines)


def peer_cells(peer: dict[str, Any]) -> str:
    ratio, target = peer["ratio"], peer["target"]
    verdict = "" if target is None else f"{target:g}x{', **missed**' * (ratio < target)}"
    return f"{peer['peer']} | {peer['rate']:.3g} | {times(ratio)}{', **slower**' * (ratio < 1)} | {verdict}"


def times(ratio: float) -> str:
    return f"{ratio:.0f}x" if ratio >= 10 else f"{ratio:.2g}x"


def draw(results: dict[str, Any]) -> None:
    import matplotlib.pyplot as plt

    bars = [
        (f"{job['job']} / {peer['peer']}", peer["ratio"], peer["target"])
        for result in results.values()
        for job in result["records"]
        for peer in job.get("peers", [])
    ][::-1]
    figure, axes = plt.subplots(figsize=(12, 1 + 0.22 * len(bars)), layout="constrained")
    for row, (_, ratio, target) in enumerate(bars):
        axes.barh(row, ratio - 1, left=1, color="tab:red" if ratio < (target or 1) else "tab:blue")
        axes.annotate(times(ratio), (max(ratio, target or 1), row), (6, -3), textcoords="offset points", fontsize=8)
        axes.plot(target or [], [row] if target else [], "k|", ms=11)
    axes.set_yticks(range(len(bars)), [label for label, *_ in bars], fontsize=8)
    axes.set(xscale="log", xlabel="times the peer's rate (tick: target; red: missed or slower)", ylim=(-1, len(bars)))
    axes.set_xlim(right=3 * max((ratio for _, ratio, _ in bars), default=1))
    axes.axvline(1, color="k", lw=0.8)
    figure.savefig(DOCS / "figures" / "performance.png", dpi=80)


def main(names: list[str]) -> None:
    scripts = {path.stem.removeprefix("bench_"): path for path in sorted(HERE.glob("bench_*.py"))}
    if unknown := set(names) - set(scripts):
        sys.exit(f"There is no benchmark {', '.join(unknown)}; choose from {', '.join(scripts)}")
    stored = json.loads(FIGURES.read_text()) if FIGURES.exists() else {}
    for name in names or scripts:
        stored[name] = measure(scripts[name])
        results = {each: stored[each] for each in scripts if each in stored}
        FIGURES.write_text(json.dumps(results, indent=1) + "\n")
    machine = next(iter(results.values()))["machine"]
    sections = [section(name, result, machine) for name, result in results.items()]
    (DOCS / "performance.md").write_text("\n".join([INTRODUCTION, f"Measured on {machine}.\n", *sections]))
    draw(results)
    sys.exit(not all(results[name]["finished"] for name in names or scripts))


if __name__ == "__main__":
    main(sys.argv[1:])
