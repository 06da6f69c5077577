"""Error bars and flags from the grid of a `Tally`. The thresholds are explained in docs/errors.md."""

import math
from typing import NamedTuple

import jax
import numpy as np

from jaxmc._core.tree import align, namespace, struct
from jaxmc.stats.batches import Scatter, count_batches, rebin, scatter, standard_error
from jaxmc.stats.estimate import Estimate, make_estimate
from jaxmc.stats.flags import Flag, flag_if
from jaxmc.stats.moments import FEWEST_SAMPLES
from jaxmc.stats.student import student_quantile
from jaxmc.stats.tails import ENOUGH_POOLS, Tail
from jaxmc.stats.tally import ENOUGH_CHAINS, Memory, Tally

_FEWEST_FOR_BATCHES = 200
_DRIFT_WINDOWS = 16
_DRIFT_TAIL = 1e-5
_MEMORY_SIGMAS = 4.0
_FEWEST_FOR_TAIL = 3200


@struct
class Grid:
    """The samples behind a `Tally`.

    Attributes:
        counts: The number in each cell, of shape (bins, groups).
        n_chains: The number of chains.
        short_warmup: Whether the warm-up was shorter than the measured run.
    """

    counts: jax.Array
    n_chains: jax.Array
    short_warmup: jax.Array


def estimate_mean(grid: Grid, tally: Tally, memory: Memory) -> Estimate:
    """The mean of one observable, with every check."""
    xp = namespace(grid, memory)
    grid = _cast(grid, tally.reference.dtype)
    value = tally.reference + tally.offset(grid.counts)
    residuals, squares = tally.residuals(grid.counts)
    total = grid.counts.sum()
    variance = squares.sum((0, 1)) / total
    error, dof = standard_error(grid.counts, residuals)
    # What varies only by rounding, such as the local energy of an exact trial function, is a constant.
    varies = xp.sqrt(variance) > 32 * float(np.finfo(value.dtype).eps) * xp.abs(value)
    ess = xp.where(varies & (error > 0), variance / error**2, total)
    many_chains = grid.counts.shape[1] >= ENOUGH_CHAINS
    flags = (
        flag_if(_drifts(grid.counts, residuals) | _unproven(grid, memory, variance, ess), Flag.NOT_EQUILIBRATED)
        | flag_if(_disagree(grid, memory, residuals, variance), Flag.CHAINS_DISAGREE)
        | flag_if(ess < (FEWEST_SAMPLES if many_chains else _FEWEST_FOR_BATCHES), Flag.FEW_SAMPLES)
        | flag_if(_has_heavy_tail(grid.counts, squares, ess), Flag.HEAVY_TAIL)
    )
    flags = xp.where(varies, flags, 0) | flag_if(total < FEWEST_SAMPLES, Flag.FEW_SAMPLES)
    return make_estimate(value, error, ess, dof, flags | flag_if(~xp.isfinite(variance), Flag.NON_FINITE))


def _cast(grid: Grid, dtype: np.dtype) -> Grid:
    return Grid(grid.counts.astype(dtype), grid.n_chains.astype(dtype), grid.short_warmup)


def _drifts(counts: jax.Array, residuals: jax.Array) -> jax.Array:
    """Whether the first sixteenth or the first half of the run differs from its second half."""
    xp = namespace(counts, residuals)
    if len(counts) == 1:
        return xp.zeros(residuals.shape[2:], bool)
    n, sums = rebin(counts, residuals, _DRIFT_WINDOWS)
    half = _DRIFT_WINDOWS // 2
    windows = _Stretch(n, sums)
    early = _Stretch(xp.stack([n[0], n[:half].sum(0)]), xp.stack([sums[0], sums[:half].sum(0)]))
    late = _Stretch(n[half:].sum(0), sums[half:].sum(0))
    if counts.shape[1] >= ENOUGH_CHAINS:
        change = _change_over_groups(windows, early, late)
    else:
        change = _change_over_batches(_Stretch(counts, residuals), early, late)
    limit = student_quantile(_DRIFT_TAIL, change.dof) * xp.sqrt(change.variance)
    return (xp.abs(change.mean) > limit).any(0)


