"""One spin an element: every update on any graph, written as the formulas read."""

import functools
import operator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxmc._core.tree import static, struct
from jaxmc.graphs.clusters import grow_cluster, label_clusters
from jaxmc.graphs.geometry import Tables, look_up
from jaxmc.ising.disorder import draw_couplings
from jaxmc.ising.updates.kernel import Kernel, Point, Totals, bond_probability, flip_probability, happens
from jaxmc.rng.stream import Stream

_MOST_UNROLLED = 18


@struct
class Plain(Kernel):
    """Spins are kept as int8, with 0 in padding, and updated as floats.

    Attributes:
        geometry: The graph.
        scaled: The part of each coupling that J multiplies, shaped like `geometry.adjacent`; 0 where there is no bond.
        fixed: The rest, or None.
        fields: What each slot adds to B, or None.
    """

    geometry: Tables
    scaled: Any
    fixed: Any
    fields: Any
    update: str = static()

    @property
    def slot_nanoseconds(self) -> float:
        return self.geometry.degree * {"metropolis": 1, "heat-bath": 1, "random-site": 5}.get(self.update, 20)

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
        method = {"random-site": self._random_sites, "swendsen-wang": self._swendsen_wang, "wolff": self._wolff}
        floats = spins.astype(point.field.dtype)
        return method.get(self.update, self._sweep)(point, stream, units[:, None], floats, bonds).astype(np.int8)

    def totals(self, point: Point, spins: jax.Array, bonds: Any) -> Totals:
        couplings, fields = self._hamiltonian(point, bonds)
        s, halves = spins.astype(fields.dtype), self.geometry.sublattice
        pull = _weigh(jnp.moveaxis(couplings, 2, 0), _flat(s), self.geometry.adjacent.swapaxes(0, 1))
        staggered = None if halves is None else _flat(jnp.where(halves[None], -s, s)).sum(1)
        return Totals(-_flat(s * (pull / 2 + fields[None])).sum(1), _flat(s).sum(1), staggered)

    def _sweep(self, point: Point, stream: Stream, chains: jax.Array, spins: jax.Array, bonds: Any) -> jax.Array:
        def flip(colour: jax.Array, own: jax.Array, view: Any, rows: Any) -> jax.Array:
            (spins, adjacent), (couplings, fields) = view, rows
            cost = 2 * own * (_weigh(couplings, spins, adjacent) + fields[None]) / point.temperature
            words = stream.pair(chains, self.geometry.addresses(colour))[0]
            return jnp.where(happens(words, flip_probability(self.update, cost)), -own, own)

        couplings, fields = self._hamiltonian(point, bonds)
        return self.geometry.sweep(flip, spins, (jnp.moveaxis(couplings, 0, 2), fields))

    def _random_sites(self, point: Point, stream: Stream, chains: jax.Array, spins: jax.Array, bonds: Any) -> jax.Array:
        couplings, fields = self._hamiltonian(point, bonds)
        n_sites, size = len(self.geometry.places), self.geometry.layout[1]

        def attempt(count: jax.Array, chain: jax.Array, spins: jax.Array, couplings: jax.Array) -> jax.Array:
            # One choice in N + 1 is to rest. Where every flip is taken, N flips would else conserve a parity.
            choice, word = stream.pair(chain, count)
            site = choice % np.uint32(n_sites + 1)
            place = self.geometry.place(jnp.minimum(site, n_sites - 1))
            colour, slot = jnp.divmod(place, size)
            pull = couplings[colour, :, slot] @ spins[jnp.asarray(self.geometry.adjacent)[colour, :, slot]]
            cost = 2 * spins[place] * (pull + fields[colour, slot]) / point.temperature
            flips = happens(word, flip_probability(self.update, cost)) & (site < n_sites)
            return spins.at[place].multiply(jnp.where(flips, -1, 1).astype(spins.dtype))

        each_chain = jax.vmap(attempt, (None, 0, 0, None if bonds is None else 0))
        couplings = couplings[0] if bonds is None else couplings
        return lax.fori_loop(
            np.uint32(0),
            np.uint32(n_sites),
            lambda count, s: each_chain(count, chains[:, 0], s, couplings),
            _flat(spins),
        ).reshape(spins.shape)

    def _swendsen_wang(
        self, point: Point, stream: Stream, chains: jax.Array, spins: jax.Array, bonds: Any
    ) -> jax.Array:
        open_bonds, zeeman = self._open_bonds(point, stream, chains, spins, bonds)
        labels = label_clusters(self.geometry, open_bonds)
        costs = jax.ops.segment_sum(zeeman.ravel(), labels, len(labels))
        words = stream.pair(chains, jnp.arange(spins[0].size, dtype=np.uint32)[None])[1].ravel()
        flips = look_up(happens(words, flip_probability(self.update, costs)), labels)
        return jnp.where(flips.reshape(spins.shape), -spins, spins)

    def _wolff(self, point: Point, stream: Stream, chains: jax.Array, spins: jax.Array, bonds: Any) -> jax.Array:
        open_bonds, zeeman = self._open_bonds(point, stream, chains, spins, bonds)
        choice, word = stream.branch(0, 1).pair(chains[..., None], 0)
        seeds = self.geometry.sites[None] == (choice % np.uint32(len(self.geometry.places))).astype(np.int32)
        cluster = grow_cluster(self.geometry, seeds, jnp.moveaxis(open_bonds, 0, 2))
        cost = jnp.where(cluster, zeeman, 0).sum((1, 2), keepdims=True)
        return jnp.where(cluster & happens(word, flip_probability(self.update, cost)), -spins, spins)

    def _open_bonds(
        self, point: Point, stream: Stream, chains: jax.Array, spins: jax.Array, bonds: Any
    ) -> tuple[jax.Array, jax.Array]:
        """The satisfied bonds that join a cluster, and what the field charges for flipping each spin, over T."""
        couplings, fields = self._hamiltonian(point, bonds)
        strength = couplings * spins[:, :, None] * look_up(_flat(spins), self.geometry.adjacent) / point.temperature
        words = stream.pair(chains[..., None, None], self.geometry.bonds[None])[0]
        return happens(words, bond_probability(strength)), 2 * fields[None] * spins / point.temperature

    def _hamiltonian(self, point: Point, bonds: Any) -> tuple[jax.Array, jax.Array]:
        """The couplings, of shape (chains or 1, colours, degree, slots), and the fields, of shape (colours, slots)."""
        couplings = (point.coupling * self.scaled + (0 if self.fixed is None else self.fixed))[None]
        fields = jnp.broadcast_to(point.field + (0 if self.fields is None else self.fields), self.geometry.layout)
        return couplings if bonds is None else couplings * bonds, fields

    def _signs(self, down: jax.Array) -> jax.Array:
        return jnp.where(down, np.int8(-1), np.int8(1)) * self.geometry.is_site[None].astype(np.int8)


def _flat(spins: jax.Array) -> jax.Array:
    return spins.reshape(len(spins), -1)


def _weigh(couplings: jax.Array, spins: jax.Array, adjacent: jax.Array) -> jax.Array:
    """Σ_j J_ij s_j for spins of shape (chains, places). The first axis of the others runs over the neighbours j."""
    if len(adjacent) > _MOST_UNROLLED:
        return (couplings * look_up(spins, adjacent).swapaxes(0, 1)).sum(0)
    return functools.reduce(operator.add, (j * look_up(spins, at) for j, at in zip(couplings, adjacent, strict=True)))
