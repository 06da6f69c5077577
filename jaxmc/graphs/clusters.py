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

from jaxmc._core.fusion import unfused
from jaxmc._core.loops import repeat_while
from jaxmc.graphs.geometry import Geometry, look_up, row
from jaxmc.graphs.tables import Tables

_SHORTENINGS = 2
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

    `open_bonds` has shape (colours, degree, chains, slots), and must be the same from both ends of a bond.

    Labels point to lower sites, and so form trees, which merge until no open bond joins two. While they do, sites are
    numbered by colour first. No label points to the last colour, whose sites only pass on those of their neighbours.
    """
    n_colours, degree, n_chains, n_slots = open_bonds.shape
    n_in_colour = n_chains * n_slots
    n_in_trees = (n_colours - 1) * n_in_colour
    numbers = jnp.arange(n_colours * n_in_colour, dtype=np.uint32)

    def link(open_bonds: jax.Array, adjacent: jax.Array) -> jax.Array:
        colours, slots = jnp.divmod(adjacent.astype(np.uint32)[:, :, None], np.uint32(n_slots))
        own = numbers.reshape(n_colours, 1, n_chains, n_slots)
        return jnp.where(open_bonds, colours * n_in_colour + own[:1, :, :, :1] + slots, own)

    linked = unfused(link, open_bonds, tables.adjacent).reshape(n_colours * degree, n_in_colour)

    def lower_colour(count: jax.Array, labels: jax.Array) -> jax.Array:
        colour = (count + np.uint32(n_colours - 1)) % np.uint32(n_colours)

        def lowest_nearby() -> jax.Array:
            own = lax.dynamic_slice_in_dim(labels, colour * n_in_colour, n_in_colour)
            nearby = (look_up(labels, row(linked, colour * degree + direction)) for direction in range(degree))
            return functools.reduce(jnp.minimum, nearby, own)

        return lax.dynamic_update_slice_in_dim(labels, unfused(lowest_nearby), colour * n_in_colour, 0)

    def lower(labels: jax.Array) -> _Labelling:
        return _Labelling(labels[:n_in_trees], lax.fori_loop(np.uint32(0), np.uint32(n_colours), lower_colour, labels))

    def merge(search: _Labelling) -> _Labelling:
        # Each tree hangs its root on the lowest label that it touches; then the paths to the roots are shortened.
        lowered = search.lowered[:n_in_trees]
        trees = lowered.at[search.trees].min(lowered, mode="promise_in_bounds")
        for _ in range(_SHORTENINGS):
            trees = unfused(lambda trees: look_up(trees, look_up(trees, trees)), trees)
        return lower(search.lowered.at[:n_in_trees].set(trees))

    def has_gaps(search: _Labelling) -> jax.Array:
        return (search.trees != search.lowered[:n_in_trees]).any()

    labels = repeat_while(has_gaps, merge, lower(numbers), chunk=_PASSES_IN_CHUNK).lowered
    colours, in_colour = jnp.divmod(labels, np.uint32(n_in_colour))
    chains, slots = jnp.divmod(in_colour, np.uint32(n_slots))
    places = (chains * n_colours + colours) * n_slots + slots
    return places.reshape(n_colours, n_chains, n_slots).swapaxes(0, 1).ravel()


class _Labelling(NamedTuple):
    """The labels of all colours but the last; and every label, once lowered to those of its neighbours."""

    trees: jax.Array
    lowered: jax.Array


class _Search(NamedTuple):
    found: jax.Array
    changed: jax.Array


def _until_settled(function: Callable[[jax.Array], jax.Array], start: jax.Array) -> jax.Array:
    def advance(search: _Search) -> _Search:
        found = function(search.found)
        return _Search(found, (found != search.found).any())

    first = _Search(start, jnp.asarray(True))
    return repeat_while(lambda search: search.changed, advance, first, chunk=_PASSES_IN_CHUNK).found
