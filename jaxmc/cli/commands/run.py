"""``jaxmc run``: a batch experiment from a file."""

import contextlib
import sys
from pathlib import Path
from typing import Annotated, Any

import typer

from jaxmc.cli import files, jobs, parsing
from jaxmc.cli.experiments import grid
from jaxmc.cli.experiments.reading import read_toml
from jaxmc.cli.experiments.store import Store
from jaxmc.cli.report import Report, flatten, to_plain


def register(app: typer.Typer) -> None:
    app.command("run")(run)


def run(
    experiment: Annotated[Path, typer.Argument(metavar="FILE", help="A TOML file of options and lists of them.")],
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Show the work and the memory, and run nothing.")] = False,
    out: Annotated[Path | None, jobs.option("--out", "FILE", "The table; by default FILE with .csv.")] = None,
    json: jobs.JsonOption = False,
    checkpoint_every: jobs.CheckpointEveryOption = "60",
    device: jobs.DeviceOption = None,
    coordinator: jobs.CoordinatorOption = None,
    processes: jobs.ProcessesOption = None,
    process_id: jobs.ProcessIdOption = None,
) -> None:
    """Run a grid of simulations from a file into one table. Run again, it does only what is missing."""
    table = read_toml(experiment)
    points = grid.expand(table)
    parsing.number("--checkpoint-every", checkpoint_every)
    out = out or experiment.parent / Path(str(table.get("out", f"{experiment.stem}.csv"))).expanduser()
    files.check_output("out", out, files.RESULT_SUFFIXES)
    from jaxmc.cli import runtime

    with runtime.running(device, coordinator, processes, process_id) as is_leader:
        config = {"experiment": experiment.name, **jobs.provenance()}
        with runtime.timed() as timing:
            if dry_run:
                report = _plan(points, experiment.parent, out, config)
            else:
                report = _fill(points, experiment.parent, out, config, checkpoint_every, is_leader)
        if is_leader:
            jobs.publish(report, timing, as_json=json, out=None, plot=None)
    if any(row.get("failure") for row in report.rows):
        raise typer.Exit(1)


def _plan(points: list[grid.Point], folder: Path, out: Path, config: dict[str, Any]) -> Report:
    from jaxmc._core.memory import available_bytes
    from jaxmc.cli.experiments import execution

    store = Store(out)
    missing = [point for point in points if not store.rows(point)]
    rows = [execution.size_up(batch, folder) for batch in grid.gather(missing)]
    note = (
        f"{len(missing)} of {len(points)} points to run into {out}, in {len(rows)} batches. The largest needs about "
        f"{max((row.get('memory_gb', 0) for row in rows), default=0):g} GB beyond JAX itself, "
        f"of {available_bytes() / 1e9:.0f} GB."
    )
    return Report(config, rows, notes=[note])


def _fill(
    points: list[grid.Point], folder: Path, out: Path, config: dict[str, Any], every: str, is_leader: bool
) -> Report:
    from jaxmc.cli.experiments import execution
    from jaxmc.engine.runtime.watch import lock

    def rows(failures: dict[str, str]) -> list[dict[str, Any]]:
        failed = {name: [execution.failed_row(named[name], reason)] for name, reason in failures.items()}
        return [row for name, point in named.items() for row in store.rows(point) or failed.get(name, [])]

    def save(failures: dict[str, str]) -> None:
        store.save()
        files.write_results(out, to_plain({"config": config, "results": rows(failures)}))

    def on_progress() -> None:
        save({})
        if sys.stderr.isatty():
            print(f"{sum(bool(store.rows(point)) for point in points)} of {len(points)} points", file=sys.stderr)

    named = {grid.identify(point): point for point in points}
    store = Store(out)
    store.folder.mkdir(exist_ok=True)
    with lock(store.path, "experiment") if is_leader else contextlib.nullcontext():
        store = Store(out)  # Another job may have finished between the first reading and the lock.
        missing = [point for point in points if not store.rows(point)]
        failures = execution.run_batches(grid.gather(missing), folder, store, every, on_progress)
        if is_leader:
            save(failures)
    results = rows(failures)
    n_done = len(points) - len(missing)
    n_run = len(missing) - len(failures)
    note = f"{out}: {n_run} run, {n_done} already done, {len(failures)} failed."
    return Report(config, results, [*_varying(points, results), "energy", "cut", "failure"], [note])


def _varying(points: list[grid.Point], rows: list[dict[str, Any]]) -> list[str]:
    """The settings that tell the rows apart."""
    keys = dict.fromkeys(key for point in points for key in point)
    return [key for key in keys if len({str(flatten(row).get(key)) for row in rows}) > 1]
