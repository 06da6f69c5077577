"""Samples in memory as offsets from the first, in units of a power of two, so that their size costs no accuracy."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxmc._core.tree import default_float, is_traced, struct
from jaxmc.stats.centring import as_two_floats
from jaxmc.stats.estimate import Estimate, make_estimate
from jaxmc.stats.flags import Flag, flag_if
from jaxmc.stats.rounding import flag_underflow


@struct
class Samples:
    """Sample i is ``origin + offsets[i] * 2**exponent``, and no offset is much above 1.

    Attributes:
        spacing: The gap between the floats that the samples came in, in the unit of the offsets; 0 for integers.
    """

    origin: Any
    offsets: Any
    exponent: Any
    spacing: Any

    @staticmethod
    def of(values: Any) -> "Samples":
        """Along the first axis of what `as_numbers` returns."""
        return _split_on_host(values) if _is_too_wide(values) else _split(values)

    @property
    def deviations(self) -> jax.Array:
        """From the mean, in the unit of the offsets."""
        return self.offsets - self.offsets.mean(0, keepdims=True)

    @property
    def mean(self) -> jax.Array:
        return self.origin + times_power_of_two(self.offsets.mean(0), self.exponent)

    @property
    def is_coarse(self) -> jax.Array:
        """Whether rounding, which adds spacing^2 / 12 to the variance, has moved that by about its error."""
        variance = (self.deviations**2).mean(0)
        return (variance > 0) & (self.spacing**2 / 12 > variance * len(self.offsets) ** -0.5)


def as_numbers(samples: Any) -> Any:
    """An array with all its digits: what JAX would round to 32 bits stays in NumPy."""
    if isinstance(samples, jax.Array) or is_traced(samples):
        return jnp.asarray(samples)
    array = np.asarray(samples)
    return array if array.dtype.kind in "biuf" else jnp.asarray(samples)


def _is_too_wide(values: Any) -> bool:
    return values.dtype.kind in "iuf" and values.dtype.itemsize > default_float().itemsize


def _split_on_host(values: np.ndarray) -> Samples:
    real = default_float()
    with np.errstate(all="ignore"):
        # Unsigned differences wrap around, and are right when read as signed.
        shifted = (values - values[:1]).astype(np.int64 if values.dtype.kind == "u" else values.dtype)
        _, exponent = np.frexp(abs(shifted).max(0))
        offsets = np.ldexp(shifted, -exponent).astype(real)
        return Samples(values[0].astype(real), offsets, exponent, np.zeros(exponent.shape, real))


@jax.jit
def _split(values: jax.Array) -> Samples:
    is_inexact = jnp.issubdtype(values.dtype, jnp.inexact)
    dtype = values.dtype if is_inexact and values.dtype.itemsize >= 4 else np.float32 if is_inexact else default_float()
    parts = as_two_floats(values, dtype)
    first = jax.tree.map(lambda part: part[:1], parts)
    shifted = parts.minus(first)
    _, exponent = jnp.frexp(abs(lax.stop_gradient(shifted)).max(0))
    origin = first.total[0]
    relative_gap = float(jnp.finfo(values.dtype).eps) if is_inexact else 0.0
    spacing = times_power_of_two(abs(lax.stop_gradient(origin)), -exponent) * relative_gap
    return Samples(origin, times_power_of_two(shifted, -exponent[None]), exponent, spacing)


def times_power_of_two(x: jax.Array, exponent: jax.Array) -> jax.Array:
    """Exact, and in two halves, as the power alone may be beyond the floats."""
    info = jnp.finfo(x.dtype)
    half = exponent // 2
    for part in half, exponent - half:
        biased = jnp.clip(part, info.minexp, info.maxexp - 1).astype(f"int{info.bits}") + (info.maxexp - 1)
        x = x * lax.bitcast_convert_type(biased << info.nmant, info.dtype).astype(x.dtype)
    return x


def in_units(scaled: Estimate, exponent: jax.Array, origin: Any = 0) -> Estimate:
    """``origin + scaled * 2**exponent``, flagged where the floats cannot hold it or its error."""
    value = origin + times_power_of_two(scaled.value, exponent)
    error = times_power_of_two(scaled.error, exponent)
    overflows = jnp.isfinite(scaled.error) & (jnp.isinf(error) | jnp.isinf(value))
    flags = scaled.flag_bits | flag_underflow(error, scaled.error > 0) | flag_if(overflows, Flag.LOW_PRECISION)
    return make_estimate(value, error, scaled.ess, scaled.dof, flags)


RANGE_ADVICE = {
    Flag.LOW_PRECISION: "the floats cannot hold the answer, or the differences between the samples; "
    "use units in which the samples are near 1, subtract large offsets, or switch on jax_enable_x64"
}
