"""What the benchmarks share: fair timing, peak memory, and one record format for the performance page.

A benchmark is a file `bench_NAME.py` whose `main()` calls `compare` and `note`.
"""

import json
import os
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import jax

# When set, records are also appended to this file as JSON lines.
RECORDS = "JAXMC_BENCH_RECORDS"


@dataclass
class Entry:
    """One way to do a job.

    Attributes:
        run: Does the job once.
        work: How much one run does, in the comparison's unit times seconds. It may be a function of what `run`
            returns, such as the inverse squared error.
        target: For a peer, the ratio by which jaxmc should beat it.
    """

    run: Callable[[], Any]
    work: float | Callable[[Any], float]
    target: float | None = None


def compare(job: str, unit: str, ours: Entry, peers: Mapping[str, Entry], *, repeats: int = 5) -> float:
    """Time jaxmc and its peers in turn, so that all see the same noise, and record the median rates.

    A first run of each is not counted; what it takes beyond the others is reported as compile time.
    Returns our rate.
    """
    rates, compile_seconds = _take_turns({"jaxmc": ours, **peers}, repeats)
    compiling = compile_seconds["jaxmc"]
    print(f"{job}: jaxmc {rates['jaxmc']:.3g} {unit}, compiled in {compiling:.1f} s")
    others = []
    for name, entry in peers.items():
        ratio = rates["jaxmc"] / rates[name]
        verdict = (
            "" if entry.target is None else f" (target {entry.target:g}x{'' if ratio >= entry.target else ', MISSED'})"
        )
        print(f"    {name}: {rates[name]:.3g} {unit}; jaxmc is {ratio:.3g}x{verdict}", flush=True)
        others.append({"peer": name, "rate": rates[name], "ratio": ratio, "target": entry.target})
    _record({"job": job, "unit": unit, "rate": rates["jaxmc"], "compile_seconds": compiling, "peers": others})
    return rates["jaxmc"]


def slowdowns(reference: Entry, others: Mapping[str, Entry], *, repeats: int = 3) -> None:
    """Record how many times slower than `reference` each of our other jobs is. A job's `target` is the most allowed."""
    rates, _ = _take_turns({"": reference, **others}, repeats)
    for what, entry in others.items():
        note(what, rates[""] / rates[what], "x", at_most=entry.target)


def note(what: str, value: float, unit: str, *, at_most: float | None = None) -> None:
    """Record a figure that has no peer, such as memory or the cost at ten times the size."""
    verdict = "" if at_most is None else f" (at most {at_most:g}{'' if value <= at_most else ', MISSED'})"
    print(f"{what}: {value:.3g} {unit}{verdict}", flush=True)
    _record({"what": what, "value": value, "unit": unit, "at_most": at_most})


def seconds(run: Callable[[], Any], *, repeats: int = 3, first: Callable[[], Any] | None = None) -> float:
    """The median time of `run`, after one uncounted call of it, or of a shorter `first` that compiles as much."""
    jax.block_until_ready((first or run)())
    return statistics.median(_time(Entry(run, 1))[0] for _ in range(repeats))


def peak_gigabytes(program: str) -> float:
    """The peak resident memory of a fresh Python process that runs `program`."""
    report = "print(next(line.split()[1] for line in open('/proc/self/status') if line.startswith('VmHWM')))"
    done = subprocess.run([sys.executable, "-c", f"{program}\n{report}"], check=True, stdout=subprocess.PIPE, text=True)
    return int(done.stdout.split()[-1]) * 1024 / 1e9


def _take_turns(entries: Mapping[str, Entry], repeats: int) -> tuple[dict[str, float], dict[str, float]]:
    """The median rate of each, and what its first run took beyond the others."""
    first = {name: _time(entry)[0] for name, entry in entries.items()}
    rounds = [{name: _time(entry) for name, entry in entries.items()} for _ in range(repeats)]
    rates = {name: statistics.median(each[name][1] / each[name][0] for each in rounds) for name in entries}
    usual = {name: statistics.median(each[name][0] for each in rounds) for name in entries}
    return rates, {name: max(first[name] - usual[name], 0) for name in entries}


def _time(entry: Entry) -> tuple[float, float]:
    start = time.perf_counter()
    result = jax.block_until_ready(entry.run())
    return time.perf_counter() - start, float(entry.work(result) if callable(entry.work) else entry.work)


def _record(record: dict[str, Any]) -> None:
    if path := os.environ.get(RECORDS):
        with open(path, "a") as file:
            print(json.dumps(record), file=file)
