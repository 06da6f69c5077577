"""Turns walkers' weights into copies."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc._core.tree import PyTree
from jaxmc.rng.floats import to_uniform


def equally_weighted(walkers: PyTree, weights: jax.Array, word: jax.Array) -> PyTree:
    """As many walkers, along the last axis, each copied as often on average as its weight, whose mean is 1.

    They are picked by a comb of evenly spaced teeth, which adds the least noise.
    """
    n_walkers = len(weights)
    # Summing the differences from 1 keeps the running total small, and so accurate.
    surplus = jnp.cumsum(weights - 1) + to_uniform(word, weights.dtype)
    ends = jnp.arange(1, n_walkers + 1, dtype=np.int32) + jnp.floor(surplus).astype(np.int32)
    changes_of_parent = jnp.zeros(n_walkers, np.int32).at[jnp.maximum(ends[:-1], 0)].add(1, mode="drop")
    parents = jnp.cumsum(changes_of_parent)
    return jax.tree.map(lambda leaf: jnp.take(leaf, parents, axis=-1, mode="clip"), walkers)
