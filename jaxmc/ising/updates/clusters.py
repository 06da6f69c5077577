"""The updates of Swendsen and Wang and of Wolff, for any couplings and fields."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc._core.fusion import unfused
from jaxmc._core.tree import struct
from jaxmc.graphs.clusters import grow_cluster, label_clusters
from jaxmc.graphs.geometry import look_up
from jaxmc.graphs.sums import sum_by_label
from jaxmc.graphs.tables import Tables
from jaxmc.ising.updates.plain import Plain
from jaxmc.rng.stream import Stream
from jaxmc.thermal.interactions import Point
from jaxmc.thermal.probabilities import bond_probability, to_threshold

_MERGE_LAUNCHES = 15


@struct
class _Clusters(Plain):
    geometry: Tables

    def least_block(self, is_glass: bool) -> int:
        return 1

    def open_bonds(self, point: Point, stream: Stream, units: jax.Array, spins: jax.Array) -> jax.Array:
        """The satisfied bonds that join a cluster, of shape (colours, degree, chains, slots)."""
        (couplings,) = self.couplings
        thresholds = to_threshold(bond_probability(abs(couplings) / point.temperature))
        neighbours = unfused(look_up, spins.reshape(len(spins), -1), self.geometry.adjacent)

        def try_bonds() -> jax.Array:
            are_satisfied = (spins[:, :, None] == neighbours) ^ (couplings < 0)
            words, _ = stream.pair(units[:, None, None, None], self.geometry.bonds[None])
            return are_satisfied & (words < thresholds)

        return jnp.moveaxis(unfused(try_bonds), 0, 2)

    def _width(self, n_units: int) -> int:
        """Each lattice has clusters of its own, so weaving would only spread them over more memory."""
        return 1


@struct
class SwendsenWang(_Clusters):
    @property
    def slot_nanoseconds(self) -> float:
        return 10 * self.mean_degree

    @property
    def step_launches(self) -> float:
        return _MERGE_LAUNCHES * math.log2(len(self.geometry.places))

    def step(self, point: Point, chances: Any, stream: Stream, units: jax.Array, spins: jax.Array) -> jax.Array:
        n_places = self.geometry.sites.size
        labels = label_clusters(self.geometry, self.open_bonds(point, stream, units, spins))

        def in_field() -> jax.Array:
            return look_up(2 * self._field_terms(point, spins, labels) / point.temperature, labels)

        costs = self.by_field(point, in_field, lambda: jnp.zeros(len(labels), point.field.dtype))
        # All the sites of a cluster draw the word of its lowest.
        lowest_places = (labels % np.uint32(n_places)).reshape(len(spins), -1)
        _, words = stream.pair(units[:, None], lowest_places)
        return jnp.where(self.flips(words.ravel(), costs).reshape(spins.shape), -spins, spins)

    def _field_terms(self, point: Point, spins: jax.Array, labels: jax.Array) -> jax.Array:
        """Σ B_i s_i over the cluster with each label."""
        if not self.has_own_fields:
            moments = jax.ops.segment_sum(spins.ravel().astype(np.int32), labels, len(labels))
            return point.field * moments.astype(point.field.dtype)
        fields = self.interactions[0].fields(point)
        terms = fields[None] * spins.astype(fields.dtype)
        return sum_by_label(terms.ravel(), labels, len(labels), most_terms=len(self.geometry.places))


@struct
class Wolff(_Clusters):
    @property
    def slot_nanoseconds(self) -> float:
        return 20 * self.mean_degree

    @property
    def step_launches(self) -> float:
        return 2 + 2 * math.sqrt(len(self.geometry.places)) * self.geometry.sweep_launches

    def step(self, point: Point, chances: Any, stream: Stream, units: jax.Array, spins: jax.Array) -> jax.Array:
        choice, word = stream.branch(0, 1).pair(units[:, None, None], 0)
        seed_site = (choice % np.uint32(len(self.geometry.places))).astype(np.int32)
        seeds = self.geometry.sites[None] == seed_site
        cluster = grow_cluster(self.geometry, seeds, self.open_bonds(point, stream, units, spins))
        fields = self.interactions[0].fields(point)
        costs = 2 * fields[None] * spins.astype(fields.dtype) / point.temperature
        cost = jnp.where(cluster, costs, 0).sum((1, 2), keepdims=True)
        return jnp.where(cluster & self.flips(word, cost), -spins, spins)
