"""One spin an element: every update on any graph, written as the formulas read."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxmc._core.tree import static, struct
from jaxmc.graphs.clusters import grow_cluster, label_clusters
from jaxmc.graphs.geometry import look_up
from jaxmc.graphs.sums import sum_by_label
from jaxmc.graphs.tables import Tables
from jaxmc.ising.disorder import draw_couplings
from jaxmc.ising.interactions import Interactions, Point, total_energy, weigh_neighbours
from jaxmc.ising.updates.probabilities import bond_probability, flip_probability, happens
from jaxmc.ising.updates.updater import LatticeSums, Updater
from jaxmc.rng.stream import Stream

_BOND_NANOSECONDS = {"metropolis": 1, "heat-bath": 1, "random-site": 5, "swendsen-wang": 20, "wolff": 20}
_ATTEMPT_LAUNCHES = 6
_MERGE_LAUNCHES = 15


@struct
class Plain(Updater):
    """Spins are kept as int8, with 0 in padding, and updated as floats."""

    geometry: Tables
    interactions: Interactions
    update: str = static()

    @property
    def slot_nanoseconds(self) -> float:
        return self.geometry.degree * _BOND_NANOSECONDS[self.update]

    @property
    def step_launches(self) -> float:
        n_sites = len(self.geometry.places)
        if self.update == "random-site":
            return _ATTEMPT_LAUNCHES * n_sites
        if self.update == "swendsen-wang":
            return _MERGE_LAUNCHES * math.log2(n_sites)
        n_sweeps = 2 * math.sqrt(n_sites) if self.update == "wolff" else 1
        return 2 + n_sweeps * self.geometry.sweep_launches

    def from_words(self, words: jax.Array) -> jax.Array:
        return self._signs(words & 1 == 1)

    def encode(self, down: jax.Array) -> jax.Array:
        return self._signs(self.geometry.arrange(down[:, 0]))

    def decode(self, spins: jax.Array) -> jax.Array:
        return self.geometry.restore(spins)

    def masks(self, chosen: jax.Array) -> jax.Array:
        return -chosen[:, 0].astype(np.int8)

    def quench(self, disorder: str, stream: Stream, units: jax.Array) -> jax.Array:
        return draw_couplings(disorder, stream, units, self.geometry.bonds)

    def product(self, a: jax.Array, b: jax.Array) -> jax.Array:
        return a * b

    def step(self, point: Point, stream: Stream, units: jax.Array, spins: jax.Array, bonds: Any) -> jax.Array:
        methods = {"random-site": self._random_sites, "swendsen-wang": self._swendsen_wang, "wolff": self._wolff}
        method = methods.get(self.update, self._sweep)
        floats = spins.astype(point.field.dtype)
        return method(point, stream, units[:, None], floats, bonds).astype(np.int8)

    def sums(self, point: Point, spins: jax.Array, bonds: Any) -> LatticeSums:
        spins = spins.astype(point.field.dtype)
        energy = total_energy(self.geometry, spins, self._couplings(point, bonds), self.interactions.fields(point))
        halves = self.geometry.sublattice
        staggered = None if halves is None else _total(jnp.where(halves[None], -spins, spins))
        return LatticeSums(energy, _total(spins), staggered)

    def _sweep(self, point: Point, stream: Stream, chains: jax.Array, spins: jax.Array, bonds: Any) -> jax.Array:
        def flip(colour: jax.Array, own: jax.Array, view: Any, rows: Any) -> jax.Array:
            couplings, fields = rows
            local_field = weigh_neighbours(couplings, *view) + fields[None]
            cost = 2 * own * local_field / point.temperature
            words, _ = stream.pair(chains, self.geometry.addresses(colour))
            return jnp.where(self._flips(words, cost), -own, own)

        couplings = jnp.moveaxis(self._couplings(point, bonds), 0, 2)
        return self.geometry.sweep(flip, spins, (couplings, self.interactions.fields(point)))

    def _random_sites(self, point: Point, stream: Stream, chains: jax.Array, spins: jax.Array, bonds: Any) -> jax.Array:
        geometry = self.geometry
        n_sites = len(geometry.places)
        couplings = self._couplings(point, bonds)
        fields = self.interactions.fields(point)

        def attempt(count: jax.Array, chain: jax.Array, spins: jax.Array, couplings: jax.Array) -> jax.Array:
            # One choice in N + 1 is to rest. Where every flip is taken, N flips would else conserve a parity.
            choice, word = stream.pair(chain, count)
            site = choice % np.uint32(n_sites + 1)
            place = geometry.place(jnp.minimum(site, n_sites - 1))
            colour, slot = jnp.divmod(place, geometry.n_slots)
            neighbours = spins[jnp.asarray(geometry.adjacent)[colour, :, slot]]
            local_field = jnp.dot(couplings[colour, :, slot], neighbours, precision="highest") + fields[colour, slot]
            cost = 2 * spins[place] * local_field / point.temperature
            flips = self._flips(word, cost) & (site < n_sites)
            return spins.at[place].multiply(jnp.where(flips, -1, 1).astype(spins.dtype))

        def attempt_in_each_chain(count: jax.Array, spins: jax.Array) -> jax.Array:
            if bonds is None:
                return jax.vmap(attempt, (None, 0, 0, None))(count, chains[:, 0], spins, couplings[0])
            return jax.vmap(attempt, (None, 0, 0, 0))(count, chains[:, 0], spins, couplings)

        return lax.fori_loop(np.uint32(0), np.uint32(n_sites), attempt_in_each_chain, _flat(spins)).reshape(spins.shape)

    def _swendsen_wang(
        self, point: Point, stream: Stream, chains: jax.Array, spins: jax.Array, bonds: Any
    ) -> jax.Array:
        labels = label_clusters(self.geometry, self._open_bonds(point, stream, chains, spins, bonds))
        costs = 2 * self._field_terms(point, spins, labels) / point.temperature
        places = jnp.arange(spins[0].size, dtype=np.uint32)
        _, words = stream.pair(chains, places[None])
        flips = look_up(self._flips(words.ravel(), costs), labels)
        return jnp.where(flips.reshape(spins.shape), -spins, spins)

    def _wolff(self, point: Point, stream: Stream, chains: jax.Array, spins: jax.Array, bonds: Any) -> jax.Array:
        open_bonds = self._open_bonds(point, stream, chains, spins, bonds)
        choice, word = stream.branch(0, 1).pair(chains[..., None], 0)
        seed_site = (choice % np.uint32(len(self.geometry.places))).astype(np.int32)
        seeds = self.geometry.sites[None] == seed_site
        cluster = grow_cluster(self.geometry, seeds, jnp.moveaxis(open_bonds, 0, 2))
        cost = jnp.where(cluster, self._field_costs(point, spins), 0).sum((1, 2), keepdims=True)
        return jnp.where(cluster & self._flips(word, cost), -spins, spins)

    def _open_bonds(self, point: Point, stream: Stream, chains: jax.Array, spins: jax.Array, bonds: Any) -> jax.Array:
        """The satisfied bonds that join a cluster."""
        neighbours = look_up(_flat(spins), self.geometry.adjacent)
        strength = self._couplings(point, bonds) * spins[:, :, None] * neighbours / point.temperature
        words, _ = stream.pair(chains[..., None, None], self.geometry.bonds[None])
        return happens(words, bond_probability(strength))

    def _field_terms(self, point: Point, spins: jax.Array, labels: jax.Array) -> jax.Array:
        """Σ B_i s_i over the cluster with each label."""
        if self.interactions.own_fields is None:
            moments = jax.ops.segment_sum(spins.ravel().astype(np.int32), labels, len(labels))
            return point.field * moments.astype(spins.dtype)
        terms = self.interactions.fields(point)[None] * spins
        return sum_by_label(terms.ravel(), labels, len(labels), most_terms=len(self.geometry.places))

    def _field_costs(self, point: Point, spins: jax.Array) -> jax.Array:
        """What the field charges for flipping each spin, over T."""
        return 2 * self.interactions.fields(point)[None] * spins / point.temperature

    def _flips(self, words: jax.Array, cost: jax.Array) -> jax.Array:
        return happens(words, flip_probability(self.update, cost))

    def _couplings(self, point: Point, bonds: Any) -> jax.Array:
        """Of shape (chains or 1, colours, degree, slots)."""
        couplings = self.interactions.couplings(point)[None]
        return couplings if bonds is None else couplings * bonds

    def _signs(self, down: jax.Array) -> jax.Array:
        signs = jnp.where(down, np.int8(-1), np.int8(1))
        return signs * self.geometry.is_site[None].astype(np.int8)


def _flat(values: jax.Array) -> jax.Array:
    return values.reshape(len(values), -1)


def _total(values: jax.Array) -> jax.Array:
    return _flat(values).sum(1)
