"""The statistics of a run, for all its points, and the small programs that update and read them."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc._tree import PyTree, default_float, struct
from jaxmc.engine.layout import Layout
from jaxmc.engine.workers import concatenate
from jaxmc.stats.chain_errors import Grid, estimate_derived, estimate_mean
from jaxmc.stats.estimate import with_flags
from jaxmc.stats.flags import Flag, flag_if
from jaxmc.stats.moments import Sum
from jaxmc.stats.tally import Tally, count_bins, merge_bins


def _is_tally(node: Any) -> bool:
    return isinstance(node, Tally)


@struct
class Record:
    """A `Tally` for each observable; the accepted, rejected and invalid moves; and the measurements in each bin."""

    tallies: PyTree
    moves: Sum
    bin_counts: Sum

    @property
    def references(self) -> PyTree:
        return jax.tree.map(lambda tally: tally.reference, self.tallies, is_leaf=_is_tally)


@functools.partial(jax.jit, static_argnums=0)
def open_record(layout: Layout, typical: list[PyTree]) -> Record:
    """An empty record about the typical values that each point's first block reported."""
    n_bins = count_bins(layout.n_chains)
    empty = jax.vmap(lambda reference: Tally.empty(reference, n_bins, layout.n_groups))
    tallies = jax.tree.map(lambda values: empty(layout.per_point(values)[:, 0]), concatenate(typical))
    return Record(tallies, Sum.zeros((layout.n_points, 3), np.float32), Sum.zeros((n_bins,), default_float()))


@functools.partial(jax.jit, static_argnums=0, donate_argnums=1)
def add_round(layout: Layout, record: Record, outputs: list[PyTree], time_bin: jax.Array, length: jax.Array) -> Record:
    sums, moves = concatenate(outputs)
    first, second = jax.tree.map(layout.group_sums, sums)
    add = jax.vmap(lambda tally, first, second: tally.add(time_bin, first, second))
    tallies = jax.tree.map(add, record.tallies, first, second, is_leaf=_is_tally)
    counts = record.bin_counts.high
    added = jnp.zeros_like(counts).at[time_bin].set(length.astype(counts.dtype))
    return Record(tallies, record.moves.add(layout.per_point(moves).sum(1)), record.bin_counts.add(added))


@jax.jit
def coarsen(record: Record) -> Record:
    tallies = jax.tree.map(jax.vmap(Tally.coarsen), record.tallies, is_leaf=_is_tally)
    return Record(tallies, record.moves, jax.tree.map(merge_bins, record.bin_counts))


def _cell_counts(layout: Layout, record: Record) -> jax.Array:
    bin_counts = record.bin_counts.total
    return bin_counts[:, None] * layout.group_sizes.astype(bin_counts.dtype)[None]


@functools.partial(jax.jit, static_argnums=0)
def means(layout: Layout, record: Record) -> PyTree:
    mean = jax.vmap(lambda tally: tally.reference + tally.offset(_cell_counts(layout, record)))
    return jax.tree.map(mean, record.tallies, is_leaf=_is_tally)


@struct
class Summary:
    """What a run found. Every array has a leading axis of parameter points.

    Attributes:
        estimates: The mean of each observable.
        acceptance: The fraction of proposals taken, or NaN if the job does not report it.
    """

    estimates: PyTree
    acceptance: jax.Array
    tallies: PyTree
    grid: Grid

    def derive(self, function: Callable[..., PyTree], *names: str, points: PyTree = None) -> PyTree:
        """Estimates of ``function(point, means, variances)``, from the named observables or else from all.

        They inherit the flags of those observables. Call it under `jit`: it is many small operations.
        """
        tallies, estimates = self.tallies, self.estimates
        if names:
            tallies, estimates = ({name: tree[name] for name in names} for tree in (tallies, estimates))

        def at_point(point: PyTree, tallies: PyTree, estimates: PyTree) -> PyTree:
            return estimate_derived(self.grid, tallies, estimates, functools.partial(function, point))

        return jax.vmap(at_point)(points, tallies, estimates)


@functools.partial(jax.jit, static_argnums=0)
def summarise(layout: Layout, record: Record, memories: list[PyTree], short_warmup: jax.Array) -> Summary:
    grid = Grid(_cell_counts(layout, record), jnp.asarray(float(layout.n_chains)), jnp.asarray(short_warmup))
    memory = jax.tree.map(lambda sums: layout.per_point(sums).sum(1), concatenate(memories))
    estimate = jax.vmap(functools.partial(estimate_mean, grid))
    estimates = jax.tree.map(estimate, record.tallies, memory, is_leaf=_is_tally)
    accepted, rejected, invalid = record.moves.total.T
    acceptance = accepted / (accepted + rejected)
    flags = flag_if(invalid > 0, Flag.NON_FINITE) | flag_if(acceptance == 0, Flag.STUCK)
    return Summary(with_flags(estimates, flags), acceptance, record.tallies, grid)
