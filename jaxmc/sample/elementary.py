"""Distributions whose inverse CDF is elementary. Each value takes one number."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike, DTypeLike

from jaxmc._core.checks import FINITE, NON_NEGATIVE, POSITIVE, Domain
from jaxmc.sample.arguments import Shape, float_dtype, require_together
from jaxmc.sample.draws import Draws
from jaxmc.sample.laws import Law, draw
from jaxmc.sample.resolution import check_resolution, lump_of_interval, lump_of_width
from jaxmc.stats.rounding import spacing


def uniform(
    key: Any, shape: Shape = None, *, low: ArrayLike = 0.0, high: ArrayLike = 1.0, dtype: DTypeLike | None = None
) -> jax.Array:
    """Uniform between `low` and `high`, and equal to neither if any float lies between them.

    >>> x = mc.sample.uniform(jax.random.key(0), 10**5, low=2.0, high=3.0)
    >>> bool(2 < x.min() < x.max() < 3)
    True
    """
    samples = draw(key, _UNIFORM, (low, high), shape, float_dtype(dtype))
    require_together("high", high, lambda low, high: high >= low, (low, high), "a number of at least low")
    check_resolution(samples, lump_of_interval, low=low, high=high)
    return samples


def exponential(key: Any, shape: Shape = None, *, rate: ArrayLike = 1.0, dtype: DTypeLike | None = None) -> jax.Array:
    """Exponential with mean ``1 / rate``.

    >>> round(float(mc.sample.exponential(jax.random.key(0), 10**5, rate=2.0).mean()), 1)
    0.5
    """
    samples = draw(key, _EXPONENTIAL, (rate,), shape, float_dtype(dtype))
    check_resolution(samples, lambda real, rate: lump_of_width(real, 0.0, 1 / rate), rate=rate)
    return samples


def cauchy(
    key: Any, shape: Shape = None, *, loc: ArrayLike = 0.0, scale: ArrayLike = 1.0, dtype: DTypeLike | None = None
) -> jax.Array:
    """Cauchy, or Lorentzian, with median `loc` and half-width `scale`.

    >>> round(float(jnp.median(mc.sample.cauchy(jax.random.key(0), 10**5, loc=5.0))))
    5
    """
    samples = draw(key, _CAUCHY, (loc, scale), shape, float_dtype(dtype))
    check_resolution(samples, lambda real, loc, scale: lump_of_width(real, loc, math.pi * scale), loc=loc, scale=scale)
    return samples


def power_law(
    key: Any,
    exponent: ArrayLike,
    shape: Shape = None,
    *,
    low: ArrayLike = 0.0,
    high: ArrayLike = 1.0,
    dtype: DTypeLike | None = None,
) -> jax.Array:
    """Density proportional to ``x**exponent`` between `low` and `high`.

    `low` may be 0 if the exponent is above -1, and `high` may be infinite if it is below -1.

    >>> round(float(mc.sample.power_law(jax.random.key(0), 3.0, 10**5).mean()), 1)
    0.8
    """
    samples = draw(key, _POWER_LAW, (exponent, low, high), shape, float_dtype(dtype))
    require_together("high", high, lambda low, high: high > low, (low, high), "a number above low")
    fix = "more than -1 if low is 0, and less than -1 if high is infinite"
    require_together("exponent", exponent, _is_normalisable, (exponent, low, high), fix)
    check_resolution(samples, _power_law_lump, exponent=exponent, low=low, high=high)
    return samples


def clamp(x: jax.Array, low: ArrayLike, high: ArrayLike) -> jax.Array:
    """Undo rounding that left the support. Unlike `clip`, it keeps the derivative."""
    return _clamp(x, jnp.asarray(low, x.dtype), jnp.asarray(high, x.dtype))


@jax.custom_jvp
def _clamp(x: jax.Array, low: jax.Array, high: jax.Array) -> jax.Array:
    return jnp.clip(x, low, high)


_clamp.defjvp(lambda primals, tangents: (_clamp(*primals), tangents[0]))


def _uniform(draws: Draws, low: jax.Array, high: jax.Array) -> jax.Array:
    u = draws.uniform()
    bottom, top = lax.stop_gradient(jnp.broadcast_arrays(low, high))
    x = clamp(low * (1 - u) + high * u, jnp.nextafter(bottom, top), jnp.nextafter(top, bottom))
    return jnp.where(high >= low, x, np.nan)


def _exponential(draws: Draws, rate: jax.Array) -> jax.Array:
    return jnp.log(draws.uniform()) * (-1 / rate)


def _cauchy(draws: Draws, loc: jax.Array, scale: jax.Array) -> jax.Array:
    # tan(pi (u - 1/2)), measured from the nearer end, where the tail needs the precision.
    u = draws.uniform()
    v = draws.complement()
    side = jnp.where(u < v, -1, 1).astype(u.dtype)
    angle = math.pi * jnp.minimum(u, v)
    return loc + scale * side / jnp.tan(angle)


def _is_normalisable(exponent: Any, low: Any, high: Any) -> Any:
    return ((low > 0) | (exponent > -1)) & ((high < math.inf) | (exponent < -1))


def _power_law_lump(dtype: Any, exponent: Any, low: Any, high: Any) -> Any:
    """The mass of one float at the denser end, or the mass beyond the range of the floats."""
    info = jnp.finfo(dtype)
    s = exponent + 1
    span = np.log(high) - np.log(low)
    log_width = np.where(s == 0, span, -np.expm1(-abs(s) * span) / abs(s))
    end = np.where(s >= 0, high, low)
    too_small = np.where(low == 0, (float(info.tiny) / high) ** s, 0)
    too_large = np.where(high == np.inf, (float(info.max) / low) ** s, 0)
    return np.maximum(spacing(end, dtype) / (end * log_width), too_small + too_large)


def _log_ratio(high: jax.Array, low: jax.Array) -> jax.Array:
    """Close ends would cancel in a difference of logarithms, and distant ones overflow in a quotient."""
    are_close = high < 2 * low
    excess = jnp.where(are_close, high - low, 0) / jnp.where(are_close, low, 1)
    return jnp.where(are_close, jnp.log1p(excess), jnp.log(high) - jnp.log(low))


def _power_law(draws: Draws, exponent: jax.Array, low: jax.Array, high: jax.Array) -> jax.Array:
    """Solves x^s = low^s + u (high^s - low^s), with s = exponent + 1, as a ratio to the end with the larger power."""
    s = exponent + 1
    info = jnp.finfo(draws.dtype)
    rising = s >= 0
    bounded = (low > 0) & (high < math.inf)
    u = draws.uniform()
    v = draws.complement()
    near = jnp.where(rising, u, v)
    far = jnp.where(rising, v, u)
    # Branches that are not taken get harmless numbers, or their derivatives would be NaN.
    span = _log_ratio(jnp.where(bounded, high, 2), jnp.where(bounded, low, 1))
    decay = abs(s) * span
    gentle = bounded & (decay < 1)
    flat = bounded & (decay < float(info.eps) ** (1 / 3))
    log_power = jnp.where(
        gentle,
        jnp.log1p(far * jnp.expm1(-jnp.minimum(decay, 1))),
        jnp.log(near + far * jnp.where(bounded, jnp.exp(-decay), 0)),
    )
    first_order = jnp.where(rising, -far, far) * span
    series = first_order + s * span**2 * near * far / 2
    log_ratio = jnp.where(flat, series, log_power / jnp.where(flat, 1, s))
    # A ratio beyond the range of the floats is applied in two halves.
    is_vast = abs(log_ratio) > -math.log(info.tiny) - 1
    factor = jnp.exp(jnp.where(is_vast, log_ratio / 2, log_ratio))
    x = jnp.where(rising, high, low) * factor * jnp.where(is_vast, factor, 1)
    x = clamp(x, jnp.maximum(low, info.tiny), jnp.minimum(high, info.max))
    return jnp.where((high > low) & _is_normalisable(exponent, low, high), x, np.nan)


_UNIFORM = Law(_uniform, {"low": FINITE, "high": FINITE})
_EXPONENTIAL = Law(_exponential, {"rate": POSITIVE})
_CAUCHY = Law(_cauchy, {"loc": FINITE, "scale": NON_NEGATIVE})
_POWER_LAW = Law(
    _power_law, {"exponent": FINITE, "low": NON_NEGATIVE, "high": Domain(lambda x: x > 0, "a number above 0")}
)
