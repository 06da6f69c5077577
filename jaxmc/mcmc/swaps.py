"""The exchange step of parallel tempering, for ladders of any kind of state."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc._core.jaxprs.batching_rules import computed_once
from jaxmc._core.tree import align
from jaxmc.rng.floats import to_uniform


def choose_swaps(words: jax.Array, betas: jax.Array, energies: jax.Array) -> jax.Array:
    """Whether each rung swaps with the next: first the even pairs are tried, then the odd ones.

    `betas` has shape (rungs,) and `energies` (rungs, ...). `words` and the result have shape (rungs - 1, ...).
    """
    thresholds = jnp.log(to_uniform(words, energies.dtype))
    gaps = align((betas[:-1] - betas[1:]).astype(energies.dtype), words)

    def try_pairs(energies: jax.Array, parity: int) -> jax.Array:
        in_turn = align(jnp.arange(len(words)) % 2 == parity, words)
        return in_turn & (thresholds < gaps * (energies[:-1] - energies[1:]))

    even = try_pairs(energies, 0)
    return even | try_pairs(computed_once(_exchange(even, energies, 0, _choose)), 1)


def _choose(swaps: jax.Array, swapped: jax.Array, kept: jax.Array) -> jax.Array:
    return jnp.where(align(swaps, kept), swapped, kept)


def apply_swaps(swaps: jax.Array, values: jax.Array, choose: Callable[..., jax.Array] = _choose) -> jax.Array:
    """Exchange `values`, of shape (rungs, ...), as `choose_swaps` decided.

    ``choose(swaps, swapped, kept)`` selects; one that works bit by bit lets `swaps` be masks of packed lanes.
    """
    return _exchange(swaps, _exchange(swaps, values, 0, choose), 1, choose)


def _exchange(swaps: jax.Array, values: jax.Array, parity: int, choose: Callable[..., jax.Array]) -> jax.Array:
    rungs = np.arange(len(values))
    # A rung at an end, with no partner in this pass, swaps with itself.
    direction = np.where(rungs % 2 == parity, 1, -1)
    partner = np.clip(rungs + direction, 0, len(values) - 1)
    pair = np.minimum(rungs, partner).clip(max=len(swaps) - 1)
    return choose(swaps[pair], values[partner], values)
