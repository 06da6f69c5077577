"""``jaxmc vmc``: the variational energy of a ready-made system, and its best parameters."""

import dataclasses
import itertools
import math
from typing import Annotated, Any

import typer

from jaxmc.cli import parsing
from jaxmc.cli.jobs import Common, job_command, option
from jaxmc.cli.report import Report

_SYSTEMS = "linear-well, harmonic, hydrogen, helium, h2, fermions, lithium, beryllium or lih."
_TRIALS = (
    "For linear-well: exponential, gaussian or flexible. For helium: exponential, jastrow or slater-jastrow. "
    "For h2: jastrow or slater-jastrow."
)
SystemArgument = Annotated[str, typer.Argument(metavar="SYSTEM", help=_SYSTEMS)]
TrialOption = Annotated[str | None, option("--trial", "NAME", _TRIALS)]
KOption = Annotated[str | None, option("--k", "VALUES", "The k of x exp(-k x).")]
AOption = Annotated[str | None, option("--a", "VALUES", "The a of exp(-a x^2).")]
ZOption = Annotated[str | None, option("--z", "VALUES", "The z of the orbital exp(-z r).")]
BOption = Annotated[str | None, option("--b", "VALUES", "The b of a Jastrow factor or of the flexible trial.")]
RENAMED = {"name": "SYSTEM", "n_iterations": "--iterations", "n_final_steps": "--steps"}
OPTIMIZING_CHAINS = 4096

_WELL_KS = "0.5,1,1.5,2"
_OPTIMIZER_HELP = "reconfiguration (a natural gradient, which needs no learning rate), adam or sgd."
_OPTIMIZERS = ("reconfiguration", "adam", "sgd")


def register(app: typer.Typer) -> None:
    app.command("vmc")(job_command(vmc, RENAMED))


def vmc(
    common: Common,
    system: SystemArgument = "linear-well",
    trial: TrialOption = None,
    k: KOption = None,
    a: AOption = None,
    z: ZOption = None,
    b: BOption = None,
    chains: Annotated[str | None, option("--chains", "N", "Chains at each point; 2^20 for linear-well.")] = None,
    steps: Annotated[str, option("--steps", "N", "Measured steps of each chain.")] = "200",
    warmup: Annotated[str | None, option("--warmup", "N", "Unmeasured steps, or auto; 200 or more.")] = None,
    proposal: Annotated[str, option("--proposal", "NAME", "uniform, normal or langevin steps.")] = "uniform",
    measure_every: Annotated[str | None, option("--measure-every", "N", "Steps between local energies.")] = None,
    correlated: Annotated[bool, typer.Option("--correlated", help="Reweight the middle point's walkers.")] = False,
    optimize: Annotated[bool, typer.Option("--optimize", help="Find the best parameters from each point.")] = False,
    objective: Annotated[str, option("--objective", "NAME", "Minimise the energy or the variance.")] = "energy",
    optimizer: Annotated[str, option("--optimizer", "NAME", _OPTIMIZER_HELP)] = "reconfiguration",
    learning_rate: Annotated[str | None, option("--learning-rate", "X", "The optimiser's step.")] = None,
    iterations: Annotated[str, option("--iterations", "N", "The most iterations of the optimiser.")] = "500",
) -> Report:
    """Variational Monte Carlo: the energy of a trial function, and the parameters that minimise it.

    Parameters take lists, a,b,c or start:stop:count, and every combination is a point.
    """
    if optimize and correlated:
        raise ValueError("--correlated is given with --optimize; use one of them")
    system = parsing.name(system)
    typed = {"k": k, "a": a, "z": z, "b": b}
    chosen = choose_system(system, trial, typed)
    if correlated and has_arrays(chosen):
        raise ValueError(f"--correlated is given, but the {chosen.trial} trial function has no parameter to scan")
    if "k" in chosen.params and k is None and not optimize:
        typed["k"] = "0.7:1.3:13" if correlated else _WELL_KS
    points = read_points(chosen, typed)
    usual_warmup = 200 if math.prod(chosen.shape) == 1 else 600
    usual_chains = 2**20 if system == "linear-well" and chosen.trial == "exponential" and not correlated else 2**15
    if optimize and has_arrays(chosen):
        usual_chains = OPTIMIZING_CHAINS
    n_chains = usual_chains if chains is None else parsing.count("--chains", chains)
    settings: dict[str, Any] = {
        "n_steps": parsing.count("--steps", steps),
        "n_warmup": usual_warmup if warmup is None else parsing.warmup("--warmup", warmup),
        "proposal": parsing.name(proposal),
    }
    if measure_every is not None:
        settings["measure_every"] = parsing.count("--measure-every", measure_every)
    config = {"system": system, "trial": chosen.trial, "chains": n_chains, "optimize": optimize}
    config |= {"correlated": correlated, **{name.removeprefix("n_"): value for name, value in settings.items()}}
    job = _Job(chosen, points, *split_key(common, chosen, n_chains), settings | common.options())
    if not optimize:
        return _measure(job, config, correlated)
    objective = parsing.name(objective)
    optimizer = parsing.name(optimizer)
    rate = None if learning_rate is None else parsing.number("--learning-rate", learning_rate)
    n_iterations = parsing.count("--iterations", iterations)
    config |= {"objective": objective, "optimizer": optimizer, "learning_rate": rate, "iterations": n_iterations}
    search = {"optimizer": _make_optimizer(optimizer, rate), "objective": objective, "n_iterations": n_iterations}
    return _optimize(job, config, search)


