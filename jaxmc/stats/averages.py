"""Running means and batch means of samples that are held in memory."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxmc._core import checks
from jaxmc._core.tree import align
from jaxmc.stats.estimate import Estimate, make_estimate, warn_if_flagged, with_flags
from jaxmc.stats.flags import Flag, flag_if
from jaxmc.stats.moments import FEWEST_SAMPLES
from jaxmc.stats.samples import RANGE_ADVICE, Samples, as_numbers, in_units
from jaxmc.stats.tails import ENOUGH_POOLS, Tail
from jaxmc.stats.unseen import doubt_unseen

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
    warn_if_flagged(running[-1], advice=RANGE_ADVICE)
    return running


@jax.jit
def _running_mean(samples: Samples) -> Estimate:
    offsets = samples.offsets
    counts = jnp.broadcast_to(align(jnp.arange(1, len(offsets) + 1).astype(offsets.dtype), offsets), offsets.shape)
    means = jnp.cumsum(offsets, 0) / counts
    # Welford's increments are all positive, so their sum cannot cancel.
    increments = (offsets - jnp.roll(means, 1, 0)) * (offsets - means)
    variances = jnp.cumsum(increments, 0) / (counts - 1)
    errors = jnp.where(counts > 1, jnp.sqrt(variances / counts), jnp.inf)
    flags = flag_if(counts < FEWEST_SAMPLES, Flag.FEW_SAMPLES)
    scaled = make_estimate(means, errors, counts, counts - 1, flags)
    running = in_units(scaled, samples.exponent[None], samples.origin[None])
    return _doubt_tails(running, samples, errors == 0, counts)


def batch_means(samples: ArrayLike, *, n_batches: int = 32) -> Estimate:
    """The mean along the first axis, with its error from the scatter of consecutive batches.

    The samples may be correlated, if each batch is much longer than their memory; if not, the result is flagged.
    No sample is dropped: the batches differ in length by at most one.

    >>> result = mc.stats.batch_means(jnp.repeat(jax.random.normal(jax.random.key(0), (1000,)), 10))
    >>> bool(500 < result.ess < 2000)
    True
    """
    values = read_samples("samples", samples, fewest=2)
    result = mean_of(values, read_batches(n_batches, values))
    warn_if_flagged(result, advice=RANGE_ADVICE)
    return result


@functools.partial(jax.jit, static_argnums=1)
def mean_of(samples: Samples, n_batches: int | None) -> Estimate:
    scaled = from_influence(samples.offsets.mean(0), samples.offsets, n_batches)
    mean = in_units(scaled, samples.exponent, samples.origin)
    never_varied = (samples.offsets == 0).all(0)
    return _doubt_tails(mean, samples, never_varied, float(len(samples.offsets)))


def _doubt_tails(mean: Estimate, samples: Samples, never_varied: jax.Array, count: Any) -> Estimate:
    """Flag an event that was never seen, or seen a few times, and a variance that looks infinite."""
    may_be_event = jnp.broadcast_to((samples.origin == 0) | (samples.origin == 1), never_varied.shape)
    mean = doubt_unseen(mean, "indicator", never_varied & may_be_event, count)
    n = len(samples.offsets)
    if n < ENOUGH_POOLS:
        return mean
    squares = jnp.moveaxis(jax.lax.stop_gradient(samples.deviations) ** 2, 0, -1)
    padded = jnp.pad(squares, [(0, 0)] * (squares.ndim - 1) + [(0, -n % ENOUGH_POOLS)])
    pools = padded.reshape(*squares.shape[:-1], padded.shape[-1] // ENOUGH_POOLS, ENOUGH_POOLS).sum(-2)
    tail = Tail.of(jnp.sqrt(pools), jnp.full(pools.shape[:-1], n, pools.dtype))
    is_heavy = tail.is_heavy(jnp.sqrt(pools.sum(-1)))
    return with_flags(mean, flag_if(jnp.broadcast_to(is_heavy, never_varied.shape), Flag.HEAVY_TAIL))


def read_samples(name: str, samples: Any, *, fewest: int) -> Samples:
    values = as_numbers(samples)
    if values.ndim == 0 or len(values) < fewest or values.dtype.kind == "c":
        raise ValueError(
            f"{name} has shape {values.shape} and type {values.dtype}; "
            f"give at least {fewest} real samples along the first axis"
        )
    return Samples.of(values)


def read_batches(n_batches: int | None, samples: Samples) -> int | None:
    most = len(samples.offsets)
    return None if n_batches is None else checks.count("n_batches", n_batches, minimum=2, maximum=most)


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
    edges = np.arange(n_batches + 1) * n // n_batches
    sizes = np.diff(edges)
    sums = _sum_batches(scaled, edges[:-1], sizes)
    between_batches = (sums**2 / align(jnp.asarray(sizes, sums.dtype), sums)).sum(0)
    squared_error = between_batches / (n_batches - 1) / n
    ess = jnp.where(squared_error > 0, variance / squared_error, n)
    least_ess = max(FEWEST_SAMPLES, min(_FEWEST_IN_BATCH * n_batches, n / 2))
    few = (ess < least_ess) | (n < FEWEST_SAMPLES)
    return make_estimate(value, unit * jnp.sqrt(squared_error), ess, n_batches - 1, flag_if(few, Flag.FEW_SAMPLES))


def _sum_batches(values: jax.Array, starts: np.ndarray, sizes: np.ndarray) -> jax.Array:
    """Each batch is gathered, since a GPU would add the terms of a scatter in a different order each time."""
    places = jnp.arange(sizes.max())[None]
    batches = jnp.take(values, starts[:, None] + places, axis=0, mode="clip")
    return jnp.where(align(places < sizes[:, None], batches), batches, 0).sum(1)
