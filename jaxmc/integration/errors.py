"""From totals to a mean, its error and its flags, in NumPy or under `jit`. docs/integration.md gives the rules."""

import dataclasses
from typing import Any

import jax
import numpy as np

from jaxmc._core.tree import namespace, struct
from jaxmc.integration.totals import Totals
from jaxmc.stats.flags import Flag, flag_if
from jaxmc.stats.moments import FEWEST_SAMPLES

_FEWEST_HITS = 10
_MOST_IN_TAIL = 512
_DOMINANT_SHARE = 0.05
_SINGULAR_INDEX = 0.15
_SKEWED_DOF = 1.5  # Over the index. Fitted so that 95% intervals cover x^-0.2 and x^-0.4.
# An event unseen in n tries has a probability below 3 / n at 95%, which is 1.96 of these errors.
UNSEEN = 1.53


@struct
class Summary:
    """The statistics of one leaf. Only `mean` carries derivatives.

    Attributes:
        spread: The standard deviation of one value.
        shifts: What each stream adds to the error of the mean, along the first axis.
        n_streams: Those that have any values.
        peaks: The largest deviation in each lane of each stream, along the last axis.
    """

    count: Any
    mean: Any
    spread: Any
    shifts: Any
    n_streams: Any
    peaks: Any
    n_bad: Any


def constant(tree: Any) -> Any:
    return tree if namespace(tree) is np else jax.lax.stop_gradient(tree)


def summarise(totals: Totals) -> Summary:
    xp = namespace(totals)
    counts, reference = totals.count.total, totals.reference
    count = counts.sum(0)
    weights = counts / count[None]
    # Means are offsets from one reference until the last addition, so the digits that they share cost nothing.
    centre = reference[0] + (weights * (reference - reference[:1])).sum(0)
    own = (totals.first.total / xp.maximum(counts, 1)).sum(-1, keepdims=True)
    offsets = xp.where(counts > 0, (reference - centre[None]) + own, 0)
    offset = (weights * offsets).sum(0)
    own, gaps = constant((own, xp.where(counts > 0, offsets - offset[None], 0)))

    unit = _safe(xp.maximum(totals.peak.max((0, -1), keepdims=True), xp.abs(gaps).max(0, keepdims=True)))
    squares = (totals.second.total * (totals.peak / unit) ** 2).sum(-1, keepdims=True)
    squares = (xp.maximum(squares - counts * (own / unit) ** 2, 0) + counts * (gaps / unit) ** 2).sum(0)
    spread = unit[0] * xp.sqrt(squares / xp.maximum(count - 1, 1))
    n_streams = (counts > 0).astype(count.dtype).sum(0)
    columns = count, centre + offset, spread, weights * gaps, n_streams
    peaks = xp.moveaxis(totals.peak, 0, -2).reshape(*count.shape[:-1], -1)
    n_bad = totals.n_bad.astype(count.dtype).sum((0, -1))
    count, mean, spread, shifts, n_streams = (column[..., 0] for column in columns)
    return Summary(count, mean, spread, shifts, n_streams, peaks, n_bad)


def _safe(size: Any) -> Any:
    return namespace(size).maximum(size, np.finfo(size.dtype).tiny)


def scatter(shifts: Any, n_streams: Any) -> Any:
    """The standard error that the differences between streams imply."""
    xp = namespace(shifts, n_streams)
    unit = _safe(xp.abs(shifts).max(0))
    return unit * xp.sqrt(((shifts / unit[None]) ** 2).sum(0) * n_streams / xp.maximum(n_streams - 1, 1))


