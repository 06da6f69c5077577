"""Running means and batch means of samples that are held in memory."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxmc._core import checks
from jaxmc._core.tree import align, as_inexact
from jaxmc.stats.estimate import Estimate, make_estimate, warn_if_flagged
from jaxmc.stats.flags import Flag, flag_if
from jaxmc.stats.moments import FEWEST_SAMPLES

# Batches are independent enough when each is worth this many independent samples.
_FEWEST_IN_BATCH = 4


def running_mean(samples: ArrayLike) -> Estimate:
    """The mean of the first 1, 2, 3, ... independent samples, along the first axis.

    The first 29 carry the flag `few_samples`, but only the last one warns.

    >>> running = mc.stats.running_mean(jnp.arange(100.0))
    >>> running.value[:3].tolist(), running.error[:2].tolist()
    ([0.0, 0.5, 1.0], [inf, 0.5])
    """
    running = _running_mean(read_samples("samples", samples, fewest=1))
    warn_if_flagged(running[-1])
    return running


@jax.jit
def _running_mean(samples: jax.Array) -> Estimate:
    counts = jnp.broadcast_to(align(jnp.arange(1, len(samples) + 1).astype(samples.dtype), samples), samples.shape)
    deviations = samples - samples[:1]
    means = jnp.cumsum(deviations, 0) / counts
    # Welford's increments are all positive, so their sum cannot cancel.
    increments = (deviations - jnp.roll(means, 1, 0)) * (deviations - means)
    variances = jnp.cumsum(increments, 0) / (counts - 1)
    errors = jnp.where(counts > 1, jnp.sqrt(variances / counts), jnp.inf)
    flags = flag_if(counts < FEWEST_SAMPLES, Flag.FEW_SAMPLES)
    return make_estimate(samples[:1] + means, errors, counts, counts - 1, flags)


def batch_means(samples: ArrayLike, *, n_batches: int = 32) -> Estimate:
    """The mean along the first axis, with its error from the scatter of consecutive batches.

    The samples may be correlated, if each batch is much longer than their memory; if not, the result is flagged.
    No sample is dropped: the batches differ in length by at most one.

    >>> result = mc.stats.batch_means(jnp.repeat(jax.random.normal(jax.random.key(0), (1000,)), 10))
    >>> bool(500 < result.ess < 2000)
    True
    """
    values = read_samples("samples", samples, fewest=2)
    result = _batch_means(values, read_batches(n_batches, values))
    warn_if_flagged(result)
    return result


@functools.partial(jax.jit, static_argnums=1)
def _batch_means(samples: jax.Array, n_batches: int) -> Estimate:
    return from_influence(*centre(samples), n_batches)


def read_samples(name: str, samples: Any, *, fewest: int) -> jax.Array:
    values = as_inexact(samples)
    if values.ndim == 0 or len(values) < fewest or values.dtype.kind == "c":
        raise ValueError(
            f"{name} has shape {values.shape} and type {values.dtype}; "
            f"give at least {fewest} real samples along the first axis"
        )
    return values if values.dtype.itemsize >= 4 else values.astype(np.float32)


def read_batches(n_batches: int | None, samples: jax.Array) -> int | None:
    return None if n_batches is None else checks.count("n_batches", n_batches, minimum=2, maximum=len(samples))


def centre(samples: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The mean and the deviations from it, which stay accurate under a large offset."""
    shifted = samples - samples[:1]
    offset = shifted.mean(0)
    return samples[0] + offset, shifted - offset[None]


def from_influence(value: jax.Array, influence: jax.Array, n_batches: int | None) -> Estimate:
    """The estimate of a statistic whose error is, to first order, the mean of each sample's `influence`."""
    n = len(influence)
    influence = jax.lax.stop_gradient(influence - influence.mean(0, keepdims=True))
    unit = jnp.maximum(jnp.abs(influence).max(0), jnp.finfo(influence.dtype).tiny)
    scaled = influence / unit[None]
    variance = (scaled**2).sum(0) / (n - 1)
    if n_batches is None:
        return make_estimate(
            value, unit * jnp.sqrt(variance / n), n, n - 1, flag_if(n < FEWEST_SAMPLES, Flag.FEW_SAMPLES)
        )
    sizes = np.diff(np.arange(n_batches + 1) * n // n_batches)
    batch = jnp.repeat(jnp.arange(n_batches), sizes, total_repeat_length=n)
    sums = jax.ops.segment_sum(scaled, batch, n_batches, indices_are_sorted=True)
    between_batches = (sums**2 / align(jnp.asarray(sizes, sums.dtype), sums)).sum(0)
    squared_error = between_batches / (n_batches - 1) / n
    ess = jnp.where(squared_error > 0, variance / squared_error, n)
    least_ess = max(FEWEST_SAMPLES, min(_FEWEST_IN_BATCH * n_batches, n / 2))
    few = (ess < least_ess) | (n < FEWEST_SAMPLES)
    return make_estimate(value, unit * jnp.sqrt(squared_error), ess, n_batches - 1, flag_if(few, Flag.FEW_SAMPLES))
