"""Multi-spin coding: one word holds the same site of 32 chains, for lattices whose bonds are equally strong."""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxmc._core.tree import static, struct
from jaxmc.graphs.clusters import grow_cluster
from jaxmc.graphs.geometry import Geometry, Tables, row
from jaxmc.ising.disorder import bond_words
from jaxmc.ising.packed import bits
from jaxmc.ising.updates.kernel import Kernel, Point, Totals, bond_probability, flip_probability, happens
from jaxmc.rng.stream import Stream


@struct
class Packed(Kernel):
    """Metropolis, heat-bath and Wolff updates on packed chains. Every site must have the same number of bonds."""

    geometry: Geometry
    update: str = static()
    n_sites: int = static()

    @property
    def lanes(self) -> int:
        return 32

    @property
    def slot_nanoseconds(self) -> float:
        return 20 + self.n_sites**0.5 if self.update == "wolff" else 4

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
        local = abs(point.coupling) * jnp.arange(degree, -degree - 1, -2).astype(point.coupling.dtype)
        costs = 2 * jnp.stack([local + point.field, local - point.field]) / point.temperature
        spelt = self.spell(flip_probability(self.update, costs))

        def flip(in_field: bool, colour: jax.Array, own: jax.Array, view: Any, signs: Any) -> jax.Array:
            # Without a field the spin does not matter, and Metropolis treats all downhill flips alike.
            most = degree if in_field or self.update == "heat-bath" else (degree + 1) // 2
            levels = bits.at_least(self._broken(point, colour, own, view, signs), most)
            classes = [spelt[spin, n_broken] for spin in range(1 + in_field) for n_broken in range(most + 1)]

            def pick(words: Sequence[Any]) -> Any:
                up = _by_level(levels, words[: most + 1])
                return bits.choose(own, _by_level(levels, words[most + 1 :]), up) if in_field else up

            return own ^ self.draw(stream, units, colour, classes, pick)

        branches = functools.partial(flip, True), functools.partial(flip, False)
        signs = None if bonds is None else bonds.swapaxes(0, 1)
        return self.geometry.sweep(functools.partial(lax.cond, point.field != 0, *branches), spins, signs)

    def totals(self, point: Point, spins: jax.Array, bonds: Any) -> Totals:
        geometry, dtype = self.geometry, point.coupling.dtype
        is_site, n_colours = bits.spread(geometry.is_site), geometry.layout[0]

        def count(colour: Any, *others: jax.Array) -> jax.Array:
            """A colour's spins that point down, the set bits of `others`, and then its broken bonds."""
            rows = [row(spins, colour, 1), *others, *self._broken_at(point, colour, spins, bonds)]
            return self.count(jnp.stack(rows, 1) & row(is_site, colour)[None, None])

        if n_colours == 2:
            # The sublattices are equally large, and every bond has one end on each.
            counts = count(np.uint32(0), spins[:, 1])
            n_down, n_broken = counts[:, :2].astype(np.int32), counts[:, 2:].sum(1, np.uint32)
        else:
            counts = lax.map(count, jnp.arange(n_colours, dtype=np.uint32)).sum(0, np.uint32)
            n_down, n_broken = counts[:, :1].astype(np.int32), counts[:, 1:].sum(1, np.uint32) >> 1
        magnetization = (self.n_sites - 2 * n_down.sum(1, dtype=np.int32)).astype(dtype)
        bond_sum = self.n_sites * geometry.degree / 2 - 2 * n_broken.astype(dtype)
        energy = -abs(point.coupling) * bond_sum - point.field * magnetization
        staggered = None if geometry.sublattice is None else 2 * (n_down[:, 1] - n_down[:, 0]).astype(dtype)
        return Totals(energy, magnetization, staggered)

    def count(self, words: jax.Array) -> jax.Array:
        """The set bits of each chain: (units, rows, slots) becomes (chains, rows)."""
        return bits.count_lanes(words).swapaxes(1, 2).reshape(-1, words.shape[1])

    def spell(self, probabilities: jax.Array) -> jax.Array:
        return bits.spell_stratified(probabilities)

    def draw(self, stream: Stream, units: jax.Array, colour: Any, spelt: Sequence[Any], pick: bits.Pick) -> jax.Array:
        return bits.draw_stratified(self.words(stream, units, colour, bits.STRATIFIED_WORDS), spelt, pick)

    def words(self, stream: Stream, units: jax.Array, colour: Any, n_words: int) -> list[jax.Array]:
        """`n_words` random words for each slot of a colour."""
        first = self.geometry.addresses(colour) * np.uint32(n_words // 2)
        return [word for index in range(n_words // 2) for word in stream.pair(units[:, None], first + np.uint32(index))]

    def _broken(self, point: Point, colour: Any, own: jax.Array, view: Any, signs: Any) -> list[jax.Array]:
        """For each direction, the lanes whose bond is at its higher energy."""
        wanted = own ^ bits.spread(point.coupling < 0)
        broken = [wanted ^ neighbour for neighbour in self.geometry.neighbours(view, colour)]
        return broken if signs is None else [word ^ signs[:, k] for k, word in enumerate(broken)]

    def _broken_at(self, point: Point, colour: Any, spins: jax.Array, bonds: Any) -> list[jax.Array]:
        signs = None if bonds is None else row(bonds, colour, 1)
        return self._broken(point, colour, row(spins, colour, 1), self.geometry.view(spins, colour), signs)

    def _flip_cluster(self, point: Point, stream: Stream, units: jax.Array, spins: jax.Array, bonds: Any) -> jax.Array:
        geometry = self.geometry
        n_colours, size = geometry.layout
        spelt = self.spell(bond_probability(abs(point.coupling) / point.temperature))

        def open_bonds(colour: jax.Array) -> jax.Array:
            def tried(direction: jax.Array) -> jax.Array:
                return self.draw(stream.branch(direction, 1), units, colour, [spelt], lambda words: words[0])

            broken = self._broken_at(point, colour, spins, bonds)
            return lax.map(tried, jnp.arange(geometry.degree, dtype=np.uint32)) & ~jnp.stack(broken)

        seed, coin = stream.pair(units[:, None] * np.uint32(32) + np.arange(32, dtype=np.uint32)[None], 0)
        seeds = jnp.zeros((len(units), n_colours * size), np.uint32)
        at_seeds = seeds.at[
            np.arange(len(units), dtype=np.int32)[:, None], geometry.place(seed % np.uint32(self.n_sites))
        ]
        seeds = at_seeds.add(np.uint32(1) << bits.CHAIN_LANES[None]).reshape(spins.shape)
        cluster = grow_cluster(geometry, seeds, lax.map(open_bonds, jnp.arange(n_colours, dtype=np.uint32)))

        def moment() -> jax.Array:
            counts = self.count(jnp.stack([cluster & ~spins, cluster & spins], 1).reshape(len(units), 2, -1))
            return counts[:, 0].astype(np.int32) - counts[:, 1].astype(np.int32)

        moments = lax.cond(point.field != 0, moment, lambda: jnp.zeros(coin.size, np.int32)).reshape(coin.shape)
        cost = 2 * point.field * moments.astype(point.field.dtype) / point.temperature
        return spins ^ (cluster & self.masks(happens(coin, flip_probability("wolff", cost)))[:, None, None])


def _by_level(levels: Sequence[jax.Array], words: Sequence[Any]) -> Any:
    """In each lane, ``words[n]``, where n is the number of `levels` that are set."""
    chosen = words[0]
    for level, word in zip(levels, words[1:], strict=True):
        chosen = bits.choose(level, word, chosen)
    return chosen
