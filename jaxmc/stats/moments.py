"""The streaming mean and variance of a user's own samples."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike, DTypeLike

from jaxmc._core.tree import default_float, namespace, struct, take
from jaxmc.stats.centring import Centred, as_two_floats
from jaxmc.stats.estimate import Estimate, make_estimate
from jaxmc.stats.flags import Flag, flag_if
from jaxmc.stats.pooling import Statistics, pool
from jaxmc.stats.sums import PowerSums

FEWEST_SAMPLES = 30


@struct
class Moments:
    """The count, mean and variance of independent samples that arrive in batches.

    Nothing stalls or cancels: sums are compensated, and the variance is built from deviations about the mean.
    The error bar holds in any units, even where the variance itself is beyond the range of a float.

    >>> moments = mc.stats.Moments.empty().update(jnp.array([1.0, 2.0])).update(jnp.array([3.0, 6.0]))
    >>> float(moments.count), float(moments.mean), round(float(moments.variance), 3)
    (4.0, 3.0, 4.667)
    """

    _sums: PowerSums

    @staticmethod
    def empty(shape: tuple[int, ...] = (), dtype: DTypeLike | None = None) -> "Moments":
        """No samples yet, each of the given shape."""
        sizes = (shape,) if isinstance(shape, int) else tuple(shape)
        return Moments(jax.device_put(PowerSums.empty(sizes, dtype or default_float())))

    def update(self, samples: ArrayLike) -> "Moments":
        """Add the samples along the first axis."""
        batch = jnp.asarray(samples)
        shape = self._sums.peak.shape[:-1]
        if batch.ndim == 0 or batch.shape[1:] != shape:
            raise ValueError(f"samples has shape {batch.shape}; give a first axis of samples, then {shape}")
        return Moments(_update(self._sums, batch)) if len(batch) else self

    def merge(self, other: "Moments") -> "Moments":
        """The moments of both sets of samples together."""
        return Moments(_merge(self._sums, other._sums))

    @property
    def count(self) -> jax.Array:
        return _read(self._sums).count

    @property
    def mean(self) -> jax.Array:
        return _read(self._sums).mean

    @property
    def variance(self) -> jax.Array:
        """The unbiased sample variance."""
        return _read(self._sums).variance

    def estimate(self) -> Estimate:
        """The mean and its standard error."""
        return _estimate(self._sums)


def estimate_independent(found: Statistics) -> Estimate:
    """The mean of independent values. A single one has no error bar."""
    xp = namespace(found)
    count = found.count
    error = xp.where(count > 1, found.deviation / xp.sqrt(count), xp.nan)
    return make_estimate(found.mean, error, count, count - 1, flag_if(count < FEWEST_SAMPLES, Flag.FEW_SAMPLES))


_merge = jax.jit(PowerSums.merge)


@jax.jit
def _update(sums: PowerSums, batch: jax.Array) -> PowerSums:
    values = as_two_floats(jnp.moveaxis(batch, 0, -1), sums.peak.dtype)
    return _merge(sums, PowerSums.of(Centred.of(values, np.uint32(len(batch)))))


@jax.jit
def _read(sums: PowerSums) -> Statistics:
    return pool(take(sums, None))


@jax.jit
def _estimate(sums: PowerSums) -> Estimate:
    return estimate_independent(_read(sums))
