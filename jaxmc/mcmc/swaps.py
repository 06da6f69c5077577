"""The exchange step of parallel tempering, for ladders of any kind of state."""

from collections.abc import Callable

import jax
import jax.numpy as jnp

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
    """One pass, in slices: XLA does not vectorise a gather from the result of another."""
    end = len(values) - (len(values) - parity) % 2
    if end == parity:
        return values
    lower = jax.lax.slice_in_dim(values, parity, end, 2)
    upper = jax.lax.slice_in_dim(values, parity + 1, end, 2)
    tried = jax.lax.slice_in_dim(swaps, parity, None, 2)
    pairs = jnp.stack([choose(tried, upper, lower), choose(tried, lower, upper)], 1)
    return jnp.concatenate([values[:parity], pairs.reshape(end - parity, *values.shape[1:]), values[end:]])
