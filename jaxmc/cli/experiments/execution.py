"""Runs the missing points of an experiment, or says what they would cost."""

import sys
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

from jaxmc.cli import parsing
from jaxmc.cli.experiments.grid import COMMON_DEFAULTS, MODELS, Batch, Point, identify
from jaxmc.cli.experiments.store import Store
from jaxmc.cli.jobs import RENAMED, Common, describe_run
from jaxmc.cli.report import to_plain
from jaxmc.engine import CheckpointError
from jaxmc.engine.runtime.hosts import is_leader
from jaxmc.engine.runtime.sizing import sizing


def run_batches(
    batches: list[Batch], folder: Path, store: Store, every: str, on_progress: Callable[[], None]
) -> dict[str, str]:
    """Fill the store, calling `on_progress` whenever it grows. Returns why each failed point failed.

    `folder` is the experiment's, from which the paths in it start.
    """
    failures: dict[str, str] = {}
    queue = list(batches)
    while queue:
        batch = queue.pop(0)
        path = store.checkpoint(batch)
        try:
            with warnings.catch_warnings():  # Each batch reports its own flags, even if an earlier one had the same.
                rows = _call(batch, folder, path, every)
        except CheckpointError:
            raise  # The disk is at fault, not the point.
        except Exception as error:
            if len(batch.points) > 1:
                queue[:0] = [Batch(point, [point]) for point in batch.points]
            else:
                failures[identify(batch.options)] = reason = _one_line(error)
                if is_leader():
                    print(f"jaxmc: failed: {describe(batch.options)}: {reason}", file=sys.stderr)
            continue
        for point, own in zip(batch.points, [rows] if len(batch.points) == 1 else [[row] for row in rows], strict=True):
            store.add(point, own)
        if is_leader():
            on_progress()
            for leftover in store.folder.glob(f"{path.name}*"):
                leftover.unlink()
    return failures


def size_up(batch: Batch, folder: Path) -> dict[str, Any]:
    """A row of the dry run. The job starts, checks its settings, and stops where it would begin its chains."""
    row: dict[str, Any] = {"batch": describe(batch.options), "points": len(batch.points)}
    try:
        with sizing() as size:
            _call(batch, folder, None, "0")
    except ValueError as error:
        return row | {"failure": _one_line(error)}
    return row | {"chain_steps": size.n_chain_steps, "memory_gb": round(size.n_bytes / 1e9, 3)}


def describe(options: Point) -> str:
    def brief(value: str | bool) -> str:
        items = str(value).split(",")
        return str(value) if len(items) <= 3 else f"{items[0]},...,{items[-1]}"

    return " ".join([str(options["model"]), *(f"{k}={brief(v)}" for k, v in options.items() if k != "model")])


def failed_row(point: Point, reason: str) -> dict[str, Any]:
    def typed(value: str | bool) -> Any:
        for convert in (int, float):
            try:
                return value if isinstance(value, bool) else to_plain(convert(value))
            except ValueError:
                continue
        return value

    return {key: value if key == "shape" else typed(value) for key, value in point.items()} | {"failure": reason}


def _call(batch: Batch, folder: Path, checkpoint: Path | None, every: str) -> list[dict[str, Any]]:
    options: dict[str, Any] = dict(batch.options)
    name = options.pop("model")
    if "graph" in options:
        options["graph"] = str(folder / Path(options["graph"]).expanduser())
    shared = {key: options.pop(key) for key in COMMON_DEFAULTS if key in options}
    common = Common(checkpoint=checkpoint, checkpoint_every=every, **shared)
    with parsing.naming_options(RENAMED):
        report = MODELS[name].command(common, **options)
    run = describe_run(common)
    settings = {key: value for key, value in report.config.items() if not isinstance(value, list)}
    extra = {key: value for key, value in report.extra.items() if key == "taken"}
    return [to_plain({"model": name, **settings, **row, **extra, **run, "failure": None}) for row in report.rows]


def _one_line(error: Exception) -> str:
    text = " ".join(str(error).split()).removeprefix("--")
    return text if isinstance(error, ValueError) else f"{type(error).__name__}: {text}"
