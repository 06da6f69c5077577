"""Finds clusters by passes over the whole lattice, which vectorise where a stack of sites would not."""

import functools
import math
import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxmc.graphs.geometry import Geometry, Tables, look_up

_SHORTENINGS = 3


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
    linked = jnp.where(open_bonds, places[:, :1, :, :1] + tables.adjacent[None], places)
    linked = jnp.moveaxis(linked, 2, 0).reshape(degree, -1)

    def merge(labels: jax.Array) -> jax.Array:
        # Each tree hangs its root on the lowest label that it touches; then the paths to the roots are shortened.
        labels = labels.at[labels].min(look_up(labels, linked).min(0), mode="promise_in_bounds")
        return lax.fori_loop(0, _SHORTENINGS, lambda _, labels: look_up(labels, labels), labels)

    return _until_settled(merge, places.ravel())


def _until_settled(function: Callable[[jax.Array], jax.Array], start: jax.Array) -> jax.Array:
    def advance(carry: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        new = function(carry[0])
        return new, (new != carry[0]).any()

    return lax.while_loop(lambda carry: carry[1], advance, (start, jnp.asarray(True)))[0]
