"""Error bars and flags from the grid of a `Tally`. The thresholds are explained in docs/errors.md."""

import jax
import numpy as np

from jaxmc._core.tree import align, namespace, struct
from jaxmc.stats.batches import count_batches, rebin, scatter, standard_error, sum_by
from jaxmc.stats.estimate import Estimate, make_estimate
from jaxmc.stats.flags import Flag, flag_if
from jaxmc.stats.moments import FEWEST_SAMPLES
from jaxmc.stats.student import student_quantile
from jaxmc.stats.tally import ENOUGH_CHAINS, Memory, Tally

_FEWEST_FOR_BATCHES = 200
_DRIFT_WINDOWS = 16
_DRIFT_TAIL = 1e-5
_MEMORY_SIGMAS = 4.0
_TAIL_POOLS = 64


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
        | flag_if(_dominated(grid.counts, squares) & (ess > 50 * _TAIL_POOLS), Flag.HEAVY_TAIL)
    )
    flags = xp.where(varies, flags, 0) | flag_if(total < FEWEST_SAMPLES, Flag.FEW_SAMPLES)
    return make_estimate(value, error, ess, dof, flags | flag_if(~xp.isfinite(variance), Flag.NON_FINITE))


def _cast(grid: Grid, dtype: np.dtype) -> Grid:
    return Grid(grid.counts.astype(dtype), grid.n_chains.astype(dtype), grid.short_warmup)


def _drifts(counts: jax.Array, residuals: jax.Array) -> jax.Array:
    """Whether the first sixteenth or the first half of the run differs from its second half."""
    xp = namespace(counts, residuals)
    n, sums = rebin(counts, residuals, _DRIFT_WINDOWS)
    half = _DRIFT_WINDOWS // 2
    n_late, late = n[half:].sum(0), sums[half:].sum(0)
    n_early, early = xp.stack([n[0], n[:half].sum(0)]), xp.stack([sums[0], sums[:half].sum(0)])
    if counts.shape[1] >= ENOUGH_CHAINS:
        changes = early / align(n_early, early) - (late / align(n_late, late))[None]
        change, dof = changes.mean(1), xp.asarray(counts.shape[1] - 1, counts.dtype)
        # A window that happens to miss a rare event looks quiet, so it is given at least the others' scatter.
        about_group = sums / align(xp.maximum(n, 1), sums) - (sums.sum(0) / align(n.sum(0), late))[None]
        weights = align(n[:, 0] / n[:, 0].sum(), about_group[:, 0])
        typical = (weights * about_group.var(1)).sum(0)
        variance = xp.maximum(changes.var(1), xp.stack([typical, xp.zeros_like(typical)])) / dof
    else:
        n_batches = count_batches(counts)
        n_batch, batch_sums = rebin(counts, residuals, n_batches)
        late_mean, late_variance, dof = scatter(n_batch[n_batches // 2 :], batch_sums[n_batches // 2 :])
        n_window = align(n_early.sum(1), early[:, 0])
        change = early.sum(1) / n_window - late_mean[None]
        variance = late_variance[None] * (1 + n_late.sum() / n_window)
    return (xp.abs(change) > student_quantile(_DRIFT_TAIL, dof) * xp.sqrt(variance)).any(0)


def _unproven(grid: Grid, memory: Memory, variance: jax.Array, ess: jax.Array) -> jax.Array:
    """Whether the run is too short to show a drift, and the warm-up gives no reason to think there is none."""
    xp = namespace(grid, memory)
    shift = memory.a / grid.n_chains
    spread = xp.maximum(memory.aa / grid.n_chains - shift**2, variance)
    still_moving = (shift**2 > 0.01 * variance) & (shift**2 * grid.n_chains > 4.5**2 * spread)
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
    return remembers | ((chain_means.var(0, ddof=1) > 0.5 * variance) & (grid.counts[:, 0].sum() >= 8))


def _dominated(counts: jax.Array, squares: jax.Array) -> jax.Array:
    """Whether the variance comes from a few of 64 pools of samples, as it does when it is infinite."""
    n, sums = rebin(counts, squares, -(-_TAIL_POOLS // counts.shape[1]))
    pool = np.arange(n.size) % _TAIL_POOLS
    n = sum_by(n.ravel(), pool, _TAIL_POOLS)
    sums = sum_by(sums.reshape(-1, *sums.shape[2:]), pool, _TAIL_POOLS)
    low = (sums < align(n / n.sum(), sums) * sums.sum(0)[None] / 5) & align(n > 0, sums)
    return 2 * low.sum(0) > (n > 0).sum()
