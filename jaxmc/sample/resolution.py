"""When floats are too coarse for a distribution.

The measure is the *lump*: the largest probability that rounding gathers on one float. It biases the probability of an
interval by up to half of itself, and n samples measure a probability of 1% to 0.1 / sqrt(n).
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc._core.text import warn
from jaxmc._core.tree import PyTree, is_traced, namespace
from jaxmc.stats.moments import FEWEST_SAMPLES
from jaxmc.stats.rounding import spacing

CURE = "sample the distance from a nearby point, in units near 1, or switch on jax_enable_x64"
# A quantile function is built before the number of samples is known.
TYPICAL_COUNT = 10**5
# Small calls are often repeated, so none is judged as smaller than this.
_LEAST_COUNT = 10**4
# The width of a distribution is judged from at most so many of its samples.
_N_JUDGED = 256
# One over the peak of a normal density, in standard deviations.
NORMAL_WIDTH = math.sqrt(2 * math.pi)


def largest_lump(n_samples: float) -> float:
    """The lump whose bias is about one standard error of a probability of 1%."""
    return 0.25 * _relative_error(n_samples)


def _relative_error(n_samples: float) -> float:
    return max(n_samples, _LEAST_COUNT) ** -0.5


def warn_of_lump(subject: str, lump: Any, n_samples: float, dtype: Any, cure: str = CURE) -> None:
    if not is_traced(lump) and lump > largest_lump(n_samples):
        warn(
            f"{np.dtype(dtype)} is too coarse for {subject}: rounding gathers up to {100 * min(float(lump), 1):.2g}% "
            f"of the probability on one value; {cure}"
        )


def check_resolution(samples: Any, lump_of: Any, **parameters: Any) -> None:
    """Warn if ``lump_of(dtype, *parameters)`` is too large. It sees them before rounding; traced ones pass."""
    if is_traced(parameters) or not samples.size:
        return
    values = np.broadcast_arrays(*(np.asarray(value, float) for value in parameters.values()))
    with np.errstate(all="ignore"):
        lumps = np.asarray(lump_of(samples.dtype, *values))
    worst = lumps.argmax()
    subject = ", ".join(f"{name}={value.flat[worst]:.10g}" for name, value in zip(parameters, values, strict=True))
    warn_of_lump(subject, lumps.flat[worst], samples.size / lumps.size, samples.dtype)


def lump_of_width(dtype: Any, centre: Any, width: Any) -> Any:
    """For a density of 1 / `width` near `centre`. A width of 0 is a point, and is meant."""
    return namespace(centre, width).where(width > 0, spacing(centre, dtype) / width, 0)


def lump_of_interval(dtype: Any, low: Any, high: Any) -> Any:
    return lump_of_width(dtype, namespace(low, high).maximum(abs(low), abs(high)), high - low)


def are_coarse(samples: PyTree) -> Any:
    """Whether any coordinate of the samples, which lie along the first axis, covers too few floats."""
    is_coarse = np.False_
    for leaf in jax.tree.leaves(samples):
        if jnp.issubdtype(leaf.dtype, jnp.floating) and len(leaf) >= FEWEST_SAMPLES:
            width = NORMAL_WIDTH * abs(leaf[:_N_JUDGED] - leaf[:1]).mean(0)
            is_coarse |= (lump_of_width(leaf.dtype, leaf[0], width) > largest_lump(len(leaf))).any()
    return is_coarse


def check_mean(name: str, value: Any, dtype: Any, deviation_of: Any, n_samples: int) -> None:
    """Warn if rounding a parameter moves it by more than the samples can tell: by ``deviation_of(value)`` each."""
    given = np.asarray(value)
    if given.dtype == dtype or not n_samples:
        return
    with np.errstate(all="ignore"):
        deviation = deviation_of(given.astype(float))
        shift = np.where(deviation > 0, abs(given.astype(dtype) - given.astype(float)) / deviation, 0)
    if shift.max() > _relative_error(n_samples / shift.size):
        worst = np.broadcast_to(given, shift.shape).flat[shift.argmax()]
        warn(
            f"{name} is {worst}, and rounding it to {np.dtype(dtype)} moves the mean by {shift.max():.2g} standard "
            "deviations; switch on jax_enable_x64, or, for a probability near 1, count the failures"
        )
