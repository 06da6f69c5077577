"""Multi-spin coding: one word holds the same site of 32 chains, for systems with one or two strengths of bond."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc._core.fusion import as_one_kernel, unfused
from jaxmc._core.loops import for_accelerator
from jaxmc._core.tree import static, struct
from jaxmc.graphs.geometry import Geometry, map_rows, row
from jaxmc.graphs.tables import Tables
from jaxmc.ising.disorder import bond_words
from jaxmc.ising.packed import bits
from jaxmc.ising.packed.wiring import Masks, Wiring
from jaxmc.ising.updates.updater import LatticeSums, Updater
from jaxmc.rng.stream import Stream
from jaxmc.thermal.interactions import Point
from jaxmc.thermal.probabilities import flip_probability

_GATHERED_WORDS = 4


@struct
class Packed(Updater):
    """Metropolis and heat-bath sweeps. `laid_out` is None until it is `ready`. See `bits.stretch`."""

    geometry: Geometry
    wiring: Wiring
    update: str = static()
    n_sites: int = static()
    is_field_free: bool = static(default=False)
    stretches_words: bool = static(default=True)
    laid_out: Any = None
    held: Any = None

    @property
    def lanes(self) -> int:
        return 32

    def least_block(self, is_glass: bool) -> int:
        return _GATHERED_WORDS if isinstance(self.geometry, Tables) else 1

    @property
    def slot_nanoseconds(self) -> float:
        return 4

    @property
    def step_launches(self) -> float:
        return 2 + self.geometry.sweep_launches

    def from_words(self, words: jax.Array) -> jax.Array:
        return words

    def encode(self, down: jax.Array) -> jax.Array:
        return self.geometry.arrange(self.masks(down))

    def decode(self, spins: jax.Array) -> jax.Array:
        return bits.unpack(self.geometry.restore(spins), bits.CHAIN_LANES).reshape(-1, self.n_sites)

    def by_lane(self, stored: jax.Array) -> jax.Array:
        return bits.unpack(stored.reshape(-1, 1), bits.CHAIN_LANES).reshape(len(stored), -1)

    def masks(self, chosen: jax.Array) -> jax.Array:
        return bits.pack(chosen, bits.CHAIN_LANES)

    def copy_chains(self, spins: jax.Array, parents: jax.Array) -> jax.Array:
        return unfused(bits.gather_lanes, spins.reshape(len(spins), -1), parents).reshape(spins.shape)

    def quench(self, disorder: str, stream: Stream, units: jax.Array) -> jax.Array:
        assert isinstance(self.geometry, Tables)
        return bond_words(stream, units, self.geometry.bonds)

    def product(self, a: jax.Array, b: jax.Array) -> jax.Array:
        return a ^ b

    def ready(self, point: Point, quenched: Any, n_units: int) -> Self:
        geometry = self.geometry.woven(self._width(n_units)).with_edges()
        return dataclasses.replace(self, geometry=geometry, laid_out=self.wiring.masks(geometry, point, quenched))

    def chances(self, point: Point) -> jax.Array:
        return as_one_kernel(self.spell(flip_probability(self.update, self.wiring.flip_costs(point))))

    def step(self, point: Point, chances: Any, stream: Stream, units: jax.Array, spins: jax.Array) -> jax.Array:
        is_downhill_alike = self.update == "metropolis" and len(self.wiring.shells) == 1

        def flip(in_field: bool, colour: jax.Array, own: jax.Array, view: Any, masks: Masks) -> jax.Array:
            # Without a field the spin does not matter, and Metropolis treats all downhill flips alike.
            broken = _broken(own, self.geometry.neighbours(view, colour), masks)
            counters = self.wiring.counters(broken, masks, up_to_half=is_downhill_alike and not in_field)
            counters = [[own] if in_field else [], *counters]
            classes = [chances[index] for index in np.ndindex(*(len(levels) + 1 for levels in counters))]
            flips = self.draw(stream, units, colour, classes, functools.partial(bits.pick, counters))
            return own ^ (flips if self.held is None else flips & ~self.geometry.own(self.held, colour))

        def sweep(in_field: bool, spins: jax.Array) -> jax.Array:
            return self.geometry.sweep(functools.partial(flip, in_field), spins, self.laid_out)

        return self.by_field(point, functools.partial(sweep, True), functools.partial(sweep, False), spins)

    def sums(self, point: Point, spins: jax.Array) -> LatticeSums:
        geometry = self.geometry
        dtype = point.coupling.dtype
        has_two_colours = geometry.n_colours == 2

        def rows_of(colour: Any) -> list[jax.Array]:
            """Words of spins that point down, and then of broken bonds."""
            masks = jax.tree.map(lambda table: row(table, colour), self.laid_out)
            own = geometry.own(spins, colour)
            if has_two_colours:
                down = [own & masks.is_site, geometry.own(spins, 1) & self.laid_out.is_site[1]]
            else:
                down = [words & masks.is_site for words in ([own] if masks.half is None else [own, own ^ masks.half])]
            return [*down, *(words & masks.is_site for words in self.broken_at(colour, spins))]

        if has_two_colours:
            words = jnp.stack(rows_of(np.uint32(0)), 1)[None]  # Every bond has one end on each.
        else:
            # Stacked inside the loop, they would not vectorise.
            words = jnp.stack(map_rows(rows_of, jnp.arange(geometry.n_colours, dtype=np.uint32)), 2)
        n_down_rows = words.shape[2] - geometry.degree
        by_row = self.count(words).sum(0, np.uint32)
        of_down, *of_shells = jnp.split(by_row, n_down_rows + self.wiring.first_directions, 1)
        counts = jnp.concatenate([of_down, *(each.sum(1, np.uint32, keepdims=True) for each in of_shells)], 1)
        *n_down, n_broken = jnp.split(self.by_chain(counts), [1, n_down_rows])
        first, second = (each.sum(0, np.int32) for each in n_down)

        if has_two_colours:
            n_first, n_second = geometry.is_site.sum(1, np.int32)
            magnetization = self.n_sites - 2 * (first + second)
            staggered = n_first - n_second - 2 * (first - second)
        else:
            magnetization = self.n_sites - 2 * first
            staggered = self.n_sites - 2 * second
        energy = self.wiring.energy(point, n_broken, has_two_colours) - point.field * magnetization.astype(dtype)
        has_sublattices = geometry.sublattice is not None
        return LatticeSums(energy, magnetization.astype(dtype), staggered.astype(dtype) if has_sublattices else None)

    def broken_at(self, colour: Any, spins: jax.Array) -> list[jax.Array]:
        geometry = self.geometry
        masks = jax.tree.map(lambda table: row(table, colour), self.laid_out)
        return _broken(geometry.own(spins, colour), geometry.neighbours(geometry.view(spins, colour), colour), masks)

    def count(self, words: jax.Array) -> jax.Array:
        """The set bits of each chain: (..., groups, rows, slots) becomes (..., groups, rows, lanes, width)."""
        return bits.count_lanes(words, self.geometry.weave.width)

    def by_chain(self, counts: jax.Array) -> jax.Array:
        """What `count` returned, in the shape (rows, chains)."""

        def sort(counts: jax.Array) -> jax.Array:
            in_order = bits.in_chain_order(counts) if self.lanes > 1 else counts
            return in_order.transpose(1, 0, 3, 2).reshape(counts.shape[1], -1)

        return sort(counts) if for_accelerator() else unfused(sort, counts)

    def spell(self, probabilities: jax.Array) -> jax.Array:
        return bits.spell_stratified(probabilities)

    def draw(self, stream: Stream, units: jax.Array, colour: Any, spelt: Sequence[Any], pick: bits.Pick) -> jax.Array:
        if self.stretches_words:
            words = bits.stretch(*self.words(stream, units, colour, 2))
        else:
            words = self.words(stream, units, colour, bits.STRATIFIED_WORDS)
        return bits.draw_stratified(words, spelt, pick)

    def words(self, stream: Stream, units: jax.Array, colour: Any, n_words: int) -> list[jax.Array]:
        """`n_words` random words for each slot of a colour."""
        geometry = self.geometry
        n_pairs = n_words // 2
        each_unit = geometry.weave.units(units, geometry.n_slots)
        first = geometry.addresses(colour) * np.uint32(n_pairs)
        pairs = [stream.pair(each_unit, first + np.uint32(index)) for index in range(n_pairs)]
        return [word for pair in pairs for word in pair]

    def _width(self, n_units: int) -> int:
        return 1 if for_accelerator() else n_units


def _broken(own: jax.Array, neighbours: Sequence[jax.Array], masks: Masks) -> list[jax.Array]:
    """For each direction, the lanes whose bond is at its higher energy."""
    return [own ^ neighbour ^ masks.signs[:, direction] for direction, neighbour in enumerate(neighbours)]
