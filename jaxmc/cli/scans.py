"""A scan over temperatures and fields: the options, the rows and the figure that `ising` and `lattice` share."""

import dataclasses
import functools
import inspect
import itertools
from collections.abc import Callable
from typing import Annotated, Any

import typer

from jaxmc.cli import critical, parsing
from jaxmc.cli.jobs import Common, option
from jaxmc.cli.report import Report
from jaxmc.cli.systems import describe_system, lattice_name

ShapeOption = Annotated[str, option("--shape", "SIDES", "Such as 32x32, 8x8x8, or 20 for a ring.")]
TemperatureOption = Annotated[str, option("--temperature", "LIST", "a,b,c or start:stop:count; Tc is a number.", "-T")]
CouplingOption = Annotated[str, option("--coupling", "J", "Between nearest neighbours; of either sign.")]
FieldOption = Annotated[str, option("--field", "LIST", "Each field is run at every temperature.")]
WarmupOption = Annotated[str, option("--warmup", "N|auto", "Unmeasured sweeps before them.")]
LatticeOption = Annotated[str, option("--lattice", "NAME", "square, cubic, hypercubic, triangular or honeycomb.")]
BoundaryOption = Annotated[str, option("--boundary", "NAME", "periodic or open.")]
SecondCouplingOption = Annotated[str, option("--second-coupling", "J2", "Between second neighbours.")]
TemperingOption = Annotated[bool, typer.Option("--tempering", help="Swap lattices between temperatures.")]
CorrelationsOption = Annotated[
    bool, typer.Option("--correlations", help="Measure the correlation function and length.")
]
_BetaOption = Annotated[str | None, option("--beta", "LIST", "Inverse temperatures, in place of --temperature.")]

_PASSED_ON = ("measure_every", "start", "update", "disorder", "tempering", "correlations")
_BESIDE_EXACT = ("energy", "specific_heat", "magnetization")
_TABLE = ("energy", "specific_heat", "abs_magnetization", "abs_susceptibility", "binder")
_MOST_PANELS = 5


def with_beta(command: Callable[..., Report]) -> Callable[..., Report]:
    """The same command with a further option, ``--beta``."""
    signature = inspect.signature(command)

    @functools.wraps(command)
    def scan(common: Common, *, temperature: str, beta: str | None, **options: Any) -> Report:
        if beta is None:
            return command(common, temperature=temperature, **options)
        if temperature != signature.parameters["temperature"].default:
            raise ValueError(f"--beta is {beta!r}, and --temperature is {temperature!r}; give one of them")
        betas = parsing.numbers("--beta", beta)
        if min(betas) <= 0:
            raise ValueError(f"--beta is {beta!r}; use numbers above 0")
        report = command(common, temperature=",".join(str(1 / each) for each in betas), **options)
        rows = [{"beta": each, **row} for each, row in zip(itertools.cycle(betas), report.rows)]
        return dataclasses.replace(report, rows=rows, columns=["beta", *(report.columns or ())])

    parameters = list(signature.parameters.values())
    beta = inspect.Parameter("beta", inspect.Parameter.POSITIONAL_OR_KEYWORD, default=None, annotation=_BetaOption)
    parameters.insert(list(signature.parameters).index("temperature") + 1, beta)
    scan.__signature__ = signature.replace(parameters=parameters)  # type: ignore[attr-defined]
    return scan


def read_scan(
    system: dict[str, Any], temperature: str, coupling: str, field: str, chains: str, sweeps: str, warmup: str
) -> dict[str, Any]:
    """`system` holds the settings that decide what Tc is."""
    strength = parsing.number("--coupling", coupling)
    return {
        "temperature": parsing.numbers(
            "--temperature", critical.write_out(temperature, system | {"coupling": strength})
        ),
        "coupling": strength,
        "field": parsing.numbers("--field", field),
        "chains": parsing.count("--chains", chains),
        "sweeps": parsing.count("--sweeps", sweeps),
        "warmup": parsing.warmup("--warmup", warmup),
    }


