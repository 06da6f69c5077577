"""Shuffles identical particles, so that what is measured of one of them holds for all."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

_LEAST_CHANGE = 1e-4
_ROUNDING_ULPS = 64


def shuffle_alike(log_density: Callable[[jax.Array], jax.Array], walkers: jax.Array) -> jax.Array:
    """Of shape (particles, ..., walkers). Fisher and Yates's swaps are tried, and kept if the density stays."""
    n_particles = len(walkers)
    if walkers.ndim < 2 or n_particles < 2:
        return walkers
    places = np.arange(n_particles, dtype=np.int32)
    partners = np.random.default_rng(0).integers(0, places[1:, None] + 1, (n_particles - 1, walkers.shape[-1]))

    def shuffle(x: jax.Array, partners: Any) -> jax.Array:
        here = log_density(x)
        rounding = _LEAST_CHANGE + _ROUNDING_ULPS * float(jnp.finfo(here.dtype).eps) * jnp.abs(here)

        def try_swap(x: jax.Array, pair: Any) -> tuple[jax.Array, None]:
            one, other = pair
            swapped = x[jnp.where(places == one, other, jnp.where(places == other, one, places))]
            return jnp.where(jnp.abs(log_density(swapped) - here) < rounding, swapped, x), None

        return jax.lax.scan(try_swap, x, (places[1:], partners))[0]

    return jax.vmap(shuffle, -1, -1)(walkers, partners.astype(np.int32))
