"""``jaxmc ising``: a scan over temperatures and fields, beside the exact values where they are known."""

import functools
from typing import Annotated, Any

import typer

from jaxmc.cli import parsing
from jaxmc.cli.jobs import Common, job_command, option
from jaxmc.cli.report import Report
from jaxmc.cli.systems import GraphOption, read_system

_MEASURE_EVERY = 10
_PASSED_ON = ("measure_every", "start", "update", "disorder", "tempering", "correlations")
_BESIDE_EXACT = ("energy", "specific_heat", "magnetization")
_TABLE = ("energy", "specific_heat", "abs_magnetization", "abs_susceptibility", "binder")


def register(app: typer.Typer) -> None:
    app.command("ising")(job_command(ising, {"kind": "--lattice"}))


def ising(
    common: Common,
    shape: Annotated[str, option("--shape", "SIDES", "Such as 32x32, 8x8x8, or 20 for a ring.")] = "32x32",
    temperature: Annotated[str, option("--temperature", "LIST", "a,b,c or start:stop:count.")] = "1.5:3.5:21",
    coupling: Annotated[str, option("--coupling", "J", "Between nearest neighbours; of either sign.")] = "1",
    field: Annotated[str, option("--field", "LIST", "Each field is run at every temperature.")] = "0",
    chains: Annotated[str, option("--chains", "N", "Lattices, or disorder samples, at each point.")] = "256",
    sweeps: Annotated[str, option("--sweeps", "N", "Measured sweeps; for wolff, clusters.")] = "4000",
    warmup: Annotated[str, option("--warmup", "N|auto", "Unmeasured sweeps before them.")] = "2000",
    measure_every: Annotated[
        str | None, option("--measure-every", "N", "Sweeps between measurements: 10, or 1 for cluster updates.")
    ] = None,
    start: Annotated[
        str, option("--start", "hot|cold", "Random spins, or the ground state; if that is not known, starts apart.")
    ] = "cold",
    update: Annotated[
        str, option("--update", "NAME", "metropolis, heat-bath, random-site, swendsen-wang or wolff.")
    ] = "metropolis",
    lattice: Annotated[str, option("--lattice", "NAME", "hypercubic, triangular or honeycomb.")] = "hypercubic",
    boundary: Annotated[str, option("--boundary", "NAME", "periodic or open.")] = "periodic",
    second_coupling: Annotated[str, option("--second-coupling", "J2", "Between second neighbours.")] = "0",
    disorder: Annotated[str | None, option("--disorder", "NAME", "A spin glass: bimodal or gaussian.")] = None,
    tempering: Annotated[bool, typer.Option("--tempering", help="Swap lattices between temperatures.")] = False,
    correlations: Annotated[
        bool, typer.Option("--correlations", help="Measure the correlation function and length.")
    ] = False,
    graph: GraphOption = None,
) -> Report:
    """Simulate the Ising model over a range of temperatures."""
    every = measure_every or str(1 if update in ("wolff", "swendsen-wang") else _MEASURE_EVERY)
    system, described = read_system(graph, shape, lattice, boundary, second_coupling)
    config: dict[str, Any] = {
        **described,
        "temperature": parsing.numbers("--temperature", temperature),
        "coupling": parsing.number("--coupling", coupling),
        "field": parsing.numbers("--field", field),
        "chains": parsing.count("--chains", chains),
        "sweeps": parsing.count("--sweeps", sweeps),
        "warmup": parsing.warmup("--warmup", warmup),
        "measure_every": parsing.count("--measure-every", every),
        "start": start,
        "update": update,
        "disorder": disorder,
        "tempering": tempering,
        "correlations": correlations,
    }
    return _scan(common, system, config)


def _scan(common: Common, system: Any, config: dict[str, Any]) -> Report:
    import jax

    from jaxmc import ising as physics

    run = physics.simulate(
        common.key(),
        system,
        config["temperature"],
        config["coupling"],
        [[field] for field in config["field"]],
        n_chains=config["chains"],
        n_sweeps=config["sweeps"],
        n_warmup=config["warmup"],
        **{name: config[name] for name in _PASSED_ON},
        **common.options(),
    )

    def solve(field: float, temperatures: Any) -> dict[str, Any]:
        return {} if config["disorder"] else physics.exact.solve(system, temperatures, config["coupling"], field)

    estimates, swap_rates = jax.device_get((run.estimates, run.swap_rates))
    rows = []
    for i, field in enumerate(config["field"]):
        exact = solve(field, config["temperature"])
        for j, temperature in enumerate(config["temperature"]):
            row = {"temperature": temperature, "field": field, **{name: each[i, j] for name, each in estimates.items()}}
            if swap_rates is not None and j + 1 < len(config["temperature"]):
                row["swap_rate"] = swap_rates[i, j]
            if "correlation" in row:
                row["correlation"] = {str(r): row["correlation"][r] for r in range(system.shape[0] // 2 + 1)}
            rows.append(row | {"exact": {name: values[j] for name, values in exact.items()}})
    shortened = config["warmup"] == "auto" or run.n_sweeps != config["sweeps"]
    notes = [f"{run.n_warmup:,} sweeps of warm-up, then {run.n_sweeps:,} measured."] if shortened else []
    lattice = _lattice_to_show(config, run.state) if common.plot and "graph" not in config else None
    draw = functools.partial(_draw, config, estimates, lattice, solve)
    taken = {"taken": {"warmup": run.n_warmup, "sweeps": run.n_sweeps}}
    return Report(config, rows, _columns(config), notes, draw, taken)


def _columns(config: dict[str, Any]) -> list[str]:
    columns = ["temperature", "field"] if any(config["field"]) else ["temperature"]
    for name in _shown(config):
        columns += [name, f"exact.{name}"] if name in _BESIDE_EXACT else [name]
    return [*columns, "correlation_length", "swap_rate"]


def _shown(config: dict[str, Any]) -> list[str]:
    """The observables that suit the system. In zero field the sign of M means nothing."""
    if config["disorder"]:
        return ["energy", "specific_heat", "overlap_squared", "overlap_binder"]
    names = [name.removeprefix("abs_") if all(config["field"]) else name for name in _TABLE]
    return [*names, "staggered_magnetization"] if config["coupling"] < 0 else names


def _lattice_to_show(config: dict[str, Any], state: Any) -> Any:
    """The first at the middle temperature. It may lie on any host, so they all read it."""
    from jaxmc.engine.runtime.shards import as_source, whole_box

    place = (0, len(config["temperature"]) // 2, 0, *([0] if config["disorder"] else []))
    sides = state.shape[len(place) :]
    return as_source(state).read((*(range(i, i + 1) for i in place), *whole_box(sides))).reshape(sides)


def _draw(config: dict[str, Any], estimates: dict[str, Any], lattice: Any, solve: Any) -> Any:
    """Up to five observables, and a lattice if there is one."""
    from jaxmc import plot
    from jaxmc.plot.canvas import new_axes

    names = [name for name in _shown(config) if name in estimates][:5]
    panels = new_axes(2, 3).ravel()
    for i, field in enumerate(config["field"]):
        at_field = {name: estimates[name][i] for name in names}
        label = f"B = {field:g}" if len(config["field"]) > 1 else None
        exact = functools.partial(solve, field)
        plot.ising_scan(config["temperature"], at_field, names=names, exact=exact, label=label, axes=panels)
    if lattice is not None:
        middle = len(config["temperature"]) // 2
        plot.spins(lattice, axes=panels[-1]).set_title(f"T = {config['temperature'][middle]:g}")
    for unused in panels[len(names) : None if lattice is None else -1]:
        unused.remove()
    return panels[0].figure
