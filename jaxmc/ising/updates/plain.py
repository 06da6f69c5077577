"""One spin an element: Metropolis and heat-bath sweeps for any couplings and fields, written as the formulas read."""

import dataclasses
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc._core.fusion import unfused
from jaxmc._core.loops import for_accelerator
from jaxmc._core.tree import PyTree, static, struct
from jaxmc.graphs.tables import Listed, Tables
from jaxmc.ising.disorder import draw_couplings
from jaxmc.ising.updates.cohorts import cohort_words
from jaxmc.ising.updates.updater import LatticeSums, Updater
from jaxmc.rng.stream import Stream
from jaxmc.thermal.interactions import Interactions, Point, total_energy
from jaxmc.thermal.probabilities import is_flipped

_WIDEST_BLOCK = 128
_WIDEST_GLASS_BLOCK = 32
_MOST_BLOCK_SLOTS = 2**22


@struct
class Plain(Updater):
    """Spins are int8, with 0 in padding.

    Attributes:
        interactions: Those of each band.
        stretches_words: Whether the chains of a sweep share hashes; see `cohort_words`.
        couplings: Once it is `ready`, each band's, of shape (chains or 1, colours, degree, slots); woven in a glass.
        staggering: Then also, +1 and -1 by sublattice, woven; or None.
    """

    geometry: Listed
    interactions: tuple[Interactions, ...]
    update: str = static()
    is_field_free: bool = static(default=False)
    stretches_words: bool = static(default=True)
    couplings: Any = None
    staggering: Any = None
    held: Any = None

    @property
    def has_own_fields(self) -> bool:
        return self.interactions[0].own_fields is not None

    def least_block(self, is_glass: bool) -> int:
        """Wide blocks share the work of finding the neighbours, but a glass's couplings must stay in the cache."""
        widest = _WIDEST_GLASS_BLOCK if is_glass else _WIDEST_BLOCK
        return int(np.clip(_MOST_BLOCK_SLOTS // self.geometry.sites.size, 1, widest))

    @property
    def slot_nanoseconds(self) -> float:
        return 1 + self.mean_degree / 8

    @property
    def mean_degree(self) -> float:
        return sum(band.adjacent.size for band in self.geometry.bands) / self.geometry.sites.size

    @property
    def step_launches(self) -> float:
        return 2 + self.geometry.sweep_launches

    def from_words(self, words: jax.Array) -> jax.Array:
        return self._signs(words & 1 == 1)

    def encode(self, down: jax.Array) -> jax.Array:
        return self._signs(self.geometry.arrange(down[:, 0]))

    def decode(self, spins: jax.Array) -> jax.Array:
        return self.geometry.restore(spins)

    def masks(self, chosen: jax.Array) -> jax.Array:
        return -chosen[:, 0].astype(np.int8)

    def quench(self, disorder: str, stream: Stream, units: jax.Array) -> PyTree:
        (tables,) = self.geometry.bands
        return draw_couplings(disorder, stream, units, tables.bonds)

    def product(self, a: jax.Array, b: jax.Array) -> jax.Array:
        return a * b

    def ready(self, point: Point, quenched: PyTree, n_units: int) -> Self:
        geometry = self.geometry.woven(self._width(n_units))
        weave = geometry.weave
        couplings = [each.couplings(point)[None] for each in self.interactions]
        if quenched is not None:
            couplings = [unfused(weave.weave, each * quenched) for each in couplings]
        halves = geometry.sublattice
        staggering = None if halves is None else weave.spread(jnp.where(halves, np.int8(-1), np.int8(1)))
        return dataclasses.replace(self, geometry=geometry, couplings=couplings, staggering=staggering)

    def step(self, point: Point, chances: Any, stream: Stream, units: jax.Array, spins: jax.Array) -> jax.Array:
        def sweep(number: int, band: Tables, spins: jax.Array) -> jax.Array:
            def flip(colour: jax.Array, own: jax.Array, all_spins: jax.Array, no_tables: None) -> jax.Array:
                local_field = self.local_field(point, number, all_spins, colour)
                cost = 2 * own.astype(local_field.dtype) * local_field / point.temperature
                words = self._words(stream, units, band, colour)
                in_runs = own.reshape(words.shape)
                flips = self.flips(words, cost.reshape(words.shape))
                if self.held is not None:
                    flips &= band.own(self.held, colour).reshape(words.shape) > 0
                return jnp.where(flips, -in_runs, in_runs).reshape(own.shape)

            return band.sweep(flip, spins)

        for number, band in enumerate(self.geometry.bands):
            spins = sweep(number, band, spins)
        return spins

    def local_field(self, point: Point, number: int, spins: jax.Array, colour: jax.Array) -> jax.Array:
        """That on each slot of one colour, in the band with this number."""
        fields = self.interactions[number].fields(point)
        return self.geometry.bands[number].weigh(spins, colour, self.couplings[number], start=fields)

    def sums(self, point: Point, spins: jax.Array) -> LatticeSums:
        def total(values: jax.Array) -> jax.Array:
            weave = self.geometry.weave
            bytes_added = unfused(weave.add_a_few, values.reshape(len(values), -1))
            return weave.add_slots(bytes_added.astype(point.field.dtype)).ravel()

        magnetization = total(spins)
        energy = -point.field * magnetization
        for band, interactions, couplings in zip(self.geometry.bands, self.interactions, self.couplings, strict=True):
            energy += total_energy(band, spins, couplings, interactions.own_fields).ravel()
        staggered = None if self.staggering is None else total(spins * self.staggering[None])
        return LatticeSums(energy, magnetization, staggered)

    def flips(self, words: jax.Array, cost: jax.Array) -> jax.Array:
        return is_flipped(self.update, words, cost)

    def _words(self, stream: Stream, units: jax.Array, band: Tables, colour: jax.Array) -> jax.Array:
        if self.stretches_words:
            return cohort_words(stream, units, band, colour)
        return stream.pair(band.weave.units(units, band.n_slots), band.addresses(colour))[0]

    def _width(self, n_units: int) -> int:
        return 1 if for_accelerator() else n_units

    def _signs(self, down: jax.Array) -> jax.Array:
        signs = jnp.where(down, np.int8(-1), np.int8(1))
        return signs * self.geometry.is_site[None].astype(np.int8)
