"""The mean and the variance over paths, with their errors and flags, in NumPy or under `jit`."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from jaxmc._core.jaxprs.kinds import Kind
from jaxmc._core.tree import constant, namespace
from jaxmc.processes.precision import is_out_of_range, is_unresolved, is_within_one_float
from jaxmc.stats.estimate import Estimate, make_estimate, with_flags
from jaxmc.stats.flags import Flag, flag_if
from jaxmc.stats.moments import estimate_independent
from jaxmc.stats.pooling import Statistics
from jaxmc.stats.tails import Tail
from jaxmc.stats.unseen import doubt_unseen


class OverPaths(NamedTuple):
    mean: Estimate
    variance: Estimate


def estimate_over_paths(found: Statistics, peaks: Any, kind: Kind, can_vary: Any, flag_bits: Any) -> OverPaths:
    """Arrays have an axis of times first, as have `can_vary` and `flag_bits`. `peaks` has a last axis of pools."""
    mean, variance = _of_event(found) if kind == "indicator" else _of_number(found, peaks)
    never_varied = (found.deviation == 0) & can_vary[:, None]
    # A constant has a variance of 0 whatever its own value, so the variance is in doubt only where the mean is.
    doubted = doubt_unseen(mean, kind, never_varied, found.count)
    variance = doubt_unseen(variance, kind, doubted.flag_bits != mean.flag_bits, found.count)
    return OverPaths(_spoil(doubted, flag_bits), _spoil(variance, flag_bits))


def doubt_precision(both: OverPaths, found: Statistics, dtype: Any, must_vary: Any, *, is_state: bool) -> OverPaths:
    """Flag what floats of `dtype` cannot resolve.

    A mean's error is never below the spacing of floats. But a state that moves within one spacing looks still to the
    functions that drive it, so its mean is in doubt too.
    """
    lost_noise = must_vary & (found.deviation == 0) & (found.count > 1)
    variance_fails = lost_noise | is_unresolved(found, dtype) | is_out_of_range(found)
    mean_fails = is_within_one_float(found, dtype) & is_state
    return OverPaths(
        mean=with_flags(both.mean, flag_if(mean_fails, Flag.LOW_PRECISION)),
        variance=with_flags(both.variance, flag_if(variance_fails, Flag.LOW_PRECISION)),
    )


def doubt_counts(both: OverPaths, found: Statistics, must_vary: Any) -> OverPaths:
    """A count that can change, and is the same on every path, has missed an event."""
    missed = must_vary & (found.deviation == 0)
    return OverPaths(*(doubt_unseen(each, "indicator", missed, found.count) for each in both))


def _of_number(found: Statistics, peaks: Any) -> OverPaths:
    xp = namespace(found)
    whole = found.deviation * xp.sqrt(found.count - 1)
    heavy = Tail.of(peaks, found.count).is_heavy(whole)
    mean = with_flags(estimate_independent(found), flag_if(heavy, Flag.HEAVY_TAIL))
    # The error of a variance needs a finite kurtosis too, with which `fourth` falls as 1 / n.
    few_carry_it = found.fourth > xp.maximum(2 / xp.cbrt(found.count), 0.05)
    flags = mean.flag_bits | flag_if(few_carry_it, Flag.HEAVY_TAIL)
    return OverPaths(mean, make_estimate(found.variance, _error_of_variance(found), mean.ess, mean.dof, flags))


def _of_event(found: Statistics) -> OverPaths:
    """Agresti and Coull's two extra hits and misses keep the error true when few paths hit."""
    xp = namespace(found)
    n = found.count
    flags = estimate_independent(found).flag_bits
    probability = xp.clip(found.mean, 0, 1)
    padded = (n * probability + 2) / (n + 4)
    error = xp.sqrt(padded * (1 - padded) / (n + 4))
    variance_error = xp.maximum(_error_of_variance(found), error * xp.abs(1 - 2 * probability))
    return OverPaths(
        mean=make_estimate(probability, error, n, n - 1, flags),
        variance=make_estimate(found.variance, variance_error, n, n - 1, flags),
    )


def _error_of_variance(found: Statistics) -> Any:
    xp = namespace(found)
    n = found.count
    relative = xp.sqrt(xp.maximum(found.fourth - (n - 3) / (n - 1) / n, 0))
    error = constant(found.variance) * relative
    # A variance that underflows is known only to be below the smallest float.
    return xp.where(found.deviation > 0, xp.maximum(error, np.finfo(error.dtype).tiny), error)


def _spoil(estimate: Estimate, flag_bits: Any) -> Estimate:
    """Add the flags of each time. Where something was not finite, show no number."""
    estimate = with_flags(estimate, flag_bits)
    xp = namespace(estimate)
    broken = estimate.flag_bits & np.uint32(Flag.NON_FINITE) != 0
    value = xp.where(broken, np.nan, estimate.value)
    error = xp.where(broken, np.nan, estimate.error)
    return dataclasses.replace(estimate, value=value, error=error)
