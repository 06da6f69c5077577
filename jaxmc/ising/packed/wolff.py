"""Wolff's update on packed chains: each lane grows a cluster of its own."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc._core.tree import struct
from jaxmc.graphs.clusters import grow_cluster
from jaxmc.graphs.geometry import map_rows
from jaxmc.ising.packed import bits
from jaxmc.ising.packed.chains import Packed
from jaxmc.rng.stream import Stream
from jaxmc.thermal.interactions import Point
from jaxmc.thermal.probabilities import bond_probability, flip_probability, happens


@struct
class PackedWolff(Packed):
    """For bonds of one strength."""

    def least_block(self, is_glass: bool) -> int:
        return 1

    @property
    def slot_nanoseconds(self) -> float:
        return 20 + self.n_sites**0.5

    @property
    def step_launches(self) -> float:
        return 2 + 2 * self.n_sites**0.5 * self.geometry.sweep_launches

    def chances(self, point: Point) -> jax.Array:
        (coupling,) = self.wiring.couplings(point)
        return self.spell(bond_probability(abs(coupling) / point.temperature))

    def step(self, point: Point, chances: Any, stream: Stream, units: jax.Array, spins: jax.Array) -> jax.Array:
        chains = units[:, None] * np.uint32(32) + np.arange(32, dtype=np.uint32)[None]
        choice, coin = stream.pair(chains, 0)
        seeds = self._seeds(choice).reshape(spins.shape)
        cluster = grow_cluster(self.geometry, seeds, self._open_bonds(chances, stream, units, spins))

        def count_moments() -> jax.Array:
            up_and_down = jnp.stack([cluster & ~spins, cluster & spins], 1)
            n_up, n_down = self.by_chain(self.count(up_and_down.reshape(len(units), 2, -1))).astype(np.int32)
            return n_up - n_down

        moments = self.by_field(point, count_moments, lambda: jnp.zeros(coin.size, np.int32))
        cost = 2 * point.field * moments.reshape(coin.shape).astype(point.field.dtype) / point.temperature
        flips = self.masks(happens(coin, flip_probability("wolff", cost)))
        return spins ^ (cluster & flips[:, None, None])

    def _width(self, n_units: int) -> int:
        return 1

    def _seeds(self, choices: jax.Array) -> jax.Array:
        """One site for each chain, from words of shape (units, lanes), as words of shape (units, places)."""
        n_units = len(choices)
        places = self.geometry.place(choices % np.uint32(self.n_sites))
        rows = np.arange(n_units, dtype=np.int32)[:, None]
        empty = jnp.zeros((n_units, self.geometry.n_colours * self.geometry.n_slots), np.uint32)
        return empty.at[rows, places].add(np.uint32(1) << bits.CHAIN_LANES[None])

    def _open_bonds(self, spelt: jax.Array, stream: Stream, units: jax.Array, spins: jax.Array) -> jax.Array:
        """The satisfied bonds that a cluster follows, of shape (colours, degree, units, slots)."""

        def of_colour(colour: jax.Array) -> jax.Array:
            def try_direction(direction: jax.Array) -> jax.Array:
                return self.draw(stream.branch(direction, 1), units, colour, [spelt], lambda words: words[0])

            broken = jnp.stack(self.broken_at(colour, spins))
            tried = map_rows(try_direction, jnp.arange(self.geometry.degree, dtype=np.uint32))
            return tried & ~broken

        return map_rows(of_colour, jnp.arange(self.geometry.n_colours, dtype=np.uint32))
