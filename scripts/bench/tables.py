"""The performance page and its chart, from the records that `page.py` keeps for each version of JAX."""

from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

Record = dict[str, Any]
Figures = dict[str, dict[str, Any]]

# A benchmark belongs to the topic with which its name begins.
TOPICS = {
    "Ising models": ("ising", "thrml"),
    "Other lattice models": ("lattice",),
    "Annealing": ("anneal",),
    "Quantum Monte Carlo": ("vmc", "qmc"),
    "Markov chains and fluids": ("mcmc", "fluid"),
    "Integrals": ("integration",),
    "Samplers and generators": ("sample",),
    "Processes": ("processes",),
    "Start-up and overheads": ("driver", "experiments"),
}
# The jobs of the opening table.
HEADLINES = (
    "Ising, 2,048 lattices of 32x32, measured every 10 sweeps",
    "Ising, 2,048 lattices of 32x32, measured every sweep",
    "Ising, one lattice of 2048x2048",
    "Ising, 256 chains on a graph of 2,000 sites and degree 20, measured every sweep",
    "Ising, 256 Gaussian glasses of 8x8x8, two replicas, measured every sweep",
    "Ising, Wolff on 128x128 at T_c",
    "Ising, Swendsen-Wang on 512x512 at T_c",
    "XY, 64 lattices of 64x64, measured every sweep",
    "MaxCut, G1, the best known cut with a chance of 99%",
    "MaxCut, G11, the best known cut with a chance of 99%",
    "VMC, linear well, 2^20 chains",
    "VMC, ten bosons, runs to an error of 0.001",
    "A network of 481 parameters to 0.005 of the ground state, by optimize",
    "A network of 481 parameters to 0.005 of the ground state, by a jitted loop of optimize_step",
    "DMC, LiH, runs to an error of 1 mHa",
    "Lennard-Jones, 64 boxes of 256, measuring every sweep",
    "Plain integration, 6-D Gaussian",
    "Sobol integration, 6-D Gaussian",
    "VEGAS to an error of 3e-06, 6-D Gaussian",
    "normal values",
    "1e8 glibc outputs",
    "Gillespie, SIR",
    "Euler-Maruyama, 1,000 steps",
)
OPENING = """# Performance

How many times faster jaxmc is than the fastest other package that was tried for the same job, on two CPU cores, with
error bars on and compilation apart. Nothing here ran on a GPU or a TPU.
"""
METHOD = """![The same ratios](figures/performance.png)

## Method

`scripts/bench/run` measures all of this and rewrites the page; `scripts/bench/run ising vmc` reruns some of it. Each
version of JAX has its own column: `PYTHON=python3.13 JAXMC_VENV=.venv-newest` chooses a newer one. An empty cell was
not measured. The device is the one that JAX finds: set `JAXMC_EXTRA=cuda`, `cuda12` or `tpu` to install that build.

jaxmc runs through its public API with statistics on. It and its peers take turns in one process, and each rate is the
median of several turns, after a first that is not counted. What that first turn takes beyond the others is the compile
time. Peers run on all cores where they can; each `scripts/bench/bench_NAME.py` says how. Rates and compile times are
those under the first version of JAX. On a shared machine they move by a third between runs, and ratios by less.
"""


class Versions(NamedTuple):
    """One job or figure, under each version of JAX. It is None under those that did not measure it."""

    records: list[Record | None]

    @property
    def first(self) -> Record:
        return next(record for record in self.records if record)

    @property
    def closest_peer(self) -> str:
        return min(self.first["peers"], key=lambda peer: peer["ratio"])["peer"]

    def against(self, name: str) -> list[Record | None]:
        return [record and next((p for p in record["peers"] if p["peer"] == name), None) for record in self.records]


def write_page(figures: Figures) -> str:
    machines = {result["machine"]: None for results in figures.values() for result in results.values()}
    failures = [name for results in figures.values() for name, result in results.items() if not result["finished"]]
    parts = [
        OPENING,
        table(["job", "jaxmc", "against", *_columns(figures)], _headline_rows(figures)),
        METHOD,
        "".join(f"- Measured on {machine}.\n" for machine in machines),
        *(f"**`bench_{name}.py` failed before its end.**\n" for name in failures),
    ]
    for topic in TOPICS:
        parts.append(f"## {topic}\n")
        if jobs := _collect(figures, topic, "job"):
            rows = (row for job in jobs for row in _job_rows(job))
            parts.append(table(["job", "jaxmc", "compile", "peer", "its rate", *_columns(figures), "target"], rows))
        if notes := _collect(figures, topic, "what"):
            parts.append(table(["figure", *_columns(figures), "limit"], map(_note_row, notes)))
    return "\n".join(parts)


