"""What floats cannot resolve, for every kind of run."""

from typing import Any

import jax.numpy as jnp

from jaxmc._core.tree import namespace
from jaxmc.stats.flags import Flag, flag_if

# Rounding a Gaussian's log-density to multiples of u moves its variance by this times u^1.5, in standard deviations.
_STAIRCASE_BIAS = 0.16


def spacing(x: Any, dtype: Any = None) -> Any:
    """The gap between floats near x, or up to twice that. Subnormal numbers count as 0."""
    info = jnp.finfo(x.dtype if dtype is None else dtype)
    return namespace(x).maximum(abs(x) * float(info.eps), float(info.tiny))


def flag_underflow(error: Any, is_uncertain: Any) -> Any:
    """An error below the least normal float is not to be had."""
    return flag_if(is_uncertain & (error < jnp.finfo(error.dtype).tiny), Flag.LOW_PRECISION)


def staircase_bias(gap: Any) -> Any:
    """The bias from rounding a log-density to multiples of `gap`, in standard deviations of what is averaged."""
    return _STAIRCASE_BIAS * gap**1.5
