"""A batch of values as deviations from their own mean, ready to be summed."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import DTypeLike

from jaxmc._core.tree import constant, struct
from jaxmc.stats.compensated import Sum

# Without these bits, any 32-bit integer is a float32.
_LOW_BITS = 255
_MOST_SLICES = 16
# A longer product with ones would round more than a reduction, which adds in a tree.
_LONGEST_PRODUCT = 2048


@struct
class Centred:
    """A batch along a last axis.

    Attributes:
        count: The values that count.
        mean: Their mean, which has no derivative.
        deviations: Theirs from that mean, and 0 for the others.
        peaks: The largest size of a deviation in each of some pools, along the last axis.
    """

    count: jax.Array
    mean: Sum
    deviations: jax.Array
    peaks: jax.Array

    @staticmethod
    def of(values: Sum, n_live: Any, n_pools: int = 1) -> "Centred":
        """The first `n_live` of what `as_two_floats` returned."""
        width = values.high.shape[-1]
        count = jnp.asarray(n_live).astype(values.high.dtype)
        live = jnp.broadcast_to(jnp.arange(width, dtype=np.uint32) < n_live, values.high.shape)
        origin = constant(Sum(values.high[..., :1], values.low[..., :1]))
        shifted = jnp.where(live, values.minus(origin), 0)
        offset = sum_columns(constant(shifted))[..., None] / jnp.maximum(count, 1)
        deviations = jnp.where(live, shifted - offset, 0)
        return Centred(count, origin.add(offset), deviations, _find_peaks(constant(deviations), n_pools))


def as_two_floats(values: jax.Array, dtype: DTypeLike) -> Sum:
    """The values with every digit of an integer kept, as one float32 cannot tell 10^9 from 10^9 + 10."""
    if not jnp.issubdtype(values.dtype, jnp.integer) or values.dtype.itemsize < 4:
        return Sum.of(values.astype(dtype))
    low = values & _LOW_BITS
    return Sum((values - low).astype(dtype), low.astype(dtype))


def sum_columns(values: jax.Array) -> jax.Array:
    """The sum along the last axis. As a product it is one kernel on a CPU, where a reduction is three slower ones."""
    if values.shape[-1] > _LONGEST_PRODUCT:
        return values.sum(-1)
    return jnp.dot(values, jnp.ones(values.shape[-1], values.dtype), precision=lax.Precision.HIGHEST)


def stack_fused(arrays: Sequence[jax.Array]) -> jax.Array:
    """`jnp.stack` by selection, which fuses with what makes the arrays and stays vectorised."""
    shape = (len(arrays), *arrays[0].shape)
    place = np.expand_dims(np.arange(len(arrays)), tuple(range(1, len(shape))))
    stacked = jnp.broadcast_to(arrays[0], shape)
    for index in range(1, len(arrays)):
        stacked = jnp.where(place == index, arrays[index][None], stacked)
    return stacked


def _find_peaks(deviations: jax.Array, n_pools: int) -> jax.Array:
    """Column c belongs to pool c % n_pools. Long slices are compared first, as a short reduction does not vectorise."""
    *shape, width = deviations.shape
    n_slices = min(_MOST_SLICES, math.ceil(width / n_pools))
    padding = [(0, 0) for _ in shape] + [(0, -width % (n_slices * n_pools))]
    sizes = jnp.pad(jnp.abs(deviations), padding)
    largest = functools.reduce(larger, jnp.split(sizes, n_slices, axis=-1))
    return largest.reshape(*shape, largest.shape[-1] // n_pools, n_pools).max(-2)


def larger(a: jax.Array, b: jax.Array) -> jax.Array:
    """Quicker than `maximum`, as it may drop a NaN, which the sums carry anyway."""
    return jnp.where(b > a, b, a)