def choose_system(name: str, trial: str | None, typed: dict[str, str | None], preferred: str | None = None) -> Any:
    """The system with the named trial function, or else with the first that has all the typed parameters."""
    from jaxmc.vmc import system
    from jaxmc.vmc.systems import trial_names

    wanted = {parameter for parameter, text in typed.items() if text is not None}
    names = sorted(trial_names(name), key=lambda each: each != preferred) if trial is None else [parsing.name(trial)]
    candidates = (system(name, each) for each in names)
    chosen = next((each for each in candidates if wanted <= set(each.params)), None) or system(name, names[0])
    for parameter in sorted(wanted - set(chosen.params)):
        known = "--optimize" if has_arrays(chosen) else " and ".join(f"--{each}" for each in chosen.params)
        raise ValueError(
            f"--{parameter} is {typed[parameter]!r}, but the {chosen.trial} trial function of {name} has no such "
            f"parameter; use {known}"
        )
    return chosen


def describe_job(method: str, config: dict[str, Any]) -> str:
    return f"{method} of {config['system']}, with the {config['trial']} trial function"


def has_arrays(system: Any) -> bool:
    """Whether its parameters are arrays, which have no options and no columns in the table."""
    return any(getattr(value, "ndim", 0) for value in system.params.values())


def describe_params(system: Any, params: dict[str, Any]) -> dict[str, Any]:
    """As fields of a row, in the system's order."""
    in_order = {name: params[name] for name in system.params}
    return {"params": in_order} if has_arrays(system) else in_order


def read_points(system: Any, typed: dict[str, str | None]) -> list[dict[str, Any]]:
    """Every combination of the typed values, with the system's own for parameters that were not typed."""
    if has_arrays(system):
        return [system.params]
    lists = {
        name: [usual] if (text := typed[name]) is None else parsing.numbers(f"--{name}", text)
        for name, usual in system.params.items()
    }
    system.log_psi.check(lists)
    return [dict(zip(lists, values, strict=True)) for values in itertools.product(*lists.values())]


def split_key(common: Common, system: Any, n_chains: int) -> tuple[Any, Any]:
    """The key of the run, and starting positions from another."""
    import jax

    from jaxmc.vmc.systems import scatter_walkers

    run_key, start_key = jax.random.split(common.key())
    return run_key, scatter_walkers(system, start_key, n_chains, spread=True)


