"""Multi-spin coding: one word holds the same site of 32 chains, for lattices whose bonds are equally strong."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxmc._core.loops import for_accelerator
from jaxmc._core.tree import static, struct
from jaxmc.graphs.clusters import grow_cluster
from jaxmc.graphs.geometry import Geometry, as_one_kernel, map_rows, row
from jaxmc.graphs.tables import Tables
from jaxmc.ising.disorder import bond_words
from jaxmc.ising.interactions import Point
from jaxmc.ising.packed import bits
from jaxmc.ising.updates.probabilities import bond_probability, flip_probability, happens
from jaxmc.ising.updates.updater import LatticeSums, Updater
from jaxmc.rng.stream import Stream

_UP = 0
_DOWN = 1


@struct
class Packed(Updater):
    """Metropolis, heat-bath and Wolff updates on packed chains. Every site must have the same number of bonds.

    `is_field_free` if no point has a field. An accelerator cannot afford to look at that in every sweep.
    """

    geometry: Geometry
    update: str = static()
    n_sites: int = static()
    is_field_free: bool = static(default=False)

    @property
    def lanes(self) -> int:
        return 32

    @property
    def slot_nanoseconds(self) -> float:
        return 20 + self.n_sites**0.5 if self.update == "wolff" else 4

    @property
    def step_launches(self) -> float:
        n_sweeps = 2 * self.n_sites**0.5 if self.update == "wolff" else 1
        return 2 + n_sweeps * self.geometry.sweep_launches

    def from_words(self, words: jax.Array) -> jax.Array:
        return words

    def encode(self, down: jax.Array) -> jax.Array:
        return self.geometry.arrange(self.masks(down))

    def decode(self, spins: jax.Array) -> jax.Array:
        return bits.unpack(self.geometry.restore(spins), bits.CHAIN_LANES).reshape(-1, self.n_sites)

    def masks(self, chosen: jax.Array) -> jax.Array:
        return bits.pack(chosen, bits.CHAIN_LANES)

    def quench(self, disorder: str, stream: Stream, units: jax.Array) -> jax.Array:
        assert isinstance(self.geometry, Tables)
        return bond_words(stream, units, self.geometry.bonds)

    def product(self, a: jax.Array, b: jax.Array) -> jax.Array:
        return a ^ b

    def step(self, point: Point, stream: Stream, units: jax.Array, spins: jax.Array, bonds: Any) -> jax.Array:
        if self.update == "wolff":
            return self._flip_cluster(point, stream, units, spins, bonds)
        degree = self.geometry.degree
        # A site's class is its spin, up or down, and how many of its bonds are broken.
        satisfied_less_broken = jnp.arange(degree, -degree - 1, -2).astype(point.coupling.dtype)
        pull = abs(point.coupling) * satisfied_less_broken
        costs = 2 * jnp.stack([pull + point.field, pull - point.field]) / point.temperature
        spelt = as_one_kernel(self.spell(flip_probability(self.update, costs)))

        def flip(in_field: bool, colour: jax.Array, own: jax.Array, view: Any, signs: Any) -> jax.Array:
            # Without a field the spin does not matter, and Metropolis treats all downhill flips alike.
            most = degree if in_field or self.update == "heat-bath" else (degree + 1) // 2
            levels = bits.at_least(self._broken(point, colour, own, view, signs), most)
            directions = (_UP, _DOWN) if in_field else (_UP,)
            classes = [spelt[direction, n_broken] for direction in directions for n_broken in range(most + 1)]

            def pick(words: Sequence[Any]) -> Any:
                if_up = _by_level(levels, words[: most + 1])
                if not in_field:
                    return if_up
                if_down = _by_level(levels, words[most + 1 :])
                return bits.choose(own, if_down, if_up)

            return own ^ self.draw(stream, units, colour, classes, pick)

        def flip_colour(*arguments: Any) -> jax.Array:
            with_field = functools.partial(flip, True)
            without_field = functools.partial(flip, False)
            return self._by_field(point, with_field, without_field, *arguments)

        signs = None if bonds is None else bonds.swapaxes(0, 1)
        return self.geometry.sweep(flip_colour, spins, signs)

    def sums(self, point: Point, spins: jax.Array, bonds: Any) -> LatticeSums:
        geometry = self.geometry
        dtype = point.coupling.dtype
        is_site = bits.mask(geometry.is_site)

        def count(colour: Any, *others: jax.Array) -> jax.Array:
            """A colour's spins that point down, the set bits of `others`, and then its broken bonds."""
            rows = [row(spins, colour, 1), *others, *self._broken_at(point, colour, spins, bonds)]
            return self.count(jnp.stack(rows, 1) & row(is_site, colour)[None, None])

        if geometry.n_colours == 2:
            # The sublattices are equally large, and every bond has one end on each.
            counts = count(np.uint32(0), spins[:, 1])
            n_down = counts[:, :2].astype(np.int32)
            n_broken = counts[:, 2:].sum(1, np.uint32)
        else:
            counts = map_rows(count, jnp.arange(geometry.n_colours, dtype=np.uint32)).sum(0, np.uint32)
            n_down = counts[:, :1].astype(np.int32)
            n_broken = counts[:, 1:].sum(1, np.uint32) >> 1  # Each was seen from both its ends.

        magnetization = (self.n_sites - 2 * n_down.sum(1, dtype=np.int32)).astype(dtype)
        n_bonds = self.n_sites * geometry.degree / 2
        bond_sum = n_bonds - 2 * n_broken.astype(dtype)
        energy = -abs(point.coupling) * bond_sum - point.field * magnetization
        if geometry.sublattice is None:
            return LatticeSums(energy, magnetization, None)
        staggered = 2 * (n_down[:, 1] - n_down[:, 0]).astype(dtype)
        return LatticeSums(energy, magnetization, staggered)

    def count(self, words: jax.Array) -> jax.Array:
        """The set bits of each chain: (units, rows, slots) becomes (chains, rows)."""
        return bits.count_lanes(words).swapaxes(1, 2).reshape(-1, words.shape[1])

    def spell(self, probabilities: jax.Array) -> jax.Array:
        return bits.spell_stratified(probabilities)

    def draw(self, stream: Stream, units: jax.Array, colour: Any, spelt: Sequence[Any], pick: bits.Pick) -> jax.Array:
        words = self.words(stream, units, colour, bits.STRATIFIED_WORDS)
        return bits.draw_stratified(words, spelt, pick)

    def words(self, stream: Stream, units: jax.Array, colour: Any, n_words: int) -> list[jax.Array]:
        """`n_words` random words for each slot of a colour."""
        n_pairs = n_words // 2
        first = self.geometry.addresses(colour) * np.uint32(n_pairs)
        pairs = [stream.pair(units[:, None], first + np.uint32(index)) for index in range(n_pairs)]
        return [word for pair in pairs for word in pair]

    def _by_field(self, point: Point, general: Callable[..., Any], shortcut: Callable[..., Any], *others: Any) -> Any:
        """In zero field, both give the same result."""
        if for_accelerator():
            return shortcut(*others) if self.is_field_free else general(*others)
        return lax.cond(point.field != 0, general, shortcut, *others)

    def _broken(self, point: Point, colour: Any, own: jax.Array, view: Any, signs: Any) -> list[jax.Array]:
        """For each direction, the lanes whose bond is at its higher energy."""
        wanted = own ^ bits.mask(point.coupling < 0)
        broken = [wanted ^ neighbour for neighbour in self.geometry.neighbours(view, colour)]
        return broken if signs is None else [word ^ signs[:, direction] for direction, word in enumerate(broken)]

    def _broken_at(self, point: Point, colour: Any, spins: jax.Array, bonds: Any) -> list[jax.Array]:
        signs = None if bonds is None else row(bonds, colour, 1)
        return self._broken(point, colour, row(spins, colour, 1), self.geometry.view(spins, colour), signs)

    def _flip_cluster(self, point: Point, stream: Stream, units: jax.Array, spins: jax.Array, bonds: Any) -> jax.Array:
        chains = units[:, None] * np.uint32(32) + np.arange(32, dtype=np.uint32)[None]
        choice, coin = stream.pair(chains, 0)
        seeds = self._seeds(choice).reshape(spins.shape)
        cluster = grow_cluster(self.geometry, seeds, self._open_bonds(point, stream, units, spins, bonds))

        def count_moments() -> jax.Array:
            up_and_down = jnp.stack([cluster & ~spins, cluster & spins], 1)
            counts = self.count(up_and_down.reshape(len(units), 2, -1)).astype(np.int32)
            return counts[:, _UP] - counts[:, _DOWN]

        moments = self._by_field(point, count_moments, lambda: jnp.zeros(coin.size, np.int32))
        cost = 2 * point.field * moments.reshape(coin.shape).astype(point.field.dtype) / point.temperature
        flips = self.masks(happens(coin, flip_probability("wolff", cost)))
        return spins ^ (cluster & flips[:, None, None])

    def _seeds(self, choices: jax.Array) -> jax.Array:
        """One site for each chain, from words of shape (units, lanes), as words of shape (units, places)."""
        n_units = len(choices)
        places = self.geometry.place(choices % np.uint32(self.n_sites))
        rows = np.arange(n_units, dtype=np.int32)[:, None]
        empty = jnp.zeros((n_units, self.geometry.n_colours * self.geometry.n_slots), np.uint32)
        return empty.at[rows, places].add(np.uint32(1) << bits.CHAIN_LANES[None])

    def _open_bonds(self, point: Point, stream: Stream, units: jax.Array, spins: jax.Array, bonds: Any) -> jax.Array:
        """The satisfied bonds that a cluster follows, of shape (colours, degree, units, slots)."""
        spelt = self.spell(bond_probability(abs(point.coupling) / point.temperature))

        def of_colour(colour: jax.Array) -> jax.Array:
            def try_direction(direction: jax.Array) -> jax.Array:
                return self.draw(stream.branch(direction, 1), units, colour, [spelt], lambda words: words[0])

            broken = jnp.stack(self._broken_at(point, colour, spins, bonds))
            tried = map_rows(try_direction, jnp.arange(self.geometry.degree, dtype=np.uint32))
            return tried & ~broken

        return map_rows(of_colour, jnp.arange(self.geometry.n_colours, dtype=np.uint32))


def _by_level(levels: Sequence[jax.Array], words: Sequence[Any]) -> Any:
    """In each lane, ``words[n]``, where n is the number of `levels` that are set."""
    chosen = words[0]
    for level, word in zip(levels, words[1:], strict=True):
        chosen = bits.choose(level, word, chosen)
    return chosen
