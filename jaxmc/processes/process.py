"""What the ensemble needs to know of a process."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc._core.tree import PyTree
from jaxmc.rng.stream import Stream


class Leg(NamedTuple):
    """The stretch from one requested time to the next, and its place among them."""

    number: jax.Array
    begin: jax.Array
    end: jax.Array


class Process:
    """Moves a batch of paths at once. A subclass is a `struct`; the path axis of a state comes last.

    `paths` holds each path's number in the whole ensemble. Every draw is addressed by it, so that a path is the
    same in whatever batch it runs.
    """

    def leg_nanoseconds(self, times: Any) -> float:
        """A rough cost of one leg of one path, which sets how often progress is reported."""
        return 2e4 / times.size

    def start(self, stream: Stream, paths: jax.Array) -> PyTree:
        """The state at time 0."""
        raise NotImplementedError

    def advance(self, stream: Stream, paths: jax.Array, state: PyTree, leg: Leg) -> PyTree:
        """The state at the end of a leg, from that at its beginning."""
        raise NotImplementedError

    def read(self, state: PyTree) -> PyTree:
        """The part of the state that users see. A `Sum` in it stands for one array, known to more digits."""
        return state

    def flags(self, state: PyTree) -> jax.Array:
        """Flag bits for each path, or for all. `NON_FINITE` turns the estimates into NaN."""
        return jnp.zeros((), np.uint32)

    def origins(self) -> list[Any] | None:
        """The start of each array that is read, if the increments added to it are themselves rounded."""
        return None

    def is_noisy(self) -> PyTree:
        """For each array that is read, which of its numbers have a variance after time 0; or None if unknown."""
        return None

    def can_vary(self, times: Any, leaf: int) -> Any:
        """At which of a vector of times paths can differ in an observed leaf. At the others, no event was missed."""
        return times > 0


def repeat_for(paths: jax.Array, tree: PyTree) -> PyTree:
    """A copy of every leaf for each path."""
    return jax.tree.map(lambda leaf: jnp.broadcast_to(leaf[..., None], (*leaf.shape, len(paths))), tree)


def over_paths(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """Map over the last axis, the only one that a CPU vectorises."""
    return jax.vmap(function, in_axes=-1, out_axes=-1)
