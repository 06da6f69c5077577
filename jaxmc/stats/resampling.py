"""The jackknife, for any smooth function of means."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc._core import checks
from jaxmc._core.staging import stage
from jaxmc._core.tree import PyTree, align, struct
from jaxmc.stats.estimate import Estimate, make_estimate, warn_if_flagged
from jaxmc.stats.flags import Flag, flag_if
from jaxmc.stats.moments import FEWEST_SAMPLES
from jaxmc.stats.samples import RANGE_ADVICE, Samples, as_numbers, times_power_of_two
from jaxmc.stats.sums import inverse

_N_NUDGES = 8
# Changes this many times the function's rounding can be taken by subtraction.
_RESOLVED = 1e4
# A function whose rounding is this many times that of its value has lost digits by cancellation.
_CANCELLED = 100


@struct
class _Changes:
    """Three measures of what leaving out each batch does to the function."""

    difference: jax.Array
    slope: jax.Array
    secant: jax.Array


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
    arrays = jax.tree.map(as_numbers, samples)
    lengths = {leaf.shape[:1] for leaf in jax.tree.leaves(arrays)}
    if len(lengths) != 1 or (length := lengths.copy().pop()) < (2,):
        raise ValueError(f"samples has leading shapes {sorted(lengths)}; give arrays of one length, at least 2")
    n_batches = checks.count(
        "n_batches", min(length[0], 256) if n_batches is None else n_batches, minimum=2, maximum=length[0]
    )
    split = jax.tree.map(Samples.of, arrays)
    shapes = _map_samples(lambda leaf: jax.ShapeDtypeStruct(leaf.origin.shape, leaf.origin.dtype), split)
    estimates = _jackknife(stage(function, shapes), split, length[0], n_batches)
    warn_if_flagged(estimates, advice=RANGE_ADVICE)
    return estimates


def _map_samples(function: Callable[[Samples], PyTree], tree: PyTree) -> PyTree:
    return jax.tree.map(function, tree, is_leaf=lambda node: isinstance(node, Samples))


@functools.partial(jax.jit, static_argnums=(2, 3))
def _jackknife(function: Callable[[PyTree], PyTree], samples: PyTree, n_samples: int, n_batches: int) -> PyTree:
    short, n_long = divmod(n_samples, n_batches)
    sizes = short + (np.arange(n_batches) < n_long)

    def shift_without_each(leaf: Samples) -> jax.Array:
        pieces = jnp.split(leaf.deviations, [n_long * (short + 1)])
        shapes = (n_long, short + 1), (n_batches - n_long, short)
        sums = jnp.concatenate([p.reshape(*s, *leaf.origin.shape).sum(1) for p, s in zip(pieces, shapes, strict=True)])
        size = align(jnp.asarray(sizes, sums.dtype), sums)
        shifts = (sums.sum(0, keepdims=True) * size / n_samples - sums) / (n_samples - size)
        return times_power_of_two(shifts, leaf.exponent[None])

    means = _map_samples(lambda leaf: leaf.mean, samples)
    values = function(means)
    shifts = _map_samples(shift_without_each, samples)
    reach = n_batches**0.5 / 4  # Stretches a shift to a quarter of a standard error.
    changes = jax.vmap(lambda shift: _leave_out(function, means, values, shift, reach))(shifts)
    has_tiny_samples = jnp.stack(jax.tree.leaves(_map_samples(_is_tiny, samples))).any()

    def finish(value: jax.Array, measured: _Changes, nudged: jax.Array) -> Estimate:
        info = jnp.finfo(value.dtype)
        own_rounding = float(info.eps) * abs(value)
        rounding = jnp.fmax(abs(nudged - value[None]).mean(0), own_rounding)
        change = _choose(measured, rounding)
        weights = align(jnp.asarray(1 - sizes / n_samples, value.dtype), change)
        scatter = change - change.mean(0, keepdims=True)
        peak = abs(scatter).max(0)
        error = peak * jnp.sqrt((weights * (scatter * inverse(peak)[None]) ** 2).sum(0))
        cancels = (error > 0) & (rounding > error) & (rounding > _CANCELLED * own_rounding)
        underflows = has_tiny_samples & (peak < _RESOLVED * info.tiny)
        flags = flag_if(n_samples < FEWEST_SAMPLES, Flag.FEW_SAMPLES) | flag_if(
            cancels | underflows, Flag.LOW_PRECISION
        )
        error = jnp.where(error > 0, jnp.maximum(error, rounding / 2), error)
        return make_estimate(value - (weights * change).sum(0), error, n_samples, n_batches - 1, flags)

    return jax.tree.map(finish, values, changes, jax.vmap(function)(_nudge(means)))


def _leave_out(function: Callable, means: PyTree, values: PyTree, shift: PyTree, reach: float) -> PyTree:
    """The slope half way gives the change to second order, and so does a secant that is centred there."""

    def moved(times: float) -> PyTree:
        return jax.tree.map(lambda mean, change: mean + times * change, means, shift)

    def collect(
        value: jax.Array, left_out: jax.Array, slope: jax.Array, ahead: jax.Array, behind: jax.Array
    ) -> _Changes:
        return _Changes(left_out - value, slope, (ahead - behind) / (2 * reach))

    _, slopes = jax.jvp(function, (moved(0.5),), (shift,))
    ahead = function(moved(0.5 + reach))
    behind = function(moved(0.5 - reach))
    return jax.tree.map(collect, values, function(moved(1)), slopes, ahead, behind)


def _choose(changes: _Changes, rounding: jax.Array) -> jax.Array:
    """Small differences are lost to rounding. Slopes are not, but may overflow, as that of a ratio does at 1e20."""
    is_resolved = abs(changes.difference).mean(0) > _RESOLVED * rounding
    secant_size = abs(changes.secant).mean(0)
    agrees = abs(changes.slope - changes.secant).mean(0) <= rounding + 0.05 * secant_size
    trusts_slope = agrees | ~jnp.isfinite(secant_size)
    small_changes = jnp.where(trusts_slope[None], changes.slope, changes.secant)
    return jnp.where(is_resolved[None], changes.difference, small_changes)


def _nudge(means: PyTree) -> PyTree:
    """Copies of the means that differ in the last bit, to show how much the function magnifies their rounding."""
    signs = np.random.default_rng(0)

    def copies(mean: jax.Array) -> jax.Array:
        steps = signs.choice([-1, 1], (_N_NUDGES, *mean.shape)) * float(jnp.finfo(mean.dtype).eps)
        return jax.lax.stop_gradient(mean)[None] * (1 + steps).astype(mean.dtype)

    return jax.tree.map(copies, means)


def _is_tiny(samples: Samples) -> jax.Array:
    """Whether the fourth power of any column's scatter underflows."""
    return (samples.exponent < jnp.finfo(samples.offsets.dtype).minexp // 4).any()
