"""``jaxmc ising``: a scan over temperatures and fields, beside the exact values where they are known."""

from typing import Annotated, Any

import typer

from jaxmc.cli import parsing, scans
from jaxmc.cli.jobs import Common, job_command, option
from jaxmc.cli.report import Report
from jaxmc.cli.systems import GraphOption, read_system

_MEASURE_EVERY = 10


def register(app: typer.Typer) -> None:
    app.command("ising")(job_command(scans.with_beta(ising), {"kind": "--lattice"}))


def ising(
    common: Common,
    shape: scans.ShapeOption = "32x32",
    temperature: scans.TemperatureOption = "1.5:3.5:21",
    coupling: scans.CouplingOption = "1",
    field: scans.FieldOption = "0",
    chains: Annotated[str, option("--chains", "N", "Lattices, or disorder samples, at each point.")] = "256",
    sweeps: Annotated[str, option("--sweeps", "N", "Measured sweeps; for wolff, clusters.")] = "4000",
    warmup: scans.WarmupOption = "2000",
    measure_every: Annotated[
        str | None, option("--measure-every", "N", "Sweeps between measurements: 10, or 1 for cluster updates.")
    ] = None,
    start: Annotated[
        str, option("--start", "hot|cold", "Random spins, or the ground state; if that is not known, starts apart.")
    ] = "cold",
    update: Annotated[
        str, option("--update", "NAME", "metropolis, heat-bath, random-site, swendsen-wang or wolff.")
    ] = "metropolis",
    lattice: scans.LatticeOption = "hypercubic",
    boundary: scans.BoundaryOption = "periodic",
    second_coupling: scans.SecondCouplingOption = "0",
    disorder: Annotated[str | None, option("--disorder", "NAME", "A spin glass: bimodal or gaussian.")] = None,
    tempering: scans.TemperingOption = False,
    correlations: scans.CorrelationsOption = False,
    graph: GraphOption = None,
) -> Report:
    """Simulate the Ising model over a range of temperatures."""
    update = parsing.name(update)
    disorder = parsing.name(disorder)
    every = measure_every or str(1 if update in ("wolff", "swendsen-wang") else _MEASURE_EVERY)
    system, described = read_system(graph, shape, lattice, boundary, second_coupling)
    config: dict[str, Any] = {
        **described,
        **scans.read_scan(described | {"disorder": disorder}, temperature, coupling, field, chains, sweeps, warmup),
        "measure_every": parsing.count("--measure-every", every),
        "start": parsing.name(start),
        "update": update,
        "disorder": disorder,
        "tempering": tempering,
        "correlations": correlations,
    }
    from jaxmc import ising as physics

    def simulate(key: Any, *parameters: Any, **options: Any) -> Any:
        return physics.simulate(key, system, *parameters, **options)

    def picture(spins: Any, axes: Any) -> Any:
        from jaxmc import plot

        return plot.spins(spins, axes=axes)

    def solve(field: float, temperatures: Any) -> dict[str, Any]:
        return {} if disorder else physics.exact.solve(system, temperatures, config["coupling"], field)

    model = f"{disorder.capitalize()} Ising glass" if disorder else "Ising model"
    return scans.Scan(model, config, simulate, picture, solve).run(common)
