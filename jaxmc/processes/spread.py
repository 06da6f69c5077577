"""The first four moments of observables over paths: enough for a mean, a variance and both error bars."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxmc._core.tree import namespace, struct
from jaxmc.stats.estimate import Estimate, make_estimate
from jaxmc.stats.flags import Flag, flag_if
from jaxmc.stats.moments import FEWEST_SAMPLES, Moments, Sum


@struct
class Spread:
    """Moments of independent samples. `pool` and the estimates also work in NumPy, where they compile nothing.

    Attributes:
        moments: Their count, mean and variance.
        third: The summed cubes of the deviations, in units that make the summed squares 1. In the user's units
            a float32 would underflow at nanometres.
        fourth: The same for fourth powers. Its inverse is the number of samples that carry the variance.
    """

    moments: Moments
    third: jax.Array
    fourth: jax.Array

    @staticmethod
    def of(values: jax.Array, counted: jax.Array) -> "Spread":
        """The moments of each row, over the columns that `counted` marks."""
        count = counted.sum(dtype=values.dtype)
        offset = jnp.where(counted[None], values - values[:, :1], 0).sum(-1) / jnp.maximum(count, 1)
        deviations = jnp.where(counted[None], values - values[:, :1] - offset[:, None], 0)
        squares = (deviations**2).sum(-1)
        scaled = lax.stop_gradient(deviations * _inverse_root(squares)[:, None])
        moments = _moments(jnp.broadcast_to(count, offset.shape), values[:, 0] + offset, squares)
        return Spread(moments, (scaled**3).sum(-1), (scaled**4).sum(-1))

    def merge(self, other: "Spread") -> "Spread":
        """The moments of both sets of samples together."""
        moments = self.moments.merge(other.moments)
        whole, ours, theirs = lax.stop_gradient((moments, self, other))
        return Spread(moments, *(a + b for a, b in zip(ours._about(whole), theirs._about(whole), strict=True)))

    def pool(self) -> "Spread":
        """The moments of the few sets of samples along the first axis, together."""
        counts, means = self.moments.count, self.moments.mean
        mean = means[0] + (counts * (means - means[:1])).sum(0) / counts.sum(0)
        squares = (_squares(self.moments) + counts * (means - mean[None]) ** 2).sum(0)
        whole = _moments(counts.sum(0), mean, squares)
        shares = self._about(jax.tree.map(lambda leaf: leaf[None], whole))
        return Spread(whole, *(share.sum(0) for share in shares))

    def _about(self, whole: Moments) -> tuple[jax.Array, jax.Array]:
        """Our share of the `third` and `fourth` of a larger set, by the binomial theorem."""
        xp, unit, n = namespace(self), _inverse_root(_squares(whole)), self.moments.count
        size = xp.sqrt(_squares(self.moments)) * unit
        gap = xp.where(n > 0, self.moments.mean - whole.mean, 0) * unit
        cubes = self.third * size**3
        fourths = self.fourth * size**4 + 4 * gap * cubes + 6 * (gap * size) ** 2 + n * gap**4
        return cubes + 3 * gap * size**2 + n * gap**3, fourths

    def estimates(self, *, is_event: bool) -> tuple[Estimate, Estimate]:
        """The mean and the variance. An event is an observable that was a boolean."""
        xp, n, mean, variance = namespace(self), self.moments.count, self.moments.mean, self.moments.variance
        mean_error = xp.sqrt(variance / n)
        variance_error = variance * xp.sqrt(xp.maximum(self.fourth - (n - 3) / (n - 1) / n, 0))
        flags = flag_if(n < FEWEST_SAMPLES, Flag.FEW_SAMPLES)
        flags |= flag_if((n > 1) & ~xp.isfinite(variance), Flag.NON_FINITE)
        if is_event:
            # Agresti and Coull's two extra hits and misses keep the error true when few paths, or none, hit.
            mean = xp.clip(mean, 0, 1)
            padded = (n * mean + 2) / (n + 4)
            mean_error = xp.sqrt(padded * (1 - padded) / (n + 4))
            variance_error = xp.maximum(variance_error, mean_error * xp.abs(1 - 2 * mean))
        else:
            # With a finite kurtosis `fourth` falls as 1/n; with an infinite variance it stays near 1/2.
            flags |= flag_if(self.fourth > xp.maximum(2 / xp.cbrt(n), 0.05), Flag.HEAVY_TAIL)
        return make_estimate(mean, mean_error, n, n - 1, flags), make_estimate(
            variance, variance_error, n, n - 1, flags
        )


def _moments(*count_mean_squares: Any) -> Moments:
    return Moments(*(Sum(field, namespace(field).zeros_like(field)) for field in count_mean_squares))


def _squares(moments: Moments) -> jax.Array:
    return moments._squares.total  # Unlike the variance, it is defined for one sample.


def _inverse_root(squares: jax.Array) -> jax.Array:
    xp = namespace(squares)
    return xp.where(squares > 0, 1 / xp.sqrt(squares), 0)
