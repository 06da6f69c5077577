"""``jaxmc dmc``: the ground state of a ready-made system by diffusion Monte Carlo."""

import warnings
from typing import Annotated, Any

import typer

from jaxmc.cli import parsing
from jaxmc.cli.commands import vmc
from jaxmc.cli.jobs import Common, job_command, option
from jaxmc.cli.report import Report

# The trial functions whose local energy has no pole, and so the smallest error from the time step.
_GUIDES = {"linear-well": "gaussian", "helium": "jastrow"}
_GUIDE_ITERATIONS = 60
_TIME_STEPS = "Steps of imaginary time; 0.005,0.01,0.02, or less from lithium on."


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
    time_step: Annotated[str | None, option("--time-step", "VALUES", _TIME_STEPS)] = None,
    populations: Annotated[str, option("--populations", "N", "Independent populations at each time step.")] = "32",
    walkers: Annotated[str, option("--walkers", "N", "Walkers in each population.")] = "256",
    steps: Annotated[str, option("--steps", "N", "Measured steps at each time step.")] = "8000",
    warmup: Annotated[str, option("--warmup", "N", "Unmeasured steps.")] = "2000",
    optimize: Annotated[bool, typer.Option("--optimize", help="Optimise the trial function first.")] = False,
) -> Report:
    """Diffusion Monte Carlo: the exact ground state, extrapolated to a time step of zero."""
    from jaxmc import vmc as package
    from jaxmc.vmc.dmc.defaults import fit_plan

    if parsing.name(warmup) == "auto":
        raise ValueError("--warmup is 'auto', which dmc does not offer; give a number of steps, such as 2000")
    system = parsing.name(system)
    typed = {"k": k, "a": a, "z": z, "b": b}
    chosen = vmc.choose_system(system, trial, typed, _GUIDES.get(system))
    params = vmc.read_points(chosen, typed)[0]
    for name, text in typed.items():
        if text is not None and len(parsing.numbers(f"--{name}", text)) > 1:
            raise ValueError(f"--{name} is {text!r}; give one value, as the ground state does not depend on it")
    usual_steps = fit_plan(chosen.hamiltonian).time_steps
    time_steps = usual_steps if time_step is None else parsing.numbers("--time-step", time_step)
    counts = {
        "n_populations": parsing.count("--populations", populations),
        "n_steps": parsing.count("--steps", steps),
        "n_warmup": parsing.integer("--warmup", warmup, minimum=0),
    }
    n_walkers = parsing.integer("--walkers", walkers, minimum=16)
    key, positions = vmc.split_key(common, chosen, counts["n_populations"] * n_walkers)
    guide = _optimize_guide(common, chosen, params) if optimize else None
    params = params if guide is None else guide.params
    options: dict[str, Any] = {"time_steps": time_steps, **counts, **common.options()}
    result = package.dmc(key, chosen.hamiltonian, chosen.log_psi, params, positions, **options)
    rows: list[dict[str, Any]] = [
        {"time_step": step, "energy": result.energies[i], "acceptance": result.acceptance[i]}
        for i, step in enumerate(time_steps)
    ]
    if len(rows) > 1:
        rows.append({"time_step": 0.0, "energy": result.energy, "exact": {"energy": chosen.ground_state}})
    config = {"system": system, "trial": chosen.trial, **vmc.describe_params(chosen, params), "walkers": n_walkers}
    config |= {name.removeprefix("n_"): value for name, value in counts.items()}
    config["optimize"] = optimize
    notes = []
    if guide is not None:
        config["guide_energy"] = guide.energy
        notes.append(f"The optimised trial function has a variational energy of {guide.energy}.")

    def draw() -> Any:
        from jaxmc import plot

        return plot.time_step_extrapolation(result, chosen).figure

    columns = ["time_step", "energy", "exact.energy", "acceptance"]
    return Report(config, rows, columns, notes, draw, title=vmc.describe_job("DMC", config))


def _optimize_guide(common: Common, system: Any, params: dict[str, Any]) -> Any:
    """With walkers, random numbers and a checkpoint of its own. A tolerance is meant for the diffusion."""
    import jax

    from jaxmc import vmc as package
    from jaxmc.stats import DoubtfulResultWarning
    from jaxmc.vmc.systems import scatter_walkers

    _, _, run_key, start_key = jax.random.split(common.key(), 4)  # The diffusion has the first two.
    positions = scatter_walkers(system, start_key, vmc.OPTIMIZING_CHAINS, spread=True)
    options: dict[str, Any] = common.options() | {"rtol": None, "atol": None}
    options["checkpoint"] = common.checkpoint and f"{common.checkpoint}.guide"
    # A guide need not be the best one, and the flags on its energy are shown with it.
    with warnings.catch_warnings(action="ignore", category=DoubtfulResultWarning):
        return package.optimize(
            run_key, system.hamiltonian, system.log_psi, params, positions, n_iterations=_GUIDE_ITERATIONS, **options
        )
