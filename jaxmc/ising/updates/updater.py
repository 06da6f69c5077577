"""What every way of storing and updating spins offers."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
from jax import lax

from jaxmc._core.loops import for_accelerator
from jaxmc._core.tree import PyTree
from jaxmc.graphs.geometry import Geometry, look_up
from jaxmc.rng.stream import Stream
from jaxmc.thermal.interactions import Point

UPDATES = ("metropolis", "heat-bath", "random-site", "swendsen-wang", "wolff")
CLAMPING_UPDATES = ("metropolis", "heat-bath", "random-site")
DISORDERS = ("bimodal", "gaussian")
_BLOCK_SLOTS = 2**14


class LatticeSums(NamedTuple):
    """Sums over each chain's lattice. `staggered` is None unless the lattice has two sublattices."""

    energy: jax.Array
    magnetization: jax.Array
    staggered: jax.Array | None


class Updater:
    """Spins of shape (units, colours, slots), and their updates.

    `step` and `sums` are those of an updater that is `ready`, and take spins in the form of its weave.
    `is_field_free` if no point has a field. An accelerator cannot afford to look at that in every sweep.
    `held` is None, or woven spins that point down at the clamped sites.
    """

    geometry: Geometry
    update: str
    is_field_free: bool
    held: Any

    @property
    def lanes(self) -> int:
        """Chains in a unit."""
        return 1

    @property
    def has_own_fields(self) -> bool:
        return False

    def least_block(self, is_glass: bool) -> int:
        """The fewest units that a CPU advances together at a good rate."""
        return 1

    def block_units(self, is_glass: bool) -> int:
        """Those that fit in the cache. Woven units fill whole vectors if they are a power of two."""
        in_cache = 2 ** max(round(math.log2(_BLOCK_SLOTS / math.prod(self.geometry.layout))), 0)
        return max(in_cache, self.least_block(is_glass))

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

    def copy_chains(self, spins: jax.Array, parents: jax.Array) -> jax.Array:
        """Spins in which each chain is a copy of the chain with the number in `parents`."""
        return look_up(spins, parents, axis=0)

    def quench(self, disorder: str, stream: Stream, units: jax.Array) -> PyTree:
        """The random couplings of each chain, of shape (units, colours, degree, slots)."""
        raise NotImplementedError

    def ready(self, point: Point, quenched: PyTree, n_units: int) -> Self:
        """For a block at one point, with what no sweep changes laid out. `quenched` is from `quench`, or None."""
        raise NotImplementedError

    def chances(self, point: Point) -> PyTree:
        """What `step` needs to know of the probabilities at one temperature, if they can be worked out beforehand."""
        return None

    def step(self, point: Point, chances: Any, stream: Stream, units: jax.Array, spins: jax.Array) -> jax.Array:
        raise NotImplementedError

    def sums(self, point: Point, spins: jax.Array) -> LatticeSums:
        raise NotImplementedError

    def read(self, spins: jax.Array, places: Any = None) -> jax.Array:
        """Once `ready`: the spins at some places, or at all, as int8 of shape (places, chains)."""
        by_place = self.geometry.weave.by_slot(spins.reshape(len(spins), -1))
        chosen = by_place if places is None else look_up(by_place, places, axis=1)
        return self.by_lane(chosen.swapaxes(0, 1).reshape(chosen.shape[1], -1))

    def by_lane(self, stored: jax.Array) -> jax.Array:
        """What units store in a last axis, as the spins of their chains."""
        return stored

    def product(self, a: jax.Array, b: jax.Array) -> jax.Array:
        """The spins s_i t_i."""
        raise NotImplementedError

    def by_field(self, point: Point, general: Callable[..., Any], shortcut: Callable[..., Any], *arguments: Any) -> Any:
        """Call one of two functions that give the same result in zero field."""
        if self.has_own_fields:
            return general(*arguments)
        if for_accelerator():
            return shortcut(*arguments) if self.is_field_free else general(*arguments)
        return lax.cond(point.field != 0, general, shortcut, *arguments)
