"""Works through the lattices of one chain: one for each rung of its ladder of temperatures, and for each replica."""

from collections.abc import Callable

import jax
import numpy as np

from jaxmc._core.tree import PyTree, take
from jaxmc.graphs.geometry import map_rows
from jaxmc.rng.stream import Stream
from jaxmc.thermal.interactions import Point


def for_each_rung(function: Callable[..., PyTree], point: Point, *arguments: PyTree) -> PyTree:
    """Map ``function(point at one temperature, ...)`` over arguments that begin with an axis of rungs."""

    def at_rung(temperature: jax.Array, *arguments: PyTree) -> PyTree:
        return function(point._replace(temperature=temperature), *arguments)

    return map_copies(at_rung, point.temperature, *arguments)


def map_copies(function: Callable[..., PyTree], *arguments: PyTree) -> PyTree:
    length = len(jax.tree.leaves(arguments)[0])
    if length == 1:
        return take(function(*take(arguments, 0)), None)
    return map_rows(lambda each: function(*each), arguments)


def copy_streams(stream: Stream, n_rungs: int, n_replicas: int) -> Stream:
    """A stream for each rung and replica."""
    copies = np.arange(n_rungs * n_replicas, dtype=np.uint32)
    if len(copies) == 1:
        return take(stream, (None, None))
    return jax.vmap(jax.vmap(stream.branch))(copies.reshape(n_rungs, n_replicas))
