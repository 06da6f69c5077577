"""``jaxmc anneal``: the lowest state of a graph, its heaviest cut, or observables along a schedule."""

import functools
from pathlib import Path
from typing import Annotated, Any

import typer

from jaxmc._core.text import printable
from jaxmc.cli import files, parsing, scans
from jaxmc.cli.jobs import Common, job_command, option
from jaxmc.cli.report import Report
from jaxmc.cli.systems import describe_system, read_graph, read_system

_UNUSED = ("rtol", "atol", "block_size")
_RENAMED = {"kind": "--lattice", "n_points": "--points", "n_populations": "--populations"}
_MOST_PRINTED_SITES = 32
_MOST_SITES_IN_CELL = 10_000  # A spreadsheet's cell holds no more.
_ALONG = ("mean_energy", "magnetization", "abs_magnetization", "specific_heat", "log_z", "entropy", "families")


def register(app: typer.Typer) -> None:
    app.command("anneal")(job_command(anneal, _RENAMED, without=_UNUSED))


def anneal(
    common: Common,
    graph: Annotated[str | None, typer.Argument(metavar="FILE", help="Gset text or an edge list.")] = None,
    max_cut: Annotated[bool, typer.Option("--max-cut", help="Find the heaviest cut of the weights.")] = False,
    qubo: Annotated[bool, typer.Option("--qubo", help="The file holds a QUBO's entries, to minimise.")] = False,
    shape: Annotated[str | None, option("--shape", "SIDES", "A lattice in place of FILE, such as 32x32.")] = None,
    lattice: scans.LatticeOption = "hypercubic",
    boundary: scans.BoundaryOption = "periodic",
    temperature: Annotated[
        str | None,
        option("--temperature", "LIST", "Numbers and start:stop:count in turn; by default from the bonds.", "-T"),
    ] = None,
    coupling: Annotated[str, option("--coupling", "J", "Multiplies the weights; positive ones align spins.")] = "1",
    field: Annotated[str, option("--field", "LIST", "One, or one for each point, such as 1:-1:50,-1:1:50.")] = "0",
    chains: Annotated[str | None, option("--chains", "N", "In all: 256, or 1024 for each population.")] = None,
    sweeps: Annotated[str, option("--sweeps", "N", "Those of the whole schedule.")] = "2000",
    points: Annotated[str | None, option("--points", "N", "The length of the default schedule.")] = None,
    update: Annotated[str, option("--update", "NAME", "As for jaxmc ising.")] = "metropolis",
    resample: Annotated[bool, typer.Option("--resample", help="Population annealing: ln Z and the entropy.")] = False,
    populations: Annotated[str | None, option("--populations", "N", "With --resample; 16 by default.")] = None,
    along: Annotated[
        bool, typer.Option("--along", help="Give a row for each point, as --resample and a changing field do.")
    ] = False,
    solution: Annotated[Path | None, option("--solution", "FILE", "Save the best state: .csv, .json or .npz.")] = None,
) -> Report:
    """Anneal a graph or a lattice, to find its lowest energy or its heaviest cut."""
    from jaxmc import ising as physics
    from jaxmc.engine.runtime.hosts import is_leader

    update = parsing.name(update)
    options = common.options()
    if unused := [name for name in _UNUSED if name in options]:
        raise ValueError(f"{unused[0]} is {options[unused[0]]}, but annealing always runs its schedule; leave it out")
    if is_leader():
        _check_files(common, graph, solution)
    system, described = _read_system(graph, qubo, shape, lattice, boundary)
    temperatures = None if temperature is None else parsing.numbers("--temperature", temperature)
    fields = parsing.numbers("--field", field)
    strength = parsing.number("--coupling", coupling)
    n_points = None if points is None else parsing.count("--points", points)
    n_populations = None if populations is None else parsing.count("--populations", populations)
    run = physics.anneal(
        common.key(),
        system,
        temperatures,
        strength,
        fields,
        n_chains=None if chains is None else parsing.count("--chains", chains),
        n_sweeps=parsing.count("--sweeps", sweeps),
        n_points=n_points,
        max_cut=max_cut,
        resample=resample,
        n_populations=n_populations,
        update=update,
        **options,
    )
    by_label = run.solution
    if solution and is_leader():
        sites = [{"site": _plain_label(label), "value": value} for label, value in by_label.items()]
        files.write_results(solution, {"config": {}, "results": sites})

    config = described | {"max_cut": max_cut, "qubo": qubo, "temperature": temperature, "field": field}
    config |= {"coupling": strength, "chains": len(run.state), "sweeps": parsing.count("--sweeps", sweeps)}
    config |= {"points": n_points, "update": update, "resample": resample, "populations": n_populations}
    extra = {"taken": {"sweeps": run.n_sweeps}, "solution": {_plain_label(k): v for k, v in by_label.items()}}
    draw = functools.partial(_draw, run)
    title = f"Annealing of {describe_system(config)}"
    best = {"energy": run.best_energy} | ({"cut": run.cut} if max_cut else {}) | {"found": run.n_found}
    if along or resample or len(fields) > 1:
        columns = ["temperature", *(["field"] if any(fields) else []), *_ALONG]
        return Report(config, [row | best for row in _rows_along(run)], columns, [_summary(run)], draw, extra, title)
    in_a_cell = {"solution": list(by_label.values())} if len(by_label) <= _MOST_SITES_IN_CELL else {}
    return Report(
        config, [best | in_a_cell], [*best], [_summary(run), *_advice(run, by_label, solution)], draw, extra, title
    )


