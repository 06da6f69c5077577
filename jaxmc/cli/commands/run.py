"""``jaxmc run``: a batch experiment from a file."""

import contextlib
import sys
from pathlib import Path
from typing import Annotated

import typer

from jaxmc.cli import files, jobs, parsing
from jaxmc.cli.experiments.reading import read_toml
from jaxmc.cli.experiments.sharing import Shard


def register(app: typer.Typer) -> None:
    app.command("run")(run)


def run(
    experiment: Annotated[Path, typer.Argument(metavar="FILE", help="A TOML file of options and lists of them.")],
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Show the work and the memory; run no point.")] = False,
    shard: Annotated[str, jobs.option("--shard", "I/N", "Be worker I of N, counting from 0 or from 1.")] = "0/1",
    out: Annotated[Path | None, jobs.option("--out", "FILE", "The table; by default FILE with .csv.")] = None,
    plot: jobs.PlotOption = None,
    json: jobs.JsonOption = False,
    checkpoint_every: jobs.CheckpointEveryOption = "60",
    device: jobs.DeviceOption = None,
    coordinator: jobs.CoordinatorOption = None,
    processes: jobs.ProcessesOption = None,
    process_id: jobs.ProcessIdOption = None,
) -> None:
    """Run a grid of simulations from a file into one table. Run again, it does only what is missing.

    With model = "file.py:function" it runs that Python file, even in a dry run.
    """
    table = read_toml(experiment)
    part = Shard.parse(shard)
    parsing.number("--checkpoint-every", checkpoint_every)
    out = out or experiment.parent / Path(str(table.get("out", f"{experiment.stem}.csv"))).expanduser()
    files.check_output("out", out, files.RESULT_SUFFIXES)
    files.check_output("--plot", plot, files.FIGURE_SUFFIXES)
    from jaxmc.cli import runtime
    from jaxmc.cli.experiments.worker import Worker

    with runtime.running(device, coordinator, processes, process_id) as is_leader:
        # What a user's function prints would spoil the JSON.
        with runtime.timed() as timing, contextlib.redirect_stdout(sys.stderr if json else sys.stdout):
            worker = Worker(experiment, table, out, plot, part)
            report = worker.preview() if dry_run else worker.work(checkpoint_every)
        has_failed = any(row.get("failure") for row in report.rows)
        if is_leader:
            jobs.publish(report if json else worker.for_terminal(report), timing, as_json=json, out=None, plot=None)
    if has_failed:
        raise typer.Exit(1)
