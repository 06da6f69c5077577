"""The rule for importance weights that have collapsed onto a few samples."""

from typing import Any

import jax

from jaxmc._core.tree import namespace
from jaxmc.stats.flags import Flag, flag_if

# Weights of infinite variance still look as if they kept a tenth of the samples.
LEAST_KEPT = 0.25


def fraction_kept(mean: Any, variance: Any) -> Any:
    """Kish's effective sample size over the actual one, from the mean and the variance of the weights.

    It is 1 for equal weights, and 1 / n when one of n samples holds them all.
    """
    return 1 / (1 + variance / mean / mean)


def collapse_flag(kept: Any, *, least: Any = LEAST_KEPT, flag: Flag = Flag.HEAVY_TAIL) -> jax.Array:
    """`flag` where the fraction `kept` is below `least`, or is NaN because every weight was 0 or one overflowed."""
    return flag_if(~namespace(kept, least).greater_equal(kept, least), flag)
