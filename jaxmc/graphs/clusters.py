"""Finds clusters by passes over the whole lattice, which vectorise where a stack of sites would not."""

import functools
import itertools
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
_FIRST_LOWERING_SWEEPS = 2
_LOWERING_SWEEPS = 1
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
    """For each element of woven spins, the lowest in its cluster, counted over the whole array.

    `open_bonds` has the shape (colours, degree, groups, slots), and must be the same from both ends of a bond.
    """
    n_colours, _, n_groups, length = open_bonds.shape
    elements = jnp.arange(n_groups * n_colours * length, dtype=np.uint32).reshape(n_groups, n_colours, length)

    def lower(colour: jax.Array, own: jax.Array, view: Any, open_bonds: jax.Array) -> jax.Array:
        touched = map(jnp.where, open_bonds, tables.neighbours(view, colour), itertools.repeat(own))
        return functools.reduce(jnp.minimum, touched, own)

    def merge(search: _Labelling) -> _Labelling:
        # Each tree hangs its root on the lowest label that it touches; then the paths to the roots are shortened.
        roots = search.labels.ravel()
        lowest = search.lowest_nearby.ravel()
        hung = lowest.at[roots].min(lowest, mode="promise_in_bounds")
        labels = lax.fori_loop(0, _SHORTENINGS, lambda _, labels: look_up(labels, labels), hung).reshape(elements.shape)
        return _Labelling(labels, tables.repeat(lower, labels, open_bonds, _LOWERING_SWEEPS))

    def has_gaps(search: _Labelling) -> jax.Array:
        return (search.labels != search.lowest_nearby).any()

    first = _Labelling(elements, tables.repeat(lower, elements, open_bonds, _FIRST_LOWERING_SWEEPS))
    return repeat_while(has_gaps, merge, first, chunk=_PASSES_IN_CHUNK).labels


class _Labelling(NamedTuple):
    labels: jax.Array
    lowest_nearby: jax.Array


class _Search(NamedTuple):
    found: jax.Array
    changed: jax.Array


def _until_settled(function: Callable[[jax.Array], jax.Array], start: jax.Array) -> jax.Array:
    def advance(search: _Search) -> _Search:
        found = function(search.found)
        return _Search(found, (found != search.found).any())

    first = _Search(start, jnp.asarray(True))
    return repeat_while(lambda search: search.changed, advance, first, chunk=_PASSES_IN_CHUNK).found
