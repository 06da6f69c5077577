"""From totals to a mean, its error and its flags, in NumPy or under `jit`. docs/integration.md gives the rules."""

from typing import Any

import jax
import numpy as np

from jaxmc._tree import namespace, struct
from jaxmc.integration.totals import Totals
from jaxmc.stats.flags import Flag, flag_if
from jaxmc.stats.moments import FEWEST_SAMPLES

_FEWEST_HITS = 10
_MOST_IN_TAIL = 512
_DOMINANT_SHARE = 0.02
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
    count, mean, peak = summary.count, constant(summary.mean), summary.peaks.max(-1)
    if independent:
        error, dof = summary.spread / xp.sqrt(count), count - 1
    else:
        error, dof = scatter(summary.shifts, summary.n_streams), summary.n_streams - 1
        # On a step, every scrambling may count the same number of points, though the truth is between two counts.
        two_levels = ((summary.peaks == 0) | (summary.peaks == peak[..., None])).all(-1)
        error = xp.where(two_levels, xp.maximum(error, peak / count), error)
    flags = tail_flags(summary, error)
    if kind != "analytic":
        unseen = (summary.spread == 0) & ((mean == 0) | (kind == "indicator"))
        error, flags = xp.where(unseen, UNSEEN / count, error), flags | flag_if(unseen, Flag.FEW_SAMPLES)
    # Each value was rounded, and rounding errors need not cancel.
    return xp.maximum(error, _epsilon(mean) * xp.hypot(mean, summary.spread)), dof, flags


def _epsilon(array: Any) -> float:
    return float(np.finfo(array.dtype).eps)


def tail_flags(summary: Summary, error: Any) -> Any:
    """Whether too few samples stand behind `error`, and whether the variance looks infinite."""
    xp = namespace(summary, error)
    count, peaks = summary.count, summary.peaks
    largest = _largest(peaks, min(_MOST_IN_TAIL, peaks.shape[-1] // 4) + 1)
    varies = largest[..., 0] > 32 * _epsilon(error) * xp.abs(constant(summary.mean))
    n_hits = (peaks > 0).astype(count.dtype).sum(-1)
    rare = n_hits < xp.minimum(_FEWEST_HITS, count / 16)
    n_tail = xp.floor(xp.minimum(xp.sqrt(count), largest.shape[-1] - 1))
    # The variance is infinite from an index of 1/2 on; the margin is two standard errors of the estimate there.
    heavy = (_tail_index(largest, n_tail) > 0.5 + 1 / xp.sqrt(n_tail)) & (n_hits > n_tail)
    dominant = largest[..., 0] / count > _DOMINANT_SHARE**0.5 * error
    return flag_if((count < FEWEST_SAMPLES) | (varies & rare), Flag.FEW_SAMPLES) | flag_if(
        varies & heavy & dominant, Flag.HEAVY_TAIL
    )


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