def table(header: list[str], rows: Iterable[list[str]]) -> str:
    def line(cells: list[str]) -> str:
        filled = cells + [""] * (len(header) - len(cells))
        return "| " + " | ".join(cell.replace("|", "\\|") for cell in filled) + " |\n"

    return line(header) + "|---" * len(header) + "|\n" + "".join(map(line, rows))


def draw(figures: Figures, path: Path) -> None:
    import matplotlib.pyplot as plt

    jobs = [job for topic in TOPICS for job in _headlines(figures, topic)][::-1]
    ratios = [next(filter(None, job.against(job.closest_peer)))["ratio"] for job in jobs]
    figure, axes = plt.subplots(figsize=(11, 1 + 0.36 * len(jobs)), layout="constrained")
    for row, ratio in enumerate(ratios):
        axes.barh(row, ratio - 1, left=1, color="tab:red" if ratio < 1 else "tab:blue")
        axes.annotate(_times(ratio), (max(ratio, 1), row), (6, -3), textcoords="offset points", fontsize=9)
    axes.set_yticks(range(len(jobs)), [f"{job.first['job']}\nagainst {job.closest_peer}" for job in jobs], fontsize=8)
    axes.set(xscale="log", xlabel="times the peer's rate", ylim=(-1, len(jobs)))
    axes.set_xlim(right=2 * max(ratios, default=1))
    axes.axvline(1, color="k", lw=0.8)
    figure.savefig(path, dpi=90)


def _columns(figures: Figures) -> list[str]:
    return [f"JAX {version}" for version in figures]


def _collect(figures: Figures, topic: str, kind: str) -> list[Versions]:
    """The records that have the field `kind`, which is also their name."""
    found: dict[str, Versions] = {}
    for column, results in enumerate(figures.values()):
        own = [results[name] for prefix in TOPICS[topic] for name in sorted(results) if name.startswith(prefix)]
        for record in (record for result in own for record in result["records"] if kind in record):
            found.setdefault(record[kind], Versions([None] * len(figures))).records[column] = record
    return list(found.values())


def _headlines(figures: Figures, topic: str) -> list[Versions]:
    return [job for job in _collect(figures, topic, "job") if job.first["job"] in HEADLINES]


def _headline_rows(figures: Figures) -> Iterator[list[str]]:
    for topic in TOPICS:
        if jobs := _headlines(figures, topic):
            yield [f"**{topic}**"]
        for job in jobs:
            ratios = [_times(peer["ratio"]) if peer else "" for peer in job.against(job.closest_peer)]
            yield [job.first["job"], _rate(job.first), job.closest_peer, *ratios]


def _job_rows(job: Versions) -> Iterator[list[str]]:
    own = [job.first["job"], _rate(job.first), f"{job.first['compile_seconds']:.1f} s"]
    if not job.first["peers"]:
        yield own
    for peer in job.first["peers"]:
        target = "" if peer["target"] is None else f"{peer['target']:g}x"
        yield [*own, peer["peer"], _number(peer["rate"]), *map(_ratio_cell, job.against(peer["peer"])), target]
        own = ["", "", ""]


def _ratio_cell(peer: Record | None) -> str:
    if peer is None:
        return ""
    verdict = ", **missed**" if peer["ratio"] < (peer["target"] or 0) else ", **slower**" if peer["ratio"] < 1 else ""
    return _times(peer["ratio"]) + verdict


def _note_row(note: Versions) -> list[str]:
    limit = note.first["at_most"]

    def cell(record: Record | None) -> str:
        if record is None:
            return ""
        verdict = ", **missed**" if limit is not None and record["value"] > limit else ""
        return f"{record['value']:.4g} {record['unit']}".strip() + verdict

    return [note.first["what"], *map(cell, note.records), "" if limit is None else f"{limit:g}"]


def _rate(job: Record) -> str:
    return f"{_number(job['rate'])} {job['unit']}"


def _number(value: float) -> str:
    rounded = float(f"{value:.3g}")
    return f"{rounded:,.0f}" if 1000 <= rounded < 1e6 else f"{rounded:.3g}"


def _times(ratio: float) -> str:
    return f"{ratio:.0f}x" if ratio >= 10 else f"{ratio:.2g}x"