def judge(summary: Summary, kind: str, *, independent: bool) -> tuple[Any, Any, Any]:
    """The error of the mean, its degrees of freedom, and its flags."""
    xp = namespace(summary)
    count, mean, tail = summary.count, constant(summary.mean), Tail.of(summary)
    error, dof = (summary.spread / xp.sqrt(count), count - 1) if independent else _from_streams(summary, tail)
    flags = tail.flags(summary, error)
    if kind != "analytic":
        unseen = (summary.spread == 0) & ((mean == 0) | (kind == "indicator"))
        error, flags = xp.where(unseen, UNSEEN / count, error), flags | flag_if(unseen, Flag.FEW_SAMPLES)
    # Each value was rounded, and rounding errors need not cancel.
    return xp.maximum(error, _epsilon(mean) * xp.hypot(mean, summary.spread)), dof, flags


def _from_streams(summary: Summary, tail: "Tail") -> tuple[Any, Any]:
    xp = namespace(summary)
    error, dof = scatter(summary.shifts, summary.n_streams), summary.n_streams - 1
    peak, n_streams = tail.largest[..., 0], len(summary.shifts)
    # On a step, every stream may count the same number of points, though the truth is between two counts.
    two_levels = ((summary.peaks == 0) | (summary.peaks == peak[..., None])).all(-1)
    error = xp.where(two_levels, xp.maximum(error, peak / summary.count), error)
    # Near a singularity a stream's error is that of its one largest value, so the streams are far from normal.
    last = min(n_streams, tail.largest.shape[-1] - 1)
    of_largest = (tail.largest[..., last // 4] - tail.largest[..., last]) * n_streams**0.5 / summary.count
    skewed = (tail.index > _SINGULAR_INDEX) & (of_largest > error)
    return error, xp.where(skewed, xp.maximum(_SKEWED_DOF / tail.index, 2), dof)


def _epsilon(array: Any) -> float:
    return float(np.finfo(array.dtype).eps)


@dataclasses.dataclass(frozen=True)
class Tail:
    """The `largest` deviations, falling, and the `index` that the first `n_used` of them give."""

    largest: Any
    n_used: Any
    index: Any

    @staticmethod
    def of(summary: Summary) -> "Tail":
        xp = namespace(summary)
        n_most = min(_MOST_IN_TAIL, summary.peaks.shape[-1] // 4)
        largest, n_used = _largest(summary.peaks, n_most + 1), xp.floor(xp.minimum(xp.sqrt(summary.count), n_most))
        return Tail(largest, n_used, _tail_index(largest, n_used))

    def flags(self, summary: Summary, error: Any) -> Any:
        """Whether too few samples stand behind `error`, and whether the variance looks infinite."""
        xp = namespace(summary, error)
        count, peak = summary.count, self.largest[..., 0]
        varies = peak > 32 * _epsilon(error) * xp.abs(constant(summary.mean))
        n_hits = (summary.peaks > 0).astype(count.dtype).sum(-1)
        few = (count < FEWEST_SAMPLES) | (varies & (n_hits < xp.minimum(_FEWEST_HITS, count / 16)))
        # The variance is infinite from an index of 1/2 on; the margin is two standard errors of the index there.
        steep = (self.index > 0.5 + 1 / xp.sqrt(self.n_used)) & (n_hits > self.n_used)
        dominant = peak / count > _DOMINANT_SHARE**0.5 * error
        return flag_if(few, Flag.FEW_SAMPLES) | flag_if(varies & steep & dominant, Flag.HEAVY_TAIL)


def _largest(values: Any, n: int) -> Any:
    if namespace(values) is np:
        return -np.sort(np.partition(-values, n - 1, axis=-1)[..., :n], axis=-1)
    return jax.lax.top_k(values, n)[0]


def _tail_index(largest: Any, n_tail: Any) -> Any:
    """Hill's estimate of g, where a deviation exceeds t with a probability that falls as t^(-1/g)."""
    xp = namespace(largest, n_tail)
    logs = xp.log(_safe(largest))
    rank = xp.broadcast_to(np.arange(logs.shape[-1], dtype=logs.dtype), logs.shape)
    above, threshold = (
        xp.where(chosen, logs, 0).sum(-1) for chosen in (rank < n_tail[..., None], rank == n_tail[..., None])
    )
    return above / n_tail - threshold
