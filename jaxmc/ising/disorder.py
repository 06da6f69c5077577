"""The couplings of a spin glass: a hash of the sample's and the bond's numbers, the same in every updater."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc._core.tree import align, default_float
from jaxmc.ising.packed.bits import CHAIN_LANES
from jaxmc.rng.probit import to_normal
from jaxmc.rng.stream import Stream


def bond_words(stream: Stream, units: jax.Array, bonds: jax.Array) -> jax.Array:
    """A word of shape (units, *bonds.shape). Its set lanes are the negative bonds of 32 bimodal samples."""
    words, _ = stream.pair(align(units, bonds[None]), bonds[None])
    return words


def draw_couplings(disorder: str, stream: Stream, chains: jax.Array, bonds: jax.Array) -> jax.Array:
    """Couplings of mean 0 and variance 1, of shape (chains, *bonds.shape)."""
    if disorder == "gaussian":
        return to_normal(bond_words(stream, chains, bonds), default_float())
    words = bond_words(stream, chains >> 5, bonds)  # 32 chains to a unit.
    lanes = jnp.asarray(CHAIN_LANES)[chains % np.uint32(32)]
    is_negative = (words >> align(lanes, words)) & 1
    return 1 - 2 * is_negative.astype(default_float())
