"""``jaxmc dmc``: the ground state of a ready-made system by diffusion Monte Carlo."""

from typing import Annotated, Any

import typer

from jaxmc.cli import parsing
from jaxmc.cli.commands import vmc
from jaxmc.cli.jobs import Common, job_command, option
from jaxmc.cli.report import Report

# The trial functions whose local energy has no pole, and so the smallest error from the time step.
_GUIDES = {"linear-well": "gaussian", "helium": "jastrow"}


def register(app: typer.Typer) -> None:
    renamed = {"time_steps": "--time-step", "positions": "--walkers", "n_chains": "--walkers"}
    app.command("dmc")(job_command(dmc, {**vmc.RENAMED, **renamed}))


def dmc(
    common: Common,
    system: vmc.SystemArgument = "linear-well",
    trial: vmc.TrialOption = None,
    k: vmc.KOption = None,
    a: vmc.AOption = None,
    z: vmc.ZOption = None,
    b: vmc.BOption = None,
    time_step: Annotated[str, option("--time-step", "VALUES", "Steps of imaginary time.")] = "0.005,0.01,0.02",
    populations: Annotated[str, option("--populations", "N", "Independent populations at each time step.")] = "32",
    walkers: Annotated[str, option("--walkers", "N", "Walkers in each population.")] = "256",
    steps: Annotated[str, option("--steps", "N", "Measured steps at each time step.")] = "8000",
    warmup: Annotated[str, option("--warmup", "N", "Unmeasured steps.")] = "2000",
) -> Report:
    """Diffusion Monte Carlo: the exact ground state, extrapolated to a time step of zero."""
    from jaxmc import vmc as package

    typed = {"k": k, "a": a, "z": z, "b": b}
    chosen = vmc.choose_system(system, trial, typed, _GUIDES.get(system))
    params = vmc.read_points(chosen, typed)[0]
    for name, text in typed.items():
        if text is not None and len(parsing.numbers(f"--{name}", text)) > 1:
            raise ValueError(f"--{name} is {text!r}; give one value, as the ground state does not depend on it")
    time_steps = parsing.numbers("--time-step", time_step)
    counts = {
        "n_populations": parsing.count("--populations", populations),
        "n_steps": parsing.count("--steps", steps),
        "n_warmup": parsing.integer("--warmup", warmup, minimum=0),
    }
    n_walkers = parsing.integer("--walkers", walkers, minimum=16)
    key, positions = vmc.split_key(common, chosen, counts["n_populations"] * n_walkers)
    options: dict[str, Any] = {"time_steps": time_steps, **counts, **common.options()}
    result = package.dmc(key, chosen.hamiltonian, chosen.log_psi, params, positions, **options)
    rows: list[dict[str, Any]] = [
        {"time_step": step, "energy": result.energies[i], "acceptance": result.acceptance[i]}
        for i, step in enumerate(time_steps)
    ]
    if len(rows) > 1:
        rows.append({"time_step": 0.0, "energy": result.energy, "exact": {"energy": chosen.ground_state}})
    config = {"system": system, "trial": chosen.trial, **params, "walkers": n_walkers}
    config |= {name.removeprefix("n_"): value for name, value in counts.items()}

    def draw() -> Any:
        from jaxmc import plot

        return plot.time_step_extrapolation(result, chosen).figure

    return Report(config, rows, ["time_step", "energy", "exact.energy", "acceptance"], draw=draw)
