"""The options that the simulation commands share, and all that happens around such a command."""

import dataclasses
import functools
import inspect
from collections.abc import Callable, Collection, Mapping
from pathlib import Path
from typing import Annotated, Any, get_type_hints

import typer

from jaxmc._core.text import printable
from jaxmc.cli import files, parsing
from jaxmc.cli.report import FORMAT_VERSION, Report, to_plain
from jaxmc.cli.table import fit_text, format_table

RENAMED = {
    "n_chains": "--chains",
    "n_steps": "--steps",
    "n_sweeps": "--sweeps",
    "n_warmup": "--warmup",
}


def option(name: str, metavar: str, description: str, *aliases: str) -> Any:
    """An option that takes a value. Ours are read as text and parsed in `parsing`, for their error messages."""
    return typer.Option(name, *aliases, metavar=metavar, help=description)


JsonOption = Annotated[bool, typer.Option("--json", help="Print JSON alone, not a table.")]
PlotOption = Annotated[Path | None, option("--plot", "FILE", "Save a figure: .png, .pdf or .svg.")]
OutOption = Annotated[Path | None, option("--out", "FILE", "Save the results: .csv, .json or .npz.")]
DeviceOption = Annotated[str | None, option("--device", "KIND", "cpu, gpu or tpu; the best present by default.")]
CheckpointEveryOption = Annotated[str, option("--checkpoint-every", "SECONDS", "Time between saves.")]
CoordinatorOption = Annotated[str | None, option("--coordinator", "HOST:PORT", "Where process 0 listens.")]
ProcessesOption = Annotated[str | None, option("--processes", "N", "The number of processes.")]
ProcessIdOption = Annotated[str | None, option("--process-id", "N", "This one's number, from 0.")]


@dataclasses.dataclass(frozen=True)
class Common:
    """The shared options, as typed."""

    seed: Annotated[str, option("--seed", "N", "Any whole number of up to 64 bits.")] = "0"
    json: JsonOption = False
    plot: PlotOption = None
    out: OutOption = None
    rtol: Annotated[str | None, option("--rtol", "X", "Stop at this relative error of the energy.")] = None
    atol: Annotated[str | None, option("--atol", "X", "Stop at this absolute error of the energy.")] = None
    checkpoint: Annotated[Path | None, option("--checkpoint", "PATH", "Save here, and resume from here.")] = None
    checkpoint_every: CheckpointEveryOption = "60"
    block_size: Annotated[str | None, option("--block-size", "N", "Chains that advance together.")] = None
    device: DeviceOption = None
    coordinator: CoordinatorOption = None
    processes: ProcessesOption = None
    process_id: ProcessIdOption = None

    def key(self) -> Any:
        from jaxmc import rng

        return rng.key(parsing.integer("--seed", self.seed))

    def options(self) -> dict[str, Any]:
        """The keywords of `jaxmc.engine.ChainOptions`. Those not typed are left out."""
        parsers = {"rtol": parsing.number, "atol": parsing.number, "block_size": parsing.count}
        given = {
            name: parse(f"--{name.replace('_', '-')}", getattr(self, name))
            for name, parse in parsers.items()
            if getattr(self, name) is not None
        }
        every = parsing.number("--checkpoint-every", self.checkpoint_every)
        return {"progress": True, "checkpoint": self.checkpoint, "checkpoint_every": every, **given}


def job_command(
    function: Callable[..., Report], renamed: Mapping[str, str] | None = None, *, without: Collection[str] = ()
) -> Callable[..., None]:
    """Make a command of ``function(common, **own_options) -> Report``.

    Args:
        function: Its parameters after the first are Typer options.
        renamed: Options by the Python arguments they feed, where the two names differ, for error messages.
        without: The shared options that mean nothing to it.
    """
    hints = get_type_hints(Common, include_extras=True)
    own = list(inspect.signature(function).parameters.values())[1:]
    shared = [
        inspect.Parameter(
            field.name, inspect.Parameter.KEYWORD_ONLY, default=field.default, annotation=hints[field.name]
        )
        for field in dataclasses.fields(Common)
        if field.name not in without
    ]
    names = {each.name: f"--{each.name.replace('_', '-')}" for each in own + shared} | RENAMED | dict(renamed or {})

    def command(**given: Any) -> None:
        common = Common(**{each.name: given.pop(each.name) for each in shared})
        with parsing.naming_options(names):
            _run(functools.partial(function, common, **given), common)

    command.__doc__ = function.__doc__
    command.__signature__ = inspect.Signature(own + shared)  # type: ignore[attr-defined]
    command.__annotations__ = {each.name: each.annotation for each in own + shared}
    return command


def provenance() -> dict[str, Any]:
    """What made a result: part of every ``config``."""
    import jax

    from jaxmc.engine.runtime.checkpoint import versions

    devices = f"{jax.device_count()} {jax.devices()[0].device_kind}"
    return {"format_version": FORMAT_VERSION, "versions": versions(), "devices": devices}


def describe_run(common: Common) -> dict[str, Any]:
    """The shared options that change a result, and its provenance."""
    tolerances = {name: value for name, value in common.options().items() if name in ("rtol", "atol")}
    return {"seed": parsing.integer("--seed", common.seed), **tolerances, **provenance()}


def _run(job: Callable[[], Report], common: Common) -> None:
    from jaxmc.cli import runtime

    with runtime.running(common.device, common.coordinator, common.processes, common.process_id) as is_leader:
        if is_leader:
            files.check_output("--out", common.out, files.RESULT_SUFFIXES)
            files.check_output("--plot", common.plot, files.FIGURE_SUFFIXES)
            outputs = {path.resolve() for path in (common.out, common.plot) if path}
            if common.checkpoint and common.checkpoint.resolve() in outputs:
                raise ValueError(f"--checkpoint is {str(common.checkpoint)!r}, as is an output; give it its own path")
        with runtime.timed() as timing:
            report = job()
        if is_leader:
            report.config |= describe_run(common)
            publish(report, timing, as_json=common.json, out=common.out, plot=common.plot)


def publish(report: Report, timing: dict[str, float], *, as_json: bool, out: Path | None, plot: Path | None) -> None:
    """Print a report and save it. Each happens even if the other fails, so that a long run is not lost."""
    document = to_plain({"config": report.config, "results": report.rows, **report.extra, "timing": timing})
    try:
        if as_json:
            lines = [files.to_json(document)]
        else:
            caption = printable(f"{report.title}.") if report.title else ""
            lines = [format_table(document["results"], report.columns), *map(fit_text, [caption, *report.notes])]
        print(*filter(None, lines), sep="\n", flush=True)
    finally:
        if out:
            files.write_results(out, document)
    if plot and report.draw:
        from jaxmc.plot.canvas import literal

        figure = report.draw()
        if report.title:
            figure.suptitle(literal(printable(report.title)), wrap=True)
        files.write_figure(plot, figure)
