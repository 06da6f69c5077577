"""Runs a worker's batches into the store."""

import collections
import sys
import warnings
from collections.abc import Iterator

from jaxmc._core.text import printable
from jaxmc.cli.experiments.builtin import gather
from jaxmc.cli.experiments.checkpoints import Checkpoints, remove
from jaxmc.cli.experiments.grid import Grid
from jaxmc.cli.experiments.points import Batch, Model, Row, describe
from jaxmc.cli.experiments.store import Store
from jaxmc.engine.runtime.hosts import is_leader
from jaxmc.engine.runtime.watch import Stopped

_MOST_PRINTED_FAILURES = 20
_MOST_RUN_SINGLY = 32


def run_batches(batches: list[Batch], grid: Grid, store: Store, every: str) -> Iterator[int]:
    """Yields the number of points in each batch, once the store has their rows or the reason for their failure."""
    writes = is_leader()
    checkpoints = Checkpoints(store.folder)
    queue = collections.deque(batches)
    n_failed = 0
    while queue:
        batch = queue.popleft()
        if writes:
            checkpoints.begin(batch)
        outcome = _attempt(grid.models[batch.options["model"]], batch, checkpoints, every)
        leftovers = checkpoints.leftovers(batch) if writes else []
        if isinstance(outcome, list):
            shares = [outcome] if len(batch.points) == 1 else [[row] for row in outcome]
            entries = [{"point": point, "rows": rows} for point, rows in zip(batch.points, shares, strict=True)]
            store.add(entries, write=writes, sync=bool(leftovers))
            remove(leftovers)
        else:
            remove(leftovers, keep_work=True)
            if len(batch.points) > 1:
                queue.extendleft(reversed(_split(batch)))
                continue
            store.add([{"point": batch.options, "failure": outcome}], write=writes)
            n_failed += 1
            if writes and n_failed <= _MOST_PRINTED_FAILURES:
                more = "; any further failures are in the table only" if n_failed == _MOST_PRINTED_FAILURES else ""
                print(printable(f"jaxmc: failed: {describe(batch.options)}: {outcome}{more}"), file=sys.stderr)
        yield len(batch.points)


def _split(batch: Batch) -> list[Batch]:
    """A large batch may only lack memory, so it is halved. For a small one, new sizes to compile would cost more."""
    points = batch.points
    if len(points) <= _MOST_RUN_SINGLY:
        return [Batch(point, [point]) for point in points]
    middle = len(points) // 2
    return gather(points[:middle]) + gather(points[middle:])


def _attempt(model: Model, batch: Batch, checkpoints: Checkpoints, every: str) -> list[Row] | str:
    """The rows, or why there are none."""
    try:
        with warnings.catch_warnings():  # Each batch reports its own flags, even if an earlier one had the same.
            return model.run(batch, checkpoints.path(batch), every)
    except Stopped:
        raise
    except (Exception, SystemExit) as error:
        return printable(" ".join(model.explain(error).split()))
