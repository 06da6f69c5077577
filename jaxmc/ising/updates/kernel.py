"""What every way of storing and updating spins offers, and the flip probabilities that they share."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc.graphs.geometry import Geometry
from jaxmc.rng.stream import Stream

UPDATES = ("metropolis", "heat-bath", "random-site", "swendsen-wang", "wolff")
DISORDERS = ("bimodal", "gaussian")
# A sweep that takes every free flip is not ergodic: on a ring it carries domain walls round for ever. Scaling all
# probabilities by one factor keeps detailed balance and mends that.
HOLD = 15 / 16
_ALMOST_SURE = 1 - 2.0**-24


class Point(NamedTuple):
    """The parameters of one simulation. In a job, `temperature` is a ladder, of one rung unless it is tempered."""

    temperature: jax.Array
    coupling: jax.Array
    field: jax.Array


class Totals(NamedTuple):
    """Sums over each chain's lattice. `staggered` is None unless the lattice has two sublattices."""

    energy: jax.Array
    magnetization: jax.Array
    staggered: jax.Array | None


def flip_probability(update: str, cost: jax.Array) -> jax.Array:
    """The chance of a flip that raises the energy by `cost` times the temperature. It stays below 1."""
    if update in ("heat-bath", "swendsen-wang"):
        return jnp.minimum(1 / (1 + jnp.exp(cost)), _ALMOST_SURE)
    return (_ALMOST_SURE if update == "random-site" else HOLD) * jnp.exp(-jnp.maximum(cost, 0))


def bond_probability(strength: jax.Array) -> jax.Array:
    """The chance that a cluster grows along a bond whose J s_i s_j / T is `strength`."""
    return jnp.minimum(-jnp.expm1(-2 * jnp.maximum(strength, 0)), _ALMOST_SURE)


def happens(word: jax.Array, probability: jax.Array) -> jax.Array:
    """Compared as integers, so that small probabilities are resolved to 2^-32."""
    return word < (probability * 2.0**32).astype(np.uint32)


class Kernel:
    """Spins of shape (units, colours, slots), and their updates. `bonds` is what `quench` returned, or None."""

    geometry: Geometry
    update: str

    @property
    def lanes(self) -> int:
        """Chains in a unit."""
        return 1

    @property
    def slot_nanoseconds(self) -> float:
        """The rough cost of one step, for each slot of one unit."""
        raise NotImplementedError

    def from_words(self, words: jax.Array) -> jax.Array:
        """Spins from random or constant words, of the same shape. Set bits point down."""
        raise NotImplementedError

    def encode(self, down: jax.Array) -> jax.Array:
        """Spins from booleans of shape (units, lanes, sites)."""
        raise NotImplementedError

    def decode(self, spins: jax.Array) -> jax.Array:
        """+1 and -1 as int8, of shape (chains, sites)."""
        raise NotImplementedError

    def masks(self, chosen: jax.Array) -> jax.Array:
        """Booleans of shape (units, lanes, ...) as masks of shape (units, ...) over the bits of those chains."""
        raise NotImplementedError

    def quench(self, disorder: str, stream: Stream, units: jax.Array) -> jax.Array:
        """The random couplings of each chain, of shape (units, colours, degree, slots)."""
        raise NotImplementedError

    def step(self, point: Point, stream: Stream, units: jax.Array, spins: jax.Array, bonds: Any) -> jax.Array:
        raise NotImplementedError

    def totals(self, point: Point, spins: jax.Array, bonds: Any) -> Totals:
        raise NotImplementedError

    def product(self, a: jax.Array, b: jax.Array) -> jax.Array:
        """The spins s_i t_i."""
        raise NotImplementedError
