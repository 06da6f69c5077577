"""From sums to a mean, its error and its flags, in NumPy or under `jit`. docs/integration.md gives the rules."""

import dataclasses
from typing import Any

import numpy as np

from jaxmc._core.jaxprs.kinds import Kind
from jaxmc._core.tree import constant, namespace
from jaxmc.stats.estimate import Estimate, make_estimate
from jaxmc.stats.flags import Flag, flag_if
from jaxmc.stats.moments import FEWEST_SAMPLES
from jaxmc.stats.pooling import Statistics, pool
from jaxmc.stats.sums import PowerSums, inverse
from jaxmc.stats.tails import Tail
from jaxmc.stats.unseen import doubt_unseen

_FEWEST_HITS = 10
_SINGULAR_INDEX = 0.25  # A normal distribution shows up to this in a few thousand points.
_GROWTH_WITH_INDEX = 3.5  # Fitted so that 95% intervals cover x^-0.2 to x^-0.5.
_BEYOND_NOISE = 1.4  # The greater of two noisy errors would be too large on average.


@dataclasses.dataclass(frozen=True)
class Evidence:
    """What the points showed of one leaf of the integrand.

    Attributes:
        peaks: The largest deviation in each column of each share, along the last axis.
        n_bad: The values that were NaN or infinite.
    """

    statistics: Statistics
    peaks: Any
    tail: Tail
    n_bad: Any

    @staticmethod
    def of(sums: PowerSums) -> "Evidence":
        found = pool(sums)
        peaks = namespace(sums).moveaxis(sums.peak, 0, -2).reshape(*found.count.shape, -1)
        n_bad = sums.n_bad.astype(peaks.dtype).sum((0, -1))
        return Evidence(found, peaks, Tail.of(peaks, found.count), n_bad)

    def estimate(self, kind: Kind, *, independent: bool) -> Estimate:
        """The mean. If the points are not `independent`, the shares are."""
        found = self.statistics
        xp = namespace(found)
        error = self.error_of_points if independent else self._error_of_shares()
        dof = (found.count if independent else found.n_shares) - 1
        flags = self.flags(error)
        if not independent:
            implied = self._error_near_singularity()
            error = xp.where(implied > _BEYOND_NOISE * error, implied, error)
        # Each value was rounded, and rounding errors need not cancel.
        rounding = epsilon(error) * xp.hypot(constant(found.mean), found.deviation)
        error = xp.maximum(error, rounding)
        ess = xp.where(found.deviation > 0, (found.deviation / error) ** 2, found.count)
        estimate = make_estimate(found.mean, error, ess, dof, flags)
        return doubt_unseen(estimate, kind, found.deviation == 0, found.count)

    @property
    def error_of_points(self) -> Any:
        found = self.statistics
        return found.deviation / namespace(found).sqrt(found.count)

    def flags(self, error: Any) -> Any:
        """Whether too few samples stand behind `error`, and whether the variance looks infinite."""
        found = self.statistics
        xp = namespace(found, error)
        varies = self.tail.largest[..., 0] > 32 * epsilon(error) * abs(constant(found.mean))
        steep = self.tail.is_steep(error * found.count)
        sparse = self.tail.is_sparse(found.deviation * xp.sqrt(found.count))
        few_hits = self.tail.n_hits < xp.minimum(_FEWEST_HITS, found.count / 16)
        # More points cure a tail that is only sparse, so a tolerance waits for them.
        rare = few_hits | (sparse & ~steep)
        few = (found.count < FEWEST_SAMPLES) | (varies & rare)
        return flag_if(few, Flag.FEW_SAMPLES) | flag_if(varies & steep, Flag.HEAVY_TAIL)

    def _error_of_shares(self) -> Any:
        found = self.statistics
        xp = namespace(found)
        error = scatter(found.shifts, found.n_shares)
        peak = self.tail.largest[..., 0]
        # On a step, every share may count the same number of points, though the truth is between two counts.
        two_levels = ((self.peaks == 0) | (self.peaks == peak[..., None])).all(-1)
        return xp.where(two_levels, xp.maximum(error, peak / found.count), error)

    def _error_near_singularity(self) -> Any:
        """There a share's error is that of its one largest value.

        When none came close, the mean and the scatter are both too low. The range of the largest values is steadier.
        """
        found = self.statistics
        xp = namespace(found)
        largest = self.tail.largest
        n_shares = len(found.shifts)
        last = min(n_shares, largest.shape[-1] - 1)
        range_of_largest = largest[..., last // 4] - largest[..., last]
        deviation = range_of_largest * xp.clip(_GROWTH_WITH_INDEX * self.tail.index, 1, 3)
        return xp.where(self.tail.index > _SINGULAR_INDEX, deviation * n_shares**0.5 / found.count, 0)


def scatter(shifts: Any, n_shares: Any) -> Any:
    """The standard error that the differences between shares imply."""
    xp = namespace(shifts, n_shares)
    unit = xp.abs(shifts).max(0)
    squares = ((shifts * inverse(unit)[None]) ** 2).sum(0)
    return unit * xp.sqrt(squares * n_shares / xp.maximum(n_shares - 1, 1))


def epsilon(array: Any) -> float:
    return float(np.finfo(array.dtype).eps)
