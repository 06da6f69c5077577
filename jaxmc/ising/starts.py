"""The cold start: the ground state where that is known, and elsewhere chains apart, so that a trap shows."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc._core.tree import namespace
from jaxmc.ising.packed import bits
from jaxmc.ising.phases import Phases
from jaxmc.ising.updates.updater import Updater

# Chains that start apart take these starts in turn.
_STARTS = ("ordered", "random", "inverted", "staggered", "random", "inverted staggered", "random", "random")
N_STARTS = len(_STARTS)


class ColdStart(NamedTuple):
    """For each unit, the slots that point down in the ordered state, and whether its chains start apart."""

    down: Any
    is_apart: Any

    @staticmethod
    def of(phases: Phases, n_units: int) -> "ColdStart":
        def for_each_unit(values: Any) -> Any:
            # In NumPy this copies nothing, so no host holds a start for every unit.
            return namespace(values).broadcast_to(values[:, None], (len(values), n_units, *values.shape[1:]))

        return ColdStart(for_each_unit(phases.down), for_each_unit(~phases.is_known))

    def words(self, updater: Updater, units: jax.Array, random: jax.Array) -> jax.Array:
        """The spins of a block, for `Updater.from_words`."""
        chains = units[:, None] * np.uint32(updater.lanes) + np.arange(updater.lanes, dtype=np.uint32)[None]
        turns = chains % np.uint32(N_STARTS)

        def mask_of(word: str) -> jax.Array:
            has_word = jnp.array([word in start for start in _STARTS])
            chosen = has_word[turns] & self.is_apart[:, None]
            return updater.masks(chosen).astype(np.uint32)[:, None, None]

        ordered = bits.mask(self.down) ^ mask_of("inverted")
        if updater.geometry.sublattice is not None:
            ordered ^= bits.mask(updater.geometry.sublattice)[None] & mask_of("staggered")
        return bits.choose(mask_of("random"), random, ordered)
