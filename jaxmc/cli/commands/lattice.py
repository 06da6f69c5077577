"""``jaxmc lattice``: a scan of the Potts, clock, XY, Heisenberg or φ⁴ model over temperatures and fields."""

from typing import Annotated, Any

import typer

from jaxmc.cli import parsing, scans
from jaxmc.cli.jobs import Common, job_command, option
from jaxmc.cli.report import Report
from jaxmc.cli.systems import GraphOption, read_system

# The settings of each model, in the order of its arguments, with their defaults.
_SETTINGS: dict[str, dict[str, str]] = {
    "potts": {"states": "3"},
    "clock": {"states": "6"},
    "xy": {},
    "heisenberg": {},
    "phi4": {"mass_squared": "-1", "quartic": "1"},
}
_TITLES = {
    "potts": "Potts model of {states} states",
    "clock": "Clock model of {states} states",
    "xy": "XY model",
    "heisenberg": "Heisenberg model",
    "phi4": "Phi^4 field (mass squared {mass_squared:g}, quartic {quartic:g})",
}


def register(app: typer.Typer) -> None:
    app.command("lattice")(job_command(scans.with_beta(lattice), {"kind": "--lattice", "n_states": "--states"}))


def lattice(
    common: Common,
    system: Annotated[str, typer.Argument(metavar="MODEL", help=f"{', '.join(_SETTINGS)}.")] = "potts",
    states: Annotated[str | None, option("--states", "N", "Of potts (3) or clock (6).")] = None,
    mass_squared: Annotated[str | None, option("--mass-squared", "X", "Of phi4 (-1).")] = None,
    quartic: Annotated[str | None, option("--quartic", "X", "Of phi4 (1).")] = None,
    shape: scans.ShapeOption = "32x32",
    temperature: scans.TemperatureOption = "0.5:1.5:11",
    coupling: scans.CouplingOption = "1",
    field: scans.FieldOption = "0",
    chains: Annotated[str, option("--chains", "N", "Lattices at each point.")] = "64",
    sweeps: Annotated[str, option("--sweeps", "N", "Measured sweeps.")] = "4000",
    warmup: scans.WarmupOption = "2000",
    measure_every: Annotated[str, option("--measure-every", "N", "Sweeps between measurements.")] = "2",
    start: Annotated[
        str, option("--start", "hot|cold", "Random, or ordered; unless that is known to be safe, starts apart.")
    ] = "cold",
    update: Annotated[str, option("--update", "NAME", "metropolis, over-relaxation or wolff.")] = "metropolis",
    lattice: scans.LatticeOption = "hypercubic",
    boundary: scans.BoundaryOption = "periodic",
    second_coupling: scans.SecondCouplingOption = "0",
    tempering: scans.TemperingOption = False,
    correlations: scans.CorrelationsOption = False,
    graph: GraphOption = None,
) -> Report:
    """Simulate the Potts, clock, XY, Heisenberg or phi4 model over a range of temperatures."""
    system = parsing.name(system)
    settings = _read_settings(system, {"states": states, "mass_squared": mass_squared, "quartic": quartic})
    sites, described = read_system(graph, shape, lattice, boundary, second_coupling)
    described = {"system": system, **settings, **described}
    config: dict[str, Any] = {
        **described,
        **scans.read_scan(described, temperature, coupling, field, chains, sweeps, warmup),
        "measure_every": parsing.count("--measure-every", measure_every),
        "start": parsing.name(start),
        "update": parsing.name(update),
        "tempering": tempering,
        "correlations": correlations,
    }
    from jaxmc import lattice as physics

    model = getattr(physics, system)(*settings.values())

    def simulate(key: Any, *parameters: Any, **options: Any) -> Any:
        return physics.simulate(key, model, sites, *parameters, **options)

    def picture(values: Any, axes: Any) -> Any:
        from jaxmc import plot

        return plot.configuration(values, vectors=system in ("xy", "heisenberg"), axes=axes)

    return scans.Scan(_TITLES[system].format(**settings), config, simulate, picture).run(common)


def _read_settings(system: str, typed: dict[str, str | None]) -> dict[str, Any]:
    from jaxmc._core import checks

    defaults = _SETTINGS[checks.choice("the model", system, _SETTINGS)]
    settings = {}
    for name, text in typed.items():
        flag = f"--{name.replace('_', '-')}"
        if name in defaults:
            parse = parsing.count if name == "states" else parsing.number
            settings[name] = parse(flag, defaults[name] if text is None else text)
        elif text is not None:
            raise ValueError(f"{flag} is {text!r}, but {system} has no such setting; leave it out")
    return settings