@dataclasses.dataclass(frozen=True)
class Scan:
    """One model on one system.

    Attributes:
        model: Its name.
        config: The command's settings.
        simulate: Takes a key, then the temperature and what follows it in `ising.simulate`.
        picture: Draws one lattice on the given `axes`.
        solve: The exact values at a field and some temperatures, by name.
    """

    model: str
    config: dict[str, Any]
    simulate: Callable[..., Any]
    picture: Callable[..., Any]
    solve: Callable[[float, Any], dict[str, Any]] = lambda field, temperatures: {}

    def run(self, common: Common) -> Report:
        import jax

        config = self.config
        run = self.simulate(
            common.key(),
            config["temperature"],
            config["coupling"],
            [[field] for field in config["field"]],
            n_chains=config["chains"],
            n_sweeps=config["sweeps"],
            n_warmup=config["warmup"],
            **{name: config[name] for name in _PASSED_ON if name in config},
            **common.options(),
        )
        estimates, swap_rates = jax.device_get((run.estimates, run.swap_rates))
        rows = [row for i in range(len(config["field"])) for row in self._rows(i, estimates, swap_rates)]
        shortened = config["warmup"] == "auto" or run.n_sweeps != config["sweeps"]
        notes = [f"{run.n_warmup:,} sweeps of warm-up, then {run.n_sweeps:,} measured."] if shortened else []
        lattice = self._lattice_to_show(run.state) if common.plot and "graph" not in config else None
        taken = {"taken": {"warmup": run.n_warmup, "sweeps": run.n_sweeps}}
        draw = functools.partial(self._draw, estimates, lattice)
        coupling = "" if config["coupling"] == 1 else f", J = {config['coupling']:g}"
        title = f"{self.model} on {describe_system(config)}{coupling}"
        return Report(config, rows, self._columns(), notes, draw, taken, title)

    def _rows(self, i: int, estimates: dict[str, Any], swap_rates: Any) -> list[dict[str, Any]]:
        """Those at the i-th field."""
        field = self.config["field"][i]
        temperatures = self.config["temperature"]
        exact = self.solve(field, temperatures)
        rows = []
        for j, temperature in enumerate(temperatures):
            row = {"temperature": temperature, "field": field, **{name: each[i, j] for name, each in estimates.items()}}
            if swap_rates is not None and j + 1 < len(temperatures):
                row["swap_rate"] = swap_rates[i, j]
            if "correlation" in row:
                row["correlation"] = {str(r): row["correlation"][r] for r in range(len(row["correlation"].value))}
            rows.append(row | {"exact": {name: values[j] for name, values in exact.items()}})
        return rows

    def _columns(self) -> list[str]:
        columns = ["temperature", "field"] if any(self.config["field"]) else ["temperature"]
        for name in self._shown():
            columns += [name, f"exact.{name}"] if name in _BESIDE_EXACT else [name]
        return [*columns, "correlation_length", "swap_rate"]

    def _shown(self) -> list[str]:
        """The observables that suit the system, if it has them. In zero field the sign of M means nothing."""
        config = self.config
        if config.get("disorder"):
            return ["energy", "specific_heat", "overlap_squared", "overlap_binder"]
        *names, last = (name.removeprefix("abs_") if all(config["field"]) else name for name in _TABLE)
        staggered = ["staggered_magnetization"] if config["coupling"] < 0 else []
        return [*names, "helicity_modulus", last, *staggered]

    def _lattice_to_show(self, state: Any) -> Any:
        """The first at the middle temperature. It may lie on any host, so they all read it."""
        from jaxmc.engine.runtime.shards import as_source, whole_box

        place = (0, len(self.config["temperature"]) // 2, 0, *([0] if self.config.get("disorder") else []))
        sides = state.shape[len(place) :]
        return as_source(state).read((*(range(i, i + 1) for i in place), *whole_box(sides))).reshape(sides)

    def _draw(self, estimates: dict[str, Any], lattice: Any) -> Any:
        """A few observables, and a lattice if there is one."""
        from jaxmc import plot
        from jaxmc.plot.canvas import new_axes

        temperatures = self.config["temperature"]
        names = [name for name in self._shown() if name in estimates][:_MOST_PANELS]
        panels = new_axes(2, 3).ravel()
        for i, field in enumerate(self.config["field"]):
            at_field = {name: estimates[name][i] for name in names}
            label = f"B = {field:g}" if len(self.config["field"]) > 1 else None
            exact = functools.partial(self.solve, field)
            plot.ising_scan(temperatures, at_field, names=names, exact=exact, label=label, axes=panels)
        if not any(self.config["field"]):
            self._draw_limits(dict(zip(names, panels, strict=False)))
        if lattice is not None:
            self.picture(lattice, axes=panels[-1]).set_title(f"T = {temperatures[len(temperatures) // 2]:g}")
        for unused in panels[len(names) : None if lattice is None else -1]:
            unused.remove()
        return panels[0].figure

    def _draw_limits(self, panels: dict[str, Any]) -> None:
        """What is known of the infinite lattice in zero field."""
        import numpy as np

        from jaxmc.ising.exact import onsager

        config = self.config
        coldest = min(config["temperature"])
        hottest = max(config["temperature"])
        transition = critical.critical_temperature(config)
        if transition is None or coldest == hottest:
            return
        if "system" not in config and lattice_name(config) == "square" and config["coupling"] > 0:
            grid = np.union1d(np.linspace(coldest, hottest, 400), np.clip(transition, coldest, hottest))
            order = onsager(grid, config["coupling"])["abs_magnetization"]
            panels["abs_magnetization"].plot(grid, order, color="0.3", lw=1, ls="--", label="Onsager")
        for panel in panels.values():
            if coldest <= transition <= hottest:
                panel.axvline(transition, color="0.6", lw=1, ls=":", zorder=0, label=f"$T_c$ = {transition:.5g}")
            panel.legend(fontsize="small")
