"""One ``jaxmc run``: it plans its part of an experiment, runs it, and says what came of it."""

import contextlib
import dataclasses
import sys
import time
from pathlib import Path
from typing import Any

from jaxmc._core.text import printable
from jaxmc.cli import jobs
from jaxmc.cli.experiments import columns, sharing
from jaxmc.cli.experiments.execution import run_batches
from jaxmc.cli.experiments.grid import expand
from jaxmc.cli.experiments.plan import Plan, make_plan, size_up
from jaxmc.cli.experiments.store import Store
from jaxmc.cli.experiments.table import Table
from jaxmc.cli.report import Report
from jaxmc.engine.runtime.hosts import is_leader
from jaxmc.engine.runtime.watch import Stopped

_MOST_PRINTED_ROWS = 1000
_SECONDS_BETWEEN_COUNTS = 1.0


class Worker:
    def __init__(
        self, experiment: Path, settings: dict[str, Any], out: Path, plot: Path | None, shard: sharing.Shard
    ) -> None:
        self._out = printable(str(out))
        self._shard = shard
        # Paths are made absolute first, since a user's file may change the working folder.
        self._plot = plot and plot.absolute()
        self._store = Store(out)
        path = out.absolute()
        self._grid = expand(settings, experiment.absolute().parent)
        self._config = {"experiment": experiment.name, **jobs.provenance()}
        self._table = Table(self._grid, self._store, path, self._config, shard.count)

    def preview(self) -> Report:
        """A dry run, which writes nothing."""
        self._store.refresh()
        plan = make_plan(self._grid, self._store, self._shard)
        rows, notes = size_up(plan, self._grid)
        summary = (
            f"{plan.n_missing} of {len(plan.names)} points to run into {self._out}, in {len(plan.batches)} batches."
        )
        return Report(self._config, rows, notes=[*map(printable, plan.notes), summary, *notes])

    def work(self, checkpoint_every: str) -> Report:
        store = self._store
        store.folder.mkdir(exist_ok=True)
        with sharing.claim(store.folder, self._shard) if is_leader() else contextlib.nullcontext():
            store.refresh()
            plan = make_plan(self._grid, store, self._shard)
            sharing.require_one_shard(self._shard)
            if is_leader():
                self._prepare(plan)
            try:
                with contextlib.closing(store):
                    self._run(plan, checkpoint_every)
            except (KeyboardInterrupt, Stopped):
                if is_leader():
                    self._table.write(wait=False)
                raise
            if is_leader():
                self._table.write()
        notes = self._summarise(plan)
        if self._plot and is_leader():
            notes += self._table.draw(self._plot)
        found = self._table.find(plan.names)
        rows = [row for _, its_rows in found for row in its_rows]
        title = f"Experiment on {', '.join(self._grid.models)}"
        return Report(self._config, rows, columns.for_terminal(found, self._grid.points.values()), notes, title=title)

    @staticmethod
    def for_terminal(report: Report) -> Report:
        """Without the rows that nobody would scroll through."""
        if len(report.rows) <= _MOST_PRINTED_ROWS:
            return report
        note = f"These are the first {_MOST_PRINTED_ROWS:,} of {len(report.rows):,} rows; --json prints them all."
        return dataclasses.replace(report, rows=report.rows[:_MOST_PRINTED_ROWS], notes=[note, *report.notes])

    def _prepare(self, plan: Plan) -> None:
        for note in plan.notes:
            print(f"jaxmc: {printable(note)}", file=sys.stderr)
        with sharing.turn(self._store.folder, "start"):
            for model in self._grid.models.values():
                self._store.keep_sources(model.sources)

    def _run(self, plan: Plan, checkpoint_every: str) -> None:
        leads = is_leader()
        shows_count = leads and sys.stderr.isatty()
        n_done = len(plan.names) - plan.n_missing
        last_count = time.monotonic()
        for n_points in run_batches(plan.batches, self._grid, self._store, checkpoint_every):
            n_done += n_points
            if leads:
                self._table.write_if_due()
            if shows_count and time.monotonic() - last_count >= _SECONDS_BETWEEN_COUNTS:
                print(f"{n_done} of {len(plan.names)} points", file=sys.stderr)
                last_count = time.monotonic()

    def _summarise(self, plan: Plan) -> list[str]:
        finished = self._store.rows
        n_failed = sum(name not in finished for name in plan.names)
        n_before = len(plan.names) - plan.n_missing
        notes = [f"{self._out}: {plan.n_missing - n_failed} run, {n_before} already done, {n_failed} failed."]
        if self._shard.count > 1:
            n_finished = sum(name in finished for name in self._grid.points)
            notes.append(f"All shards together have finished {n_finished} of {len(self._grid.points)} points.")
        return notes
