"""Weights as 64-bit integers, whose sums are exact where a million float32 terms would lose the small ones."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxmc._core.checks import NON_NEGATIVE
from jaxmc._core.derivatives import refuse_derivatives
from jaxmc._core.tree import default_float, is_traced
from jaxmc.rng.limbs import Limbs
from jaxmc.sample.arguments import read_parameter

_MOST_CATEGORIES = 2**26


def read_weights(weights: ArrayLike) -> Any:
    """A vector in the default float. Known weights are scaled first, so any that float64 holds will do."""
    traced = is_traced(weights)
    array = read_parameter("weights", weights, NON_NEGATIVE, default_float() if traced else np.float64)
    if array.ndim != 1 or not 0 < array.size <= _MOST_CATEGORIES:
        raise ValueError(
            f"weights has shape {array.shape}; give a vector of 1 to 2**26 numbers, and use jax.vmap for many"
        )
    if traced:
        advice = "a discrete choice has no derivative in its weights; wrap them in jax.lax.stop_gradient"
        return refuse_derivatives(array, advice)
    if not array.any():
        raise ValueError("weights are all 0; make at least one positive")
    return (array / array.max()).astype(default_float())


def quantise(weights: jax.Array) -> tuple[Limbs, jax.Array]:
    """Integers in proportion to `weights` that sum to about 2^62, and whether the weights are valid."""
    valid = NON_NEGATIVE.holds(weights).all() & (weights > 0).any()
    # The reciprocal of a huge number is flushed to zero.
    weights = jnp.where(weights.max() > 2.0**100, weights * 2.0**-64, weights)
    relative = jnp.where(valid, weights / weights.max(), 1)
    shares = relative * (2.0**30 / relative.sum())
    high = jnp.floor(shares)
    low = (shares - high) * 2.0**32
    return (low.astype(np.uint32), high.astype(np.uint32)), valid


def gather(x: Limbs, index: jax.Array) -> Limbs:
    return tuple(jnp.take(limb, index, mode="clip") for limb in x)


def first_true(holds: Callable[[jax.Array], jax.Array], size: int, shape: tuple[int, ...]) -> jax.Array:
    """Bisect for the first index at which a rising condition holds, or `size` if there is none."""

    def halve(found: jax.Array, stride: jax.Array) -> tuple[jax.Array, None]:
        further = found + stride
        return jnp.where((further <= size) & ~holds(further - 1), further, found), None

    strides = 2 ** np.arange(size.bit_length(), dtype=np.int32)[::-1]
    found, _ = jax.lax.scan(halve, jnp.zeros(shape, np.int32), jnp.asarray(strides))
    return found
