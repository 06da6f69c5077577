"""The couplings of a spin glass: a hash of the sample's and the bond's numbers, the same in every kernel."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc._core.tree import default_float
from jaxmc.ising.packed.bits import CHAIN_LANES
from jaxmc.rng.probit import to_normal
from jaxmc.rng.stream import Stream


def bond_words(stream: Stream, units: jax.Array, bonds: jax.Array) -> jax.Array:
    """A word of shape (units, *bonds.shape). Its set lanes are the negative bonds of 32 bimodal samples."""
    return stream.pair(units.reshape(-1, *[1] * bonds.ndim), bonds[None])[0]


def draw_couplings(disorder: str, stream: Stream, chains: jax.Array, bonds: jax.Array) -> jax.Array:
    """Couplings of mean 0 and variance 1, of shape (chains, *bonds.shape)."""
    if disorder == "gaussian":
        return to_normal(bond_words(stream, chains, bonds), default_float())
    lanes = jnp.asarray(CHAIN_LANES)[chains % np.uint32(32)].reshape(-1, *[1] * bonds.ndim)
    return 1 - 2 * ((bond_words(stream, chains >> 5, bonds) >> lanes) & 1).astype(default_float())