def _check_files(common: Common, graph: str | None, solution: Path | None) -> None:
    files.check_output("--solution", solution, files.RESULT_SUFFIXES)
    named = {"FILE": graph, "--out": common.out, "--checkpoint": common.checkpoint, "--solution": solution}
    seen: dict[Path, str] = {}
    for name, path in named.items():
        if path and (other := seen.setdefault(Path(path).resolve(), name)) != name:
            raise ValueError(f"{name} is {str(path)!r}, as is {other}; give it its own path")


def _read_system(graph: str | None, qubo: bool, shape: str | None, lattice: str, boundary: str) -> Any:
    if (graph is None) == (shape is None):
        raise ValueError("give either a FILE with a graph, or --shape for a lattice")
    if shape is None and (lattice, boundary) != ("hypercubic", "periodic"):
        raise ValueError("--lattice and --boundary describe a --shape, but FILE gives the bonds; leave them out")
    if graph is not None:
        return read_graph(graph, qubo=qubo)
    if qubo:
        raise ValueError("--qubo says how to read a FILE, but there is none; give one, or leave it out")
    return read_system(None, str(shape), lattice, boundary)


def _plain_label(label: Any) -> Any:
    """A lattice's indices become one word."""
    return ",".join(map(str, label)) if isinstance(label, tuple) else label


def _rows_along(run: Any) -> list[dict[str, Any]]:
    """`energy` is taken by the best total, so the mean per spin has another name."""
    series = {"mean_energy" if name == "energy" else name: each for name, each in run.estimates.items()}
    series = {"temperature": run.temperature, "field": run.field, **series}
    if run.n_families is not None:
        series["families"] = run.n_families.round(1)
    return [{name: each[point] for name, each in series.items()} for point in range(len(run.temperature))]


def _summary(run: Any) -> str:
    """It has the digits that the table leaves out."""
    from jaxmc.ising.annealing.result import describe_best

    return f"{describe_best(run).capitalize()}."


def _advice(run: Any, by_label: dict[Any, int], saved_to: Path | None) -> list[str]:
    notes = ["No other chain matched it, so more --sweeps may do better."] if run.n_found == 1 else []
    if len(by_label) <= _MOST_PRINTED_SITES:
        return [*notes, printable(" ".join(f"{_plain_label(label)}={value}" for label, value in by_label.items()))]
    return notes if saved_to else [*notes, "--solution FILE.csv saves the state itself."]


def _draw(run: Any) -> Any:
    from jaxmc import plot

    return plot.annealing(run)[0].figure
