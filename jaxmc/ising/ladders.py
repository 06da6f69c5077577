"""The state of a block of chains. A chain holds one lattice for each rung of its ladder and each replica."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc._core.tree import PyTree
from jaxmc.ising.packed import bits
from jaxmc.ising.updates.updater import LatticeSums, Updater
from jaxmc.mcmc.swaps import apply_swaps, choose_swaps
from jaxmc.rng.stream import Stream, word_shape
from jaxmc.thermal.interactions import Point
from jaxmc.thermal.rungs import for_each_rung, map_copies


class Ladders(NamedTuple):
    """Spins of shape (units, rungs, replicas, colours, slots), a glass's couplings, and the last step's swaps.

    `held` is None, or for each unit spins that point down at the clamped sites.
    """

    spins: jax.Array
    bonds: PyTree
    swapped: jax.Array | None
    held: jax.Array | None = None

    @property
    def by_copy(self) -> jax.Array:
        """The spins, with the rungs and replicas first."""
        return jnp.moveaxis(self.spins, 0, 2)


def for_each_copy(function: Callable[..., PyTree], point: Point, *arguments: PyTree) -> PyTree:
    """Map ``function(point at one temperature, ...)`` over arguments that begin with axes of rungs and replicas."""

    def at_rung(rung: Point, *arguments: PyTree) -> PyTree:
        return map_copies(lambda *replica: function(rung, *replica), *arguments)

    return for_each_rung(at_rung, point, *arguments)


def lattice_sums(updater: Updater, point: Point, state: Ladders) -> LatticeSums:
    """Each of shape (rungs, replicas, chains)."""
    return for_each_copy(updater.sums, point, state.by_copy)


def overlaps(updater: Updater, state: Ladders) -> Ladders:
    """One replica, whose spins are the products of a glass's two."""
    first, second = jnp.split(state.spins, 2, axis=2)
    return state._replace(spins=updater.product(first, second))


def swap_rungs(updater: Updater, point: Point, stream: Stream, units: jax.Array, state: Ladders) -> Ladders:
    """The exchange step of parallel tempering."""
    energies = lattice_sums(updater, point, state).energy
    n_rungs, n_replicas, _ = energies.shape
    chains = units[:, None] * np.uint32(updater.lanes) + np.arange(updater.lanes, dtype=np.uint32)[None]
    words = stream.fill(chains.ravel(), word_shape(n_rungs - 1, n_replicas))
    swaps = choose_swaps(words, 1 / point.temperature, energies)
    by_lane = jnp.moveaxis(swaps, 2, 0).reshape(*chains.shape, n_rungs - 1, n_replicas)
    weave = updater.geometry.weave
    masks = weave.weave(updater.masks(by_lane)[..., None, None]).swapaxes(0, 1)

    def choose(masks: jax.Array, swapped: jax.Array, kept: jax.Array) -> jax.Array:
        return bits.choose(weave.by_slot(masks), weave.by_slot(swapped), weave.by_slot(kept)).reshape(kept.shape)

    spins_by_rung = apply_swaps(masks, state.spins.swapaxes(0, 1), choose)
    return state._replace(spins=spins_by_rung.swapaxes(0, 1), swapped=by_lane[..., 0])
