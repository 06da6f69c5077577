"""The jackknife, for any smooth function of means."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc._core import checks
from jaxmc._core.staging import stage
from jaxmc._core.tree import PyTree, align, as_inexact, shapes_of
from jaxmc.stats.estimate import Estimate, make_estimate, warn_if_flagged
from jaxmc.stats.flags import Flag, flag_if
from jaxmc.stats.moments import FEWEST_SAMPLES


def jackknife(function: Callable[[PyTree], PyTree], samples: PyTree, *, n_batches: int | None = None) -> PyTree:
    """Estimate ``function(means)``, with the error and the bias found by leaving out one batch at a time.

    Args:
        function: Maps the means, a pytree like one sample, to an array or a pytree of arrays.
        samples: An array or a pytree of arrays, with the samples along the first axis.
        n_batches: The number of consecutive batches, which must be independent: for one Markov chain, each much
            longer than its autocorrelation time. By default one a sample, up to 256.

    >>> x = jax.random.normal(jax.random.key(0), (10_000,))
    >>> variance = mc.stats.jackknife(lambda mean: mean["xx"] - mean["x"] ** 2, {"x": x, "xx": x * x})
    >>> round(float(variance.value), 1), round(float(variance.error), 2)
    (1.0, 0.01)
    """
    arrays = jax.tree.map(as_inexact, samples)
    lengths = {leaf.shape[:1] for leaf in jax.tree.leaves(arrays)}
    if len(lengths) != 1 or (length := lengths.copy().pop()) < (2,):
        raise ValueError(f"samples has leading shapes {sorted(lengths)}; give arrays of one length, at least 2")
    n_batches = checks.count(
        "n_batches", min(length[0], 256) if n_batches is None else n_batches, minimum=2, maximum=length[0]
    )
    estimates = _jackknife(stage(function, shapes_of(arrays, skip_axes=1)), arrays, n_batches)
    warn_if_flagged(estimates)
    return estimates


@functools.partial(jax.jit, static_argnums=2)
def _jackknife(function: Callable[[PyTree], PyTree], samples: PyTree, n_batches: int) -> PyTree:
    n_samples = len(jax.tree.leaves(samples)[0])
    short, n_long = divmod(n_samples, n_batches)
    sizes = short + (np.arange(n_batches) < n_long)

    def shift_without_each(values: jax.Array, mean: jax.Array) -> jax.Array:
        pieces = jnp.split(values - mean[None], [n_long * (short + 1)])
        shapes = (n_long, short + 1), (n_batches - n_long, short)
        sums = jnp.concatenate([p.reshape(*s, *mean.shape).sum(1) for p, s in zip(pieces, shapes, strict=True)])
        size = align(jnp.asarray(sizes, values.dtype), sums)
        return (sums.sum(0, keepdims=True) * size / n_samples - sums) / (n_samples - size)

    means = jax.tree.map(lambda values: values[0] + (values - values[:1]).mean(0), samples)
    shifts = jax.tree.map(shift_without_each, samples, means)

    def leave_out(shift: PyTree) -> tuple[PyTree, PyTree]:
        # The slope half way gives the change to second order, and unlike a difference it is not lost to rounding.
        midway = jax.tree.map(lambda mean, change: mean + change / 2, means, shift)
        return jax.jvp(function, (midway,), (shift,))[1], function(jax.tree.map(jnp.add, means, shift))

    def finish(value: jax.Array, by_slope: jax.Array, left_out: jax.Array) -> Estimate:
        by_difference = left_out - value[None]
        resolved = jnp.abs(by_difference).mean(0) > 1e4 * float(jnp.finfo(value.dtype).eps) * jnp.abs(value)
        changes = jnp.where(resolved[None], by_difference, by_slope)
        weights = align(jnp.asarray(1 - sizes / n_samples, value.dtype), changes)
        deviations = changes - changes.mean(0, keepdims=True)
        error = jnp.sqrt((weights * deviations**2).sum(0))
        flags = flag_if(n_samples < FEWEST_SAMPLES, Flag.FEW_SAMPLES)
        return make_estimate(value - (weights * changes).sum(0), error, n_samples, n_batches - 1, flags)

    return jax.tree.map(finish, function(means), *jax.vmap(leave_out)(shifts))