@dataclasses.dataclass(frozen=True)
class _Job:
    system: Any
    points: list[dict[str, Any]]
    key: Any
    positions: Any
    options: dict[str, Any]

    def row(self, params: dict[str, Any], run: Any) -> dict[str, Any]:
        slopes = {name: run.gradient[name] for name in params}
        gradient = next(iter(slopes.values())) if len(slopes) == 1 else slopes
        found = {"energy": run.energy, "gradient": gradient, "variance": run.variance, "acceptance": run.acceptance}
        return {**describe_params(self.system, params), **found, **self.exact(params)}

    def exact(self, params: dict[str, Any]) -> dict[str, Any]:
        closed_form = self.system.exact_energy
        if closed_form is None:
            return {}
        numbers = {name: float(value) for name, value in params.items()}
        return {"exact": {"energy": closed_form(numbers)}}

    def report(self, config: dict[str, Any], rows: list[dict[str, Any]], draw: Any) -> Report:
        names = [] if has_arrays(self.system) else list(self.system.params)
        gradients = ["gradient"] if len(names) == 1 else [f"gradient.{name}" for name in names]
        columns = [*names, "energy", "exact.energy", *gradients, "variance", "acceptance", "iterations"]
        notes = [f"The ground state is at {self.system.ground_state:.7g}."]
        return Report(config, rows, columns, notes, draw, title=describe_job("VMC", config))


def _measure(job: _Job, config: dict[str, Any], correlated: bool) -> Report:
    import jax
    import numpy as np

    from jaxmc import vmc
    from jaxmc._core.tree import take

    system = job.system
    sets = {name: np.array([point[name] for point in job.points]) for name in job.system.params}
    problem = job.key, system.hamiltonian, system.log_psi
    if correlated:
        middle = {name: float(np.median(values)) for name, values in sets.items()}
        energy = vmc.reweight(*problem, middle, job.positions, sets, **job.options)
        rows = [{**point, "energy": energy[i], **job.exact(point)} for i, point in enumerate(job.points)]
    elif has_arrays(system):
        # With its parameters closed over, it has no gradient: that would take longer than the energy.
        fixed = job.key, system.hamiltonian, lambda _, x: system.log_psi(system.params, x)
        run = vmc.run(*fixed, None, job.positions, **job.options)
        energy = run.energy
        rows = [{"params": system.params, "energy": energy, "variance": run.variance, "acceptance": run.acceptance}]
    else:
        runs = vmc.scan(*problem, sets, job.positions, **job.options)
        runs = jax.device_get(dataclasses.replace(runs, positions=None))  # type: ignore[arg-type]
        energy = runs.energy
        rows = [job.row(point, take(runs, i)) for i, point in enumerate(job.points)]

    def draw() -> Any:
        from jaxmc import plot

        return plot.variational_energy(sets, energy, system).figure

    return job.report(config, rows, draw)


def _optimize(job: _Job, config: dict[str, Any], search: dict[str, Any]) -> Report:
    from jaxmc import vmc

    system = job.system
    options = dict(job.options)
    options["n_final_steps"] = options.pop("n_steps")
    path = options["checkpoint"]
    rows = []
    traces = []
    for point in job.points:
        if path and len(job.points) > 1:
            suffix = ".".join(f"{name}={value}" for name, value in point.items())
            options["checkpoint"] = f"{path}.{suffix}"
        best = vmc.optimize(job.key, system.hamiltonian, system.log_psi, point, job.positions, **search, **options)
        start = {} if has_arrays(system) else {"start": point}
        rows.append(
            {**job.row({name: best.params[name] for name in point}, best), "iterations": best.n_iterations, **start}
        )
        traces.append(best.trace)

    def draw() -> Any:
        from jaxmc import plot

        if len(traces) == 1:
            return plot.optimization(traces[0], system).figure
        axes: Any = None
        for point, trace in zip(job.points, traces, strict=True):
            is_first = axes is None
            axes = plot.optimization(trace, system if is_first else None, axes=axes)
            curve = axes.lines[0 if is_first else -1]
            curve.set_label("from " + ", ".join(f"{name} = {value:g}" for name, value in point.items()))
        axes.legend(fontsize="small")
        return axes.figure

    return job.report(config, rows, draw)


def _make_optimizer(name: str, rate: float | None) -> Any:
    import optax

    from jaxmc import vmc
    from jaxmc._core import checks

    if checks.choice("--optimizer", name, _OPTIMIZERS) == "reconfiguration":
        return None if rate is None else vmc.stochastic_reconfiguration(rate)
    rate = {"adam": 0.01, "sgd": 0.05}[name] if rate is None else rate
    checks.positive("--learning-rate", rate)
    return getattr(optax, name)(rate)
