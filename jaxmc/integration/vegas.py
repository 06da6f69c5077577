"""VEGAS (Lepage, 1978 and 2021): a map that crowds points where the function is large, under adaptive strata.

Training only chooses the map and the points per stratum. Both are then frozen and fresh points are drawn, so the
estimate is unbiased, and each share makes whole passes over the strata, so the shares are independent replicates.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc._core.tree import PyTree, static, struct
from jaxmc.integration.designs import (
    N_SHARES,
    Batch,
    Plain,
)
from jaxmc.integration.integrand import EVERY_AXIS, Integrand, uniforms


@struct
class Vegas(Plain):
    """Points drawn inside strata, then mapped along each axis.

    Attributes:
        edges: For each axis, the ends of bins that are equally likely.
        strata: The stratum of every point of one pass, of shape (steps, N_ROWS, n_columns).
        weights: For each of those, its stratum's fraction of the cube over its fraction of the points.
        n_bits: The strata halve the cube this many times, taking the axes in turn.
        flag_bits: Those that training raised.
    """

    edges: Any
    strata: Any
    weights: Any
    n_bits: int = static()
    flag_bits: Any = None

    independent = False

    def draw(self, integrand: Integrand, share: jax.Array, step: jax.Array) -> Batch:
        return Batch(self.evaluate(integrand, step * N_SHARES + share, step), self.slots(), jnp.uint32(self.size))

    def flags(self) -> Any:
        return self.flag_bits

    def evaluate(self, integrand: Integrand, batch: jax.Array, step: jax.Array) -> PyTree:
        n_bins = self.edges.shape[1] - 1
        positions = integrand.hold(self.positions(batch, step))
        # XLA does not vectorise a loop that looks up a table, so each look-up gets a loop of its own.
        left, width = (
            integrand.hold(table.ravel().at[self.number_bins(positions)].get(mode="promise_in_bounds"))
            for table in (self.edges[:, :-1], jnp.diff(self.edges))
        )
        u = left + (positions - jnp.floor(positions)) * width
        u = jnp.clip(u, jnp.finfo(u.dtype).tiny, 1 - jnp.finfo(u.dtype).epsneg)
        weight = self.weights[step % len(self.weights)]
        for axis in integrand.axes:
            weight = weight * (width[axis] * n_bins if isinstance(axis, int) else jnp.prod(width * n_bins, 0))
        values = integrand.at_coordinates(lambda axis: u[axis])
        return jax.tree.map(lambda leaf: leaf * jnp.broadcast_to(weight.astype(leaf.dtype), leaf.shape), values)

    def positions(self, batch: jax.Array, step: jax.Array) -> jax.Array:
        """Coordinates before the map, in units of bins."""
        n_dimensions = len(self.edges)
        n_bins = self.edges.shape[1] - 1
        bits = bits_of_axes(self.n_bits, n_dimensions)[:, None, None]
        shifts = np.cumsum(bits, axis=0, dtype=np.uint32) - bits
        u = uniforms(*self.rows(batch, n_dimensions), EVERY_AXIS, n_dimensions)
        strata = jnp.broadcast_to(self.strata[step % len(self.strata)], u.shape)
        corner = (strata >> shifts) & ((1 << bits) - 1)
        positions = (corner.astype(u.dtype) + u) * (n_bins / 2.0**bits).astype(u.dtype)
        return jnp.minimum(positions, n_bins * (1 - jnp.finfo(u.dtype).epsneg))

    def number_bins(self, positions: jax.Array) -> jax.Array:
        """The bin of each coordinate, counting on from one axis to the next."""
        first = jnp.arange(len(self.edges), dtype=np.uint32)[:, None, None] * (self.edges.shape[1] - 1)
        return positions.astype(np.int32).astype(np.uint32) + first


def bits_of_axes(n_bits: int, n_dimensions: int) -> np.ndarray:
    return (n_bits // n_dimensions + (np.arange(n_dimensions) < n_bits % n_dimensions)).astype(np.uint32)
