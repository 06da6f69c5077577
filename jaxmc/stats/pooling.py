"""From the `PowerSums` of several shares to the statistics of all their values, in NumPy or under `jit`."""

from typing import Any

from jaxmc._core.tree import constant, namespace, struct, take
from jaxmc.stats.compensated import Sum
from jaxmc.stats.sums import PowerSums, inverse


@struct
class Statistics:
    """What independent draws showed. Only `mean` and `variance` carry derivatives.

    Attributes:
        variance: The unbiased one. It may leave the range of its dtype, which `deviation` does not.
        deviation: The standard deviation of one value, or 0 if there is only one.
        third: The summed cubes of the deviations, in units that make their summed squares 1; or None.
        fourth: The same for fourth powers. Its inverse is the number of values that carry the variance.
        shifts: What each share adds to the error of the mean, along the first axis.
        n_shares: Those that have any values.
    """

    count: Any
    mean: Any
    variance: Any
    deviation: Any
    third: Any
    fourth: Any
    shifts: Any
    n_shares: Any


def pool(sums: PowerSums) -> Statistics:
    """The first axis of `sums` runs over shares."""
    xp = namespace(sums)
    count = sums.count.total.sum(0)
    shares = _per_value(sums, xp.maximum(count, 1)[None])
    start = take(shares.reference, slice(1))
    offset = (shares.count.total * shares.gap(start) + shares.first.total).sum(0, keepdims=True)
    centre = start.add(constant(offset))
    unit = shares.reach(centre).max(0)
    centred = shares.about(centre, unit[None])

    # This is only rounding, but it carries the derivative of the mean.
    residual = centred.first.total.sum(0)
    mean = centre.high[0] + (centre.low[0] + residual)
    mean_square = centred.second.total.sum(0) - (residual * inverse(unit)) ** 2
    squares = count * xp.maximum(mean_square, 0)
    per_root = inverse(xp.sqrt(constant(squares)))
    statistics = Statistics(
        count=count,
        mean=mean,
        variance=squares / (count - 1) * unit * unit,
        deviation=unit * xp.sqrt(constant(squares) / xp.maximum(count - 1, 1)),
        third=None if sums.third is None else count * centred.third.sum(0) * per_root**3,
        fourth=None if sums.fourth is None else count * centred.fourth.sum(0) * per_root**4,
        shifts=constant(centred.first.total - shares.count.total * residual[None]),
        n_shares=(sums.count.high > 0).astype(count.dtype).sum(0),
    )
    return take(statistics, (..., 0))


def _per_value(sums: PowerSums, count: Any) -> PowerSums:
    """Each share as one column, with every sum divided by `count` so that none can overflow."""
    peak = sums.peak.max(-1, keepdims=True)
    shrink = sums.peak * inverse(peak)

    def join(terms: Any) -> Any:
        return (terms / count).sum(-1, keepdims=True)

    return PowerSums(
        count=Sum.of(sums.count.total / count),
        reference=sums.reference,
        first=Sum.of(join(sums.first.total)),
        peak=peak,
        second=Sum.of(join(sums.second.total * shrink**2)),
        third=None if sums.third is None else join(sums.third * shrink**3),
        fourth=None if sums.fourth is None else join(sums.fourth * shrink**4),
    )
