"""Metropolis attempts at random sites, one at a time."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxmc._core.tree import struct
from jaxmc.graphs.tables import Tables
from jaxmc.ising.updates.plain import Plain
from jaxmc.rng.stream import Stream
from jaxmc.thermal.interactions import Point

_BOND_NANOSECONDS = 5
_ATTEMPT_LAUNCHES = 6


@struct
class RandomSite(Plain):
    geometry: Tables

    def least_block(self, is_glass: bool) -> int:
        return 1

    @property
    def slot_nanoseconds(self) -> float:
        return _BOND_NANOSECONDS * self.mean_degree

    @property
    def step_launches(self) -> float:
        return _ATTEMPT_LAUNCHES * len(self.geometry.places)

    def step(self, point: Point, chances: Any, stream: Stream, units: jax.Array, spins: jax.Array) -> jax.Array:
        geometry = self.geometry
        n_sites = len(geometry.places)
        (couplings,) = self.couplings
        fields = self.interactions[0].fields(point)
        held = None if self.held is None else self.held.reshape(len(spins), -1)

        def attempt(count: Any, chain: Any, spins: jax.Array, held: Any, couplings: jax.Array) -> jax.Array:
            # One choice in N + 1 is to rest. Where every flip is taken, N flips would else conserve a parity.
            choice, word = stream.pair(chain, count)
            site = choice % np.uint32(n_sites + 1)
            place = geometry.place(jnp.minimum(site, n_sites - 1))
            colour, slot = jnp.divmod(place, geometry.n_slots)
            neighbours = spins[jnp.asarray(geometry.adjacent)[colour, :, slot]]
            local_field = jnp.dot(couplings[colour, :, slot], neighbours, precision="highest") + fields[colour, slot]
            cost = 2 * spins[place] * local_field / point.temperature
            flips = self.flips(word, cost) & (site < n_sites)
            if held is not None:
                flips &= held[place] > 0
            return spins.at[place].multiply(jnp.where(flips, -1, 1).astype(spins.dtype))

        def attempt_in_each_chain(count: jax.Array, spins: jax.Array) -> jax.Array:
            if len(couplings) == 1:
                return jax.vmap(attempt, (None, 0, 0, 0, None))(count, units, spins, held, couplings[0])
            return jax.vmap(attempt, (None, 0, 0, 0, 0))(count, units, spins, held, couplings)

        floats = spins.reshape(len(spins), -1).astype(point.field.dtype)
        moved = lax.fori_loop(np.uint32(0), np.uint32(n_sites), attempt_in_each_chain, floats)
        return moved.reshape(spins.shape).astype(np.int8)

    def _width(self, n_units: int) -> int:
        return 1
