"""Streaming sums, means and variances that stay accurate in float32."""

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike, DTypeLike

from jaxmc._core.tree import as_inexact, default_float, namespace, struct
from jaxmc.stats.estimate import Estimate, make_estimate
from jaxmc.stats.flags import Flag, flag_if

FEWEST_SAMPLES = 30


@struct
class Sum:
    """A running sum that keeps what rounding drops in a second float."""

    high: jax.Array
    low: jax.Array

    @staticmethod
    def zeros(shape: tuple[int, ...], dtype: DTypeLike) -> "Sum":
        return Sum(jnp.zeros(shape, dtype), jnp.zeros(shape, dtype))

    def add(self, term: jax.Array) -> "Sum":
        xp = namespace(self, term)
        term = term + self.low
        high = self.high + term
        kept = high - self.high
        dropped = (self.high - (high - kept)) + (term - kept)
        return Sum(high, xp.where(xp.isfinite(high), dropped, 0))

    @property
    def total(self) -> jax.Array:
        return self.high + self.low


@struct
class Moments:
    """The count, mean and variance of independent samples that arrive in batches.

    Nothing stalls or cancels: sums are compensated, and the variance is built from deviations about the mean.

    >>> moments = mc.stats.Moments.empty().update(jnp.array([1.0, 2.0])).update(jnp.array([3.0, 6.0]))
    >>> float(moments.count), float(moments.mean), round(float(moments.variance), 3)
    (4.0, 3.0, 4.667)
    """

    _count: Sum
    _mean: Sum
    _squares: Sum

    @staticmethod
    def empty(shape: tuple[int, ...] = (), dtype: DTypeLike | None = None) -> "Moments":
        """No samples yet, each of the given shape."""
        return Moments(*(Sum.zeros(shape, dtype or default_float()) for _ in range(3)))

    def update(self, samples: ArrayLike) -> "Moments":
        """Add the samples along the first axis."""
        batch = as_inexact(samples).astype(self.mean.dtype)
        if batch.ndim == 0 or batch.shape[1:] != self.mean.shape:
            raise ValueError(f"samples has shape {batch.shape}; give a first axis of samples, then {self.mean.shape}")
        if len(batch) == 0:
            return self
        rough = batch[0] + jnp.mean(batch - batch[:1], axis=0)
        deviations = batch - rough[None]
        correction = jnp.mean(deviations, axis=0)
        squares = jnp.sum((deviations - correction[None]) ** 2, axis=0)
        zero = jnp.zeros_like(rough)
        return self.merge(Moments(Sum(zero + float(len(batch)), zero), Sum(rough, correction), Sum(squares, zero)))

    def merge(self, other: "Moments") -> "Moments":
        """The moments of both sets of samples together."""
        count = self._count.add(other._count.high).add(other._count.low)
        share = other.count / jnp.maximum(count.total, 1)
        gap = (other._mean.high - self._mean.high) + (other._mean.low - self._mean.low)
        mean = jax.tree.map(lambda a, b: jnp.where(self.count == 0, a, b), other._mean, self._mean.add(gap * share))
        return Moments(count, mean, self._squares.add(other._squares.total + (gap * self.count) * (gap * share)))

    @property
    def count(self) -> jax.Array:
        return self._count.total

    @property
    def mean(self) -> jax.Array:
        return self._mean.total

    @property
    def variance(self) -> jax.Array:
        """The unbiased sample variance."""
        return self._squares.total / (self.count - 1)

    def estimate(self) -> Estimate:
        """The mean and its standard error."""
        flags = flag_if(self.count < FEWEST_SAMPLES, Flag.FEW_SAMPLES)
        return make_estimate(self.mean, jnp.sqrt(self.variance / self.count), self.count, self.count - 1, flags)
