"""The experiment's table and figure. They are made from the store, by whichever worker has something to add."""

import dataclasses
import time
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from jaxmc.cli import files
from jaxmc.cli.experiments import sharing
from jaxmc.cli.experiments.columns import Found
from jaxmc.cli.experiments.grid import Grid
from jaxmc.cli.experiments.points import Row
from jaxmc.cli.experiments.store import Store

# Writing the table takes longer as it grows. Pauses of this many times as long keep the whole run linear.
_PAUSE_OVER_WRITING = 20


@dataclasses.dataclass
class Table:
    grid: Grid
    store: Store
    path: Path
    config: dict[str, Any]
    n_workers: int
    _due: float = 0.0

    def find(self, names: Iterable[str]) -> Found:
        """Each of the named points with its rows, of which it has none until it has finished or failed."""
        return [(self.grid.points[name], self.store.rows.get(name) or self._failed(name)) for name in names]

    def write_if_due(self) -> None:
        began = time.monotonic()
        if began >= self._due:
            self.write(wait=False)
            ended = time.monotonic()
            self._due = ended + _PAUSE_OVER_WRITING * self.n_workers * (ended - began)

    def write(self, *, wait: bool = True) -> None:
        """The store is read within the turn, so the last worker to write has every row."""
        with sharing.turn(self.store.folder, "table", wait=wait) as is_ours:
            if is_ours:
                self.store.refresh()
                rows = [row for _, its_rows in self.find(self.grid.points) for row in its_rows]
                files.write_results(self.path, {"config": self.config, "results": rows})

    def draw(self, path: Path) -> list[str]:
        """Returns notes on what the figure leaves out."""
        from jaxmc.cli.experiments.figure import draw_table

        with sharing.turn(self.store.folder, "figure"):
            self.store.refresh()
            figure, notes = draw_table(self.find(name for name in self.grid.points if name in self.store.rows))
            if figure is not None:
                files.write_figure(path, figure)
        return notes

    def _failed(self, name: str) -> list[Row]:
        if name not in self.store.failures:
            return []
        point = self.grid.points[name]
        return [self.grid.models[point["model"]].settings(point) | {"failure": self.store.failures[name]}]
