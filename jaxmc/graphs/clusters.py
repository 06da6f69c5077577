"""Finds clusters by passes over the whole lattice, which vectorise where a stack of sites would not."""

import functools
import math
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxmc._core.loops import repeat_while
from jaxmc.graphs.geometry import Geometry, look_up
from jaxmc.graphs.tables import Tables

_SHORTENINGS = 3
# A search ends within about ten passes, so a longer chunk would waste more than the host's waits cost.
_PASSES_IN_CHUNK = 2


def grow_cluster(geometry: Geometry, seeds: jax.Array, open_bonds: jax.Array) -> jax.Array:
    """All that can be reached from `seeds`, which are booleans or packed words of shape (units, colours, slots).

    `open_bonds`, of shape (colours, degree, units, slots), says whether a site follows that neighbour in. The two
    ends of a bond may be drawn apart, since only the end that is reached second is ever asked.
    """

    def join(colour: jax.Array, own: jax.Array, view: Any, open_bonds: jax.Array) -> jax.Array:
        followed = map(operator.and_, open_bonds, geometry.neighbours(view, colour))
        return functools.reduce(operator.or_, followed, own)

    # Looking whether the cluster has stopped growing costs a few sweeps, and a large one takes hundreds.
    n_sweeps = 2 + math.isqrt(math.prod(geometry.layout)) // 10
    return _until_settled(lambda cluster: geometry.repeat(join, cluster, open_bonds, n_sweeps), seeds)


def label_clusters(tables: Tables, open_bonds: jax.Array) -> jax.Array:
    """For each place, counted over all chains, the lowest in its cluster.

    `open_bonds` has shape (chains, colours, degree, slots), and must be the same from both ends of a bond.
    """
    n_chains, n_colours, degree, _ = open_bonds.shape
    places = jnp.arange(n_chains * tables.sites.size, dtype=np.int32).reshape(n_chains, n_colours, 1, -1)
    first_of_chain = places[:, :1, :, :1]
    linked = jnp.where(open_bonds, first_of_chain + tables.adjacent[None], places)
    linked = jnp.moveaxis(linked, 2, 0).reshape(degree, -1)

    def merge(labels: jax.Array) -> jax.Array:
        # Each tree hangs its root on the lowest label that it touches; then the paths to the roots are shortened.
        lowest_touched = look_up(labels, linked).min(0)
        labels = labels.at[labels].min(lowest_touched, mode="promise_in_bounds")
        return lax.fori_loop(0, _SHORTENINGS, lambda _, labels: look_up(labels, labels), labels)

    return _until_settled(merge, places.ravel())


class _Search(NamedTuple):
    found: jax.Array
    changed: jax.Array


def _until_settled(function: Callable[[jax.Array], jax.Array], start: jax.Array) -> jax.Array:
    def advance(search: _Search) -> _Search:
        found = function(search.found)
        return _Search(found, (found != search.found).any())

    first = _Search(start, jnp.asarray(True))
    return repeat_while(lambda search: search.changed, advance, first, chunk=_PASSES_IN_CHUNK).found
