"""What every way of storing and updating spins offers."""

from typing import Any, NamedTuple

import jax

from jaxmc.graphs.geometry import Geometry
from jaxmc.ising.interactions import Point
from jaxmc.rng.stream import Stream

UPDATES = ("metropolis", "heat-bath", "random-site", "swendsen-wang", "wolff")
DISORDERS = ("bimodal", "gaussian")


class LatticeSums(NamedTuple):
    """Sums over each chain's lattice. `staggered` is None unless the lattice has two sublattices."""

    energy: jax.Array
    magnetization: jax.Array
    staggered: jax.Array | None


class Updater:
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

    @property
    def step_launches(self) -> float:
        """The rough number of kernels that an accelerator starts in one step."""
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

    def sums(self, point: Point, spins: jax.Array, bonds: Any) -> LatticeSums:
        raise NotImplementedError

    def product(self, a: jax.Array, b: jax.Array) -> jax.Array:
        """The spins s_i t_i."""
        raise NotImplementedError