class _Stretch(NamedTuple):
    """The samples that each group took in some stretches of time."""

    counts: jax.Array
    sums: jax.Array

    @property
    def means(self) -> jax.Array:
        return self.sums / align(self.counts, self.sums)


def _change_over_groups(windows: _Stretch, early: _Stretch, late: _Stretch) -> Scatter:
    xp = namespace(windows)
    n, sums = windows
    changes = early.means - late.means[None]
    dof = xp.asarray(n.shape[1] - 1, n.dtype)
    # A window that happens to miss a rare event looks quiet, so it is given at least the others' scatter.
    group_means = _Stretch(n.sum(0), sums.sum(0)).means
    about_group = _Stretch(xp.maximum(n, 1), sums).means - group_means[None]
    weights = align(n[:, 0] / n[:, 0].sum(), about_group[:, 0])
    typical = (weights * about_group.var(1)).sum(0)
    least = xp.stack([typical, xp.zeros_like(typical)])
    return Scatter(changes.mean(1), xp.maximum(changes.var(1), least) / dof, dof)


def _change_over_batches(cells: _Stretch, early: _Stretch, late: _Stretch) -> Scatter:
    n_batches = count_batches(cells.counts)
    n, sums = rebin(cells.counts, cells.sums, n_batches)
    settled = scatter(n[n_batches // 2 :], sums[n_batches // 2 :])
    n_early = align(early.counts.sum(1), early.sums[:, 0])
    change = early.sums.sum(1) / n_early - settled.mean[None]
    variance = settled.variance[None] * (1 + late.counts.sum() / n_early)
    return Scatter(change, variance, settled.dof)


def _unproven(grid: Grid, memory: Memory, variance: jax.Array, ess: jax.Array) -> jax.Array:
    """Whether the run is too short to show a drift, and the warm-up gives no reason to think there is none."""
    xp = namespace(grid, memory)
    shift = memory.a / grid.n_chains
    variance_of_shift = xp.maximum(memory.aa / grid.n_chains - shift**2, variance)
    is_large = shift**2 > 0.01 * variance
    is_significant = shift**2 * grid.n_chains > 4.5**2 * variance_of_shift
    still_moving = is_large & is_significant
    return (ess < 2 * grid.n_chains) & (grid.short_warmup | still_moving)


def _disagree(grid: Grid, memory: Memory, residuals: jax.Array, variance: jax.Array) -> jax.Array:
    """Whether chains keep to their own regions: by R-hat when they are few, else by what they remember."""
    xp = namespace(grid, memory)
    correlated = memory.ab > 0.2 * xp.sqrt(memory.aa) * xp.sqrt(memory.bb)
    significant = memory.ab > _MEMORY_SIGMAS * xp.sqrt(memory.aabb)
    # Chains that all rest at the usual value of a rare event agree with their past too, but that explains no variance.
    remembers = correlated & significant & (memory.ab > 0.05 * grid.n_chains * variance)
    n_groups = grid.counts.shape[1]
    if not 1 < n_groups < 64:
        return remembers
    chain_means = residuals.sum(0) / align(grid.counts.sum(0), residuals[0])
    far_apart = chain_means.var(0, ddof=1) > 0.5 * variance
    long_enough = grid.counts[:, 0].sum() >= 8
    return remembers | (far_apart & long_enough)


def _has_heavy_tail(counts: jax.Array, squares: jax.Array, ess: jax.Array) -> jax.Array:
    """A pool is a group of chains or, if those are few, a stretch of time of one."""
    xp = namespace(counts, squares)
    n_bins, n_groups = counts.shape
    _, pooled = rebin(counts, squares, min(n_bins, math.ceil(ENOUGH_POOLS / n_groups)))
    pooled = xp.moveaxis(pooled.reshape(len(pooled) * n_groups, *ess.shape), 0, -1)
    tail = Tail.of(xp.sqrt(pooled), ess)
    return tail.is_heavy(xp.sqrt(pooled.sum(-1))) & (ess > _FEWEST_FOR_TAIL)
