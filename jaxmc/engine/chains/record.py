"""The statistics of a run, for all its points. The same code runs in NumPy on the host and in JAX under `jit`."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxmc._core.tree import PyTree, default_float, flatten, namespace, struct
from jaxmc.engine.chains.layout import Layout
from jaxmc.engine.chains.rounds import Moves, Seen
from jaxmc.engine.chains.rows import from_rows, to_rows
from jaxmc.stats.chain_errors import Grid, estimate_mean
from jaxmc.stats.compensated import Sum
from jaxmc.stats.derived import Influences
from jaxmc.stats.estimate import Estimate, with_flags
from jaxmc.stats.flags import Flag, flag_if
from jaxmc.stats.tally import Gauge, Memory, Tally, add_to_bin, is_tally, merge_bins


@struct
class Record:
    """What has been measured so far.

    Attributes:
        tallies: A `Tally` for each observable, whose values have a leading axis of points.
        moves: The accepted, rejected and invalid moves of each point.
        bin_counts: The measurements in each time bin.
    """

    tallies: PyTree
    moves: Sum
    bin_counts: Sum

    @property
    def gauges(self) -> PyTree:
        return jax.tree.map(lambda tally: tally.gauge, self.tallies, is_leaf=is_tally)

    @property
    def references(self) -> PyTree:
        return jax.tree.map(lambda tally: tally.reference, self.tallies, is_leaf=is_tally)


@struct
class Summary:
    """What a run found.

    Attributes:
        estimates: The mean of each observable, with a leading axis of parameter points.
        acceptance: The fraction of proposals taken at each point, or NaN if the job does not report it.
        tallies: The sums behind the estimates, without their units.
        grid: The samples behind those.
        influences: Once the run has ended, its `Influences`.
    """

    estimates: PyTree
    acceptance: jax.Array
    tallies: PyTree
    grid: Grid
    influences: Any = None

    def derive(self, function: Callable[..., PyTree], *names: str, points: PyTree = None) -> PyTree:
        """Estimates of ``function(point, means, variances)``, from the named observables or else from all.

        They inherit the flags of the observables that they use. Call it under `jit`: it is many small operations.
        """

        def chosen(tree: PyTree) -> PyTree:
            return {name: tree[name] for name in names} if names else tree

        def at_point(point: PyTree, values: PyTree, pulls: PyTree, estimates: PyTree) -> PyTree:
            influences = Influences(self.influences.counts, values, pulls)
            return influences.derive(functools.partial(function, point), estimates)

        values = tuple(map(chosen, self.influences.values))
        pulls = tuple(map(chosen, self.influences.pulls))
        return jax.vmap(at_point, (0, 0, 2, 0))(points, values, pulls, chosen(self.estimates))


def open_record(layout: Layout, typical: PyTree, largest: PyTree, n_bins: int) -> Record:
    """An empty record about these values, which have a leading axis of points."""
    xp = namespace(typical)
    tallies = jax.tree.map(lambda a, b: Tally.empty(a, b, n_bins, layout.n_groups), typical, largest)
    moves = Sum.of(xp.zeros((layout.n_points, 3), np.float32))
    return Record(tallies, moves, Sum.of(xp.zeros(n_bins, default_float())))


def reopen_record(layout: Layout, record: Record, seen: Seen) -> Record:
    """An empty record about what the blocks have just seen."""
    typical = from_rows(layout.per_point(seen.typical)[:, 0], record.references)
    largest = from_rows(layout.per_point(seen.largest).max(1), record.references)
    return open_record(layout, typical, largest, len(record.bin_counts.high))


def read_moves(layout: Layout, sums: jax.Array) -> Moves:
    """From what `rounds.advance` returned, for each group of each point."""
    by_group = layout.group_sums(sums[:, -len(Moves._fields) :])
    return Moves(*namespace(sums).moveaxis(by_group, -1, 0))


def add_round(layout: Layout, record: Record, sums: jax.Array, time_bin: jax.Array, length: jax.Array) -> Record:
    """Add what `rounds.advance` returned for `length` measurements, using `record` up."""
    xp = namespace(sums)
    by_group = layout.group_sums(sums)
    references = record.references
    first, second = from_rows(by_group, (references, references))
    tallies = jax.tree.map(lambda t, a, b: t.add(time_bin, a, b), record.tallies, first, second, is_leaf=is_tally)
    moves = Moves(*xp.moveaxis(by_group[..., -len(Moves._fields) :].sum(0), -1, 0))
    counts = xp.stack([moves.accepted, moves.rejected, moves.invalid], -1).astype(np.float32)
    bin_counts = add_to_bin(record.bin_counts, time_bin, length.astype(default_float()))
    return Record(tallies, record.moves.add(counts), bin_counts)


def coarsen(record: Record) -> Record:
    tallies = jax.tree.map(Tally.coarsen, record.tallies, is_leaf=is_tally)
    return Record(tallies, record.moves, jax.tree.map(merge_bins, record.bin_counts))


def gauge_of_rows(layout: Layout, record: Record, *, at_means: bool) -> Gauge:
    """One gauge for all observables, about their references or their means so far."""

    def gauge(tally: Tally) -> Gauge:
        offset = tally.offset(_cell_counts(layout, record)) if at_means else 0
        return Gauge(tally.reference + offset, tally.gauge.per_unit)

    def join(*leaves: jax.Array) -> jax.Array:
        return to_rows([namespace(leaf).moveaxis(leaf, 0, -1) for leaf in leaves]).T

    return jax.tree.map(join, *map(gauge, jax.tree.leaves(record.tallies, is_leaf=is_tally)))


def summarise(layout: Layout, record: Record, seen: Seen, short_warmup: jax.Array) -> Summary:
    xp = namespace(record)
    grid = Grid(_cell_counts(layout, record), xp.asarray(layout.n_chains, default_float()), xp.asarray(short_warmup))
    summed, structure = flatten(record.tallies, is_leaf=is_tally)
    tallies = [tally.without_units() for tally in summed]
    references = [tally.reference for tally in summed]
    sums = (seen.a, seen.aa, seen.bb, seen.ab, seen.aabb)
    by_observable = map(Memory, *(from_rows(layout.per_point(each).sum(1), references) for each in sums))
    memory = list(map(_in_unit_of, by_observable, summed, tallies))
    if len({tally.reference.dtype for tally in tallies}) == 1:
        estimates = _estimate_together(grid, tallies, memory)
    else:
        estimates = [estimate_mean(grid, *pair) for pair in zip(tallies, memory, strict=True)]
    estimates = list(map(_with_unit, estimates, tallies))
    accepted, rejected, invalid = record.moves.total.T
    acceptance = accepted / (accepted + rejected)
    flags = flag_if(invalid > 0, Flag.NON_FINITE)
    return Summary(with_flags(structure.unflatten(estimates), flags), acceptance, structure.unflatten(tallies), grid)


def _in_unit_of(memory: Memory, summed: Tally, wanted: Tally) -> Memory:
    ratio = namespace(summed).where(summed.unit > 0, 1, 1 / wanted.unit)

    def squared(sums: jax.Array) -> jax.Array:
        return sums * ratio * ratio

    return Memory(memory.a * ratio, *map(squared, (memory.aa, memory.bb, memory.ab, squared(memory.aabb))))


def _with_unit(estimate: Estimate, tally: Tally) -> Estimate:
    return dataclasses.replace(estimate, value=estimate.value * tally.unit, error=estimate.error * tally.unit)


def _cell_counts(layout: Layout, record: Record) -> jax.Array:
    bin_counts = record.bin_counts.total
    return bin_counts[:, None] * layout.group_sizes.astype(bin_counts.dtype)[None]


def _estimate_together(grid: Grid, tallies: list[Tally], memories: list[Memory]) -> list[Estimate]:
    """Analyse all observables as one vector, so that the analysis compiles once however many there are."""
    xp = namespace(tallies)
    shapes = [tally.reference.shape for tally in tallies]

    def join(*leaves: jax.Array) -> jax.Array:
        leading = leaves[0].shape[: leaves[0].ndim - len(shapes[0])]
        return xp.concatenate([leaf.reshape(*leading, -1) for leaf in leaves], axis=-1)

    joint = estimate_mean(grid, jax.tree.map(join, *tallies), jax.tree.map(join, *memories))
    ends = np.cumsum([math.prod(shape) for shape in shapes])

    def cut(end: int, shape: tuple[int, ...]) -> Estimate:
        return jax.tree.map(lambda field: field[end - math.prod(shape) : end].reshape(shape), joint)

    return list(map(cut, ends, shapes))
