"""What is left for a worker to do, and what that would cost."""

import dataclasses
from typing import Any

from jaxmc.cli.experiments.builtin import BuiltIn, gather
from jaxmc.cli.experiments.checkpoints import Checkpoints
from jaxmc.cli.experiments.grid import Grid
from jaxmc.cli.experiments.points import Batch, Row, describe, identify
from jaxmc.cli.experiments.sharing import Shard
from jaxmc.cli.experiments.store import Store

# Sizing a batch traces it and may compile it, which takes as long as planning thousands of points.
_MOST_SIZED = 32


@dataclasses.dataclass(frozen=True)
class Plan:
    """
    Attributes:
        names: Those of this worker's points, finished or not, in the order of the table.
        batches: The unfinished ones.
        notes: What the user should know before they run.
    """

    names: list[str]
    batches: list[Batch]
    notes: list[str]

    @property
    def n_missing(self) -> int:
        return sum(len(batch.points) for batch in self.batches)


def make_plan(grid: Grid, store: Store, shard: Shard) -> Plan:
    """A point's worker follows from its place in the grid, so it is the same whenever the workers start."""
    is_ours = {name: shard.holds(place) for place, name in enumerate(grid.points)}
    missing = {name: point for name, point in grid.points.items() if name not in store.rows}
    resumed = []
    for batch in Checkpoints(store.folder).begun(missing):
        # A scan that has a checkpoint stays whole, with the worker of its first point.
        members = [identify(point) for point in batch.points]
        is_ours |= dict.fromkeys(members, is_ours[members[0]])
        resumed += [batch] if is_ours[members[0]] else []
        for name in members:
            del missing[name]
    fresh = [point for name, point in missing.items() if is_ours[name]]
    n_outdated = store.count_outdated(fresh)
    note = (
        f"The model's code or graph has changed since {n_outdated:,} of these points ran, so they run again. "
        f"Their old rows stay in {store.folder.name}, and come back if the change is undone."
    )
    names = [name for name in grid.points if is_ours[name]]
    return Plan(names, resumed + gather(fresh), [note] if n_outdated else [])


def size_up(plan: Plan, grid: Grid) -> tuple[list[Row], list[str]]:
    """The rows of a dry run, and notes on them. A user's function is never called, since nothing could stop it."""
    built_in = []
    own_counts: dict[str, int] = {}
    for batch in plan.batches:
        name = batch.options["model"]
        if isinstance(model := grid.models[name], BuiltIn):
            built_in.append((model, batch, _kind(batch)))
        else:
            own_counts[name] = own_counts.get(name, 0) + 1
    kinds = {kind: (model, batch) for model, batch, kind in built_in}
    sizes = {kind: _measure(*kinds[kind]) for kind in _spread(list(kinds), _MOST_SIZED)}
    rows = [
        {"batch": describe(batch.options), "points": len(batch.points), **sizes.get(kind, {})}
        for _, batch, kind in built_in
    ]
    rows += [{"batch": name, "points": count} for name, count in own_counts.items()]
    needs = [size["memory_gb"] for size in sizes.values() if "memory_gb" in size]
    notes = [_describe_memory(max(needs))] if needs else []
    if any("failure" in row and row["points"] > 1 for row in rows):
        notes.append("A batch that fails is split as it runs, so some or all of its points may still succeed.")
    if len(sizes) < len(kinds):
        notes.append(f"Only {len(sizes)} of {len(kinds):,} kinds of batch were checked and sized, evenly spaced.")
    if own_counts:
        notes.append("Your own functions take these settings, but were not called, so their cost is not known.")
    return rows, notes


def _kind(batch: Batch) -> str:
    """Batches of one kind differ only in a seed that is plainly valid."""
    seed = batch.options.get("seed", "0")
    return identify(batch.options | {"seed": "0" if seed.isdecimal() and len(seed) < 19 else seed})


def _spread(items: list[str], most: int) -> list[str]:
    if len(items) <= most:
        return items
    return [items[i * (len(items) - 1) // (most - 1)] for i in range(most)]


def _measure(model: BuiltIn, batch: Batch) -> dict[str, Any]:
    """The job starts, checks its settings, and stops where it would begin its chains."""
    from jaxmc.engine.runtime.sizing import sizing

    try:
        with sizing() as size:
            model.run(batch, None, "0")
    except ValueError as error:
        return {"failure": " ".join(model.explain(error).split())}
    return {"chain_steps": size.n_chain_steps, "memory_gb": round(size.n_bytes / 1e9, 3)}


def _describe_memory(largest: float) -> str:
    from jaxmc._core.memory import available_bytes

    return f"The largest needs about {largest:g} GB beyond JAX itself, of {available_bytes() / 1e9:.0f} GB."
