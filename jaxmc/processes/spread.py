"""The first four moments of an observable over paths: enough for its mean, its variance and both error bars."""

import jax
import jax.numpy as jnp
from jax import lax

from jaxmc._tree import as_inexact, static, struct
from jaxmc.stats.estimate import Estimate, make_estimate
from jaxmc.stats.flags import Flag, flag_if
from jaxmc.stats.moments import FEWEST_SAMPLES, Moments, Sum


@struct
class Spread:
    """Moments of independent samples.

    Attributes:
        moments: Their count, mean and variance.
        third: The summed cubes of the deviations, in units that make the summed squares 1. In the user's units
            a float32 would underflow at nanometres.
        fourth: The same for fourth powers. Its inverse is the number of samples that carry the variance.
        is_event: Whether the samples are booleans.
    """

    moments: Moments
    third: jax.Array
    fourth: jax.Array
    is_event: bool = static()

    @staticmethod
    def of(samples: jax.Array, counted: jax.Array) -> "Spread":
        """The moments along the last axis, of the samples that `counted` marks."""
        values = as_inexact(samples)
        counted = jnp.broadcast_to(counted, values.shape)
        count = counted.sum(-1, dtype=values.dtype)
        shifted = jnp.where(counted, values - values[..., :1], 0)
        offset = shifted.sum(-1) / jnp.maximum(count, 1)
        deviations = jnp.where(counted, shifted - offset[..., None], 0)
        squares, zero = (deviations**2).sum(-1), jnp.zeros_like(count)
        scaled = lax.stop_gradient(deviations * _inverse_root(squares)[..., None])
        moments = Moments(Sum(count, zero), Sum(values[..., 0], zero).add(offset), Sum(squares, zero))
        return Spread(moments, (scaled**3).sum(-1), (scaled**4).sum(-1), samples.dtype == bool)

    def merge(self, other: "Spread") -> "Spread":
        """The moments of both sets of samples together."""
        moments = self.moments.merge(other.moments)
        whole, ours, theirs = lax.stop_gradient((moments, self, other))
        third, fourth = (a + b for a, b in zip(ours._about(whole), theirs._about(whole), strict=True))
        return Spread(moments, third, fourth, self.is_event)

    def _about(self, whole: Moments) -> tuple[jax.Array, jax.Array]:
        """Our share of the `third` and `fourth` of a larger set, by the binomial theorem."""
        unit, n = _inverse_root(_squares(whole)), self.moments.count
        size = jnp.sqrt(_squares(self.moments)) * unit
        gap = jnp.where(n > 0, self.moments.mean - whole.mean, 0) * unit
        cubes = self.third * size**3
        fourths = self.fourth * size**4 + 4 * gap * cubes + 6 * (gap * size) ** 2 + n * gap**4
        return cubes + 3 * gap * size**2 + n * gap**3, fourths

    def mean(self) -> Estimate:
        n, mean = self.moments.count, self.moments.mean
        error = jnp.sqrt(self.moments.variance / n)
        if self.is_event:
            # Agresti and Coull's two extra hits and misses keep the error true when few paths, or none, hit.
            padded = (n * mean + 2) / (n + 4)
            error = jnp.sqrt(padded * (1 - padded) / (n + 4))
        return make_estimate(mean, error, n, n - 1, self._flags())

    def variance(self) -> Estimate:
        n, variance = self.moments.count, self.moments.variance
        relative = jnp.maximum(self.fourth - (n - 3) / (n * (n - 1)), 0)
        error = variance * jnp.sqrt(relative)
        if self.is_event:
            error = jnp.maximum(error, self.mean().error * jnp.abs(1 - 2 * self.moments.mean))
        return make_estimate(variance, error, n, n - 1, self._flags())

    def _flags(self) -> jax.Array:
        n = self.moments.count
        # With a finite kurtosis `fourth` falls as 1/n; with an infinite variance it stays near 1/2.
        dominated = (self.fourth > jnp.maximum(2 / jnp.cbrt(n), 0.05)) & (not self.is_event)
        overflowed = (n > 1) & ~jnp.isfinite(self.moments.variance)
        few = flag_if(n < FEWEST_SAMPLES, Flag.FEW_SAMPLES)
        return few | flag_if(dominated, Flag.HEAVY_TAIL) | flag_if(overflowed, Flag.NON_FINITE)


def is_spread(node: object) -> bool:
    return isinstance(node, Spread)


def _squares(moments: Moments) -> jax.Array:
    return jnp.where(moments.count > 1, moments.variance * (moments.count - 1), 0)


def _inverse_root(squares: jax.Array) -> jax.Array:
    return jnp.where(squares > 0, lax.rsqrt(squares), 0)
