"""One spin an element: every update on any graph, written as the formulas read."""

import functools
import operator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxmc._tree import static, struct
from jaxmc.ising.clusters import grow_cluster, label_clusters
from jaxmc.ising.disorder import draw_couplings
from jaxmc.ising.geometry import Tables, look_up
from jaxmc.ising.kernel import Kernel, Point, Totals, bond_probability, flip_probability, happens
from jaxmc.rng.stream import Stream

_MOST_UNROLLED = 18


@struct
class Plain(Kernel):
    """Spins are int8, and 0 in padding. The methods that take a `chain` are written for one chain.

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
        update = functools.partial(method.get(self.update, self._sweep), point, stream)
        return jax.vmap(update)(units, spins, bonds)

    def totals(self, point: Point, spins: jax.Array, bonds: Any) -> Totals:
        def of_chain(spins: jax.Array, bonds: Any) -> Totals:
            couplings, fields = self._hamiltonian(point, bonds)
            s = spins.astype(fields.dtype)
            pull = _weigh(couplings.swapaxes(0, 1), s.ravel(), self.geometry.adjacent.swapaxes(0, 1))
            halves = self.geometry.sublattice
            staggered = None if halves is None else jnp.where(halves, -s, s).sum()
            return Totals(-(s * (pull / 2 + fields)).sum(), s.sum(), staggered)

        return jax.vmap(of_chain)(spins, bonds)

    def _sweep(self, point: Point, stream: Stream, chain: jax.Array, spins: jax.Array, bonds: Any) -> jax.Array:
        def flip(colour: jax.Array, own: jax.Array, view: Any, rows: Any) -> jax.Array:
            (spins, adjacent), (couplings, fields) = view, rows
            cost = 2 * own * (_weigh(couplings, spins[0], adjacent) + fields)[None] / point.temperature
            word = stream.pair(chain, self.geometry.addresses(colour))[0]
            return jnp.where(happens(word, flip_probability(self.update, cost)), -own, own)

        floats = spins[None].astype(point.field.dtype)
        return self.geometry.sweep(flip, floats, self._hamiltonian(point, bonds))[0].astype(np.int8)

    def _random_sites(self, point: Point, stream: Stream, chain: jax.Array, spins: jax.Array, bonds: Any) -> jax.Array:
        couplings, fields = self._hamiltonian(point, bonds)
        n_sites, degree = len(self.geometry.places), self.geometry.degree
        couplings, adjacent = (
            table.swapaxes(0, 1).reshape(degree, -1) for table in (couplings, self.geometry.adjacent)
        )

        def attempt(count: jax.Array, spins: jax.Array) -> jax.Array:
            # One choice in N + 1 is to rest. Where every flip is taken, N flips would else conserve a parity.
            choice, word = stream.pair(chain, count)
            site = choice % np.uint32(n_sites + 1)
            place = self.geometry.place(jnp.minimum(site, n_sites - 1))
            pull = _weigh(look_up(couplings, place), spins, look_up(adjacent, place)) + look_up(fields.ravel(), place)
            cost = 2 * look_up(spins, place).astype(pull.dtype) * pull / point.temperature
            flips = happens(word, flip_probability(self.update, cost)) & (site < n_sites)
            return spins.at[place].multiply(jnp.where(flips, np.int8(-1), np.int8(1)), mode="promise_in_bounds")

        return lax.fori_loop(np.uint32(0), np.uint32(n_sites), attempt, spins.ravel()).reshape(spins.shape)

    def _swendsen_wang(self, point: Point, stream: Stream, chain: jax.Array, spins: jax.Array, bonds: Any) -> jax.Array:
        open_bonds, zeeman = self._open_bonds(point, stream, chain, spins, bonds)
        labels = label_clusters(self.geometry, open_bonds)
        costs = jax.ops.segment_sum(zeeman.ravel(), labels, len(labels))
        words = stream.pair(chain, jnp.arange(len(labels), dtype=np.uint32))[1]
        flips = look_up(happens(words, flip_probability(self.update, costs)), labels)
        return jnp.where(flips.reshape(spins.shape), -spins, spins)

    def _wolff(self, point: Point, stream: Stream, chain: jax.Array, spins: jax.Array, bonds: Any) -> jax.Array:
        open_bonds, zeeman = self._open_bonds(point, stream, chain, spins, bonds)
        choice, word = stream.branch(0, 1).pair(chain, 0)
        seeds = self.geometry.sites == (choice % np.uint32(len(self.geometry.places))).astype(np.int32)
        cluster = grow_cluster(self.geometry, seeds[None], open_bonds[:, :, None])[0]
        flips = happens(word, flip_probability(self.update, jnp.where(cluster, zeeman, 0).sum()))
        return jnp.where(cluster & flips, -spins, spins)

    def _open_bonds(
        self, point: Point, stream: Stream, chain: jax.Array, spins: jax.Array, bonds: Any
    ) -> tuple[jax.Array, jax.Array]:
        """The satisfied bonds that join a cluster, and what the field charges for flipping each spin, over T."""
        couplings, fields = self._hamiltonian(point, bonds)
        s = spins.astype(fields.dtype)
        strength = couplings * s[:, None] * look_up(s.ravel(), self.geometry.adjacent) / point.temperature
        words = stream.pair(chain, self.geometry.bonds)[0]
        return happens(words, bond_probability(strength)), 2 * fields * s / point.temperature

    def _hamiltonian(self, point: Point, bonds: Any) -> tuple[jax.Array, jax.Array]:
        """One chain's couplings and fields."""
        couplings = point.coupling * self.scaled + (0 if self.fixed is None else self.fixed)
        fields = jnp.broadcast_to(point.field + (0 if self.fields is None else self.fields), self.geometry.layout)
        return couplings if bonds is None else couplings * bonds, fields

    def _signs(self, down: jax.Array) -> jax.Array:
        return jnp.where(down, np.int8(-1), np.int8(1)) * self.geometry.is_site[None].astype(np.int8)


def _weigh(couplings: jax.Array, spins: jax.Array, adjacent: jax.Array) -> jax.Array:
    """Σ_j J_ij s_j, where the first axis of `couplings` and `adjacent` runs over the neighbours j."""

    def term(coupling: jax.Array, places: jax.Array) -> jax.Array:
        return coupling * look_up(spins, places).astype(coupling.dtype)

    if len(adjacent) > _MOST_UNROLLED:
        return term(couplings, adjacent).sum(0)
    return functools.reduce(operator.add, map(term, couplings, adjacent))
