"""Counts whole numbers, a tile at a time. Counts have the same sum in any order, and a GPU's order is not fixed."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc._core.fusion import add_in_turn

BYTES = 64  # In a CPU's widest vector.


class Histogram(NamedTuple):
    """To count one number at a time is slow. With few bins, each of them instead looks at every number, in vectors.

    It adds up ``min(number + 1, bin)``, which bends at one bin, so that second differences are the counts.
    Bytes may overflow on the way, because a tile has fewer than 256 rows of them.

    Attributes:
        counts: Of shape (bins, parts).
        minima: Those sums for the last tile, or None. They are added a turn late, or XLA would widen every byte.
    """

    counts: jax.Array
    minima: jax.Array | None

    def add(self, numbers: jax.Array) -> "Histogram":
        """`numbers` run from 0 to the number of bins, which is not counted."""
        if self.minima is None:
            spare = jnp.zeros(len(self.counts) + 1, np.uint32)
            return Histogram(self.counts + spare.at[numbers].add(1, mode="promise_in_bounds")[:-1, None], None)
        shifted = (numbers + 1).astype(np.uint8)
        rows = [row for part in jnp.split(shifted, shifted.shape[1] // BYTES, 1) for row in part]
        bins = np.arange(len(self.minima), dtype=np.uint8)[:, None]
        return Histogram(self._all_counts(), add_in_turn(jnp.minimum(row[None], bins) for row in rows))

    def total(self) -> jax.Array:
        return self._all_counts().sum(1, dtype=np.uint32)

    def _all_counts(self) -> jax.Array:
        if self.minima is None:
            return self.counts
        return self.counts + (2 * self.minima[1:-1] - self.minima[:-2] - self.minima[2:]).astype(self.counts.dtype)


def open_histogram(n_bins: int, n_tiles: int, tile_shape: tuple[int, ...]) -> Histogram:
    n_rows = math.prod(tile_shape) // BYTES
    if tile_shape[1] % BYTES or max(n_rows, n_bins + 1) > 255:
        return Histogram(jnp.zeros((n_bins, 1), np.uint32), None)
    narrowest = np.min_scalar_type(n_tiles * n_rows)
    return Histogram(jnp.zeros((n_bins, BYTES), narrowest), jnp.zeros((n_bins + 2, BYTES), np.uint8))
