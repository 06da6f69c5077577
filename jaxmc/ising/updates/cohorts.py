"""A random word for each site of each chain, from one hash for a cohort of 32 chains.

The hash gives two words, a and b, and member k of the cohort takes a + k b, scrambled. Each chain alone has wholly
independent words. Those of any two chains are independent but for four of their 32 bits, which is all that an error bar
needs. Scrambling hides the even spacing of three.
"""

import math
from typing import Any

import jax
import numpy as np
from jax import lax

from jaxmc._core.fusion import unfused
from jaxmc.graphs.geometry import Geometry
from jaxmc.graphs.weave import Weave
from jaxmc.rng.stream import Stream
from jaxmc.rng.words import join_words, split_words

COHORT = 32
_SHORTEST_RUN = 8
_FEWEST_WORTH_A_TABLE = 1024
_GOLDEN = np.uint32(0x9E3779B1)


def cohort_words(stream: Stream, units: jax.Array, geometry: Geometry, colour: Any) -> jax.Array:
    """Woven words for one colour, with the last axis cut into runs: of shape (groups, runs, length).

    The first unit of a woven block is a multiple of its width.
    """
    weave = geometry.weave
    length = math.gcd(weave.width, COHORT)
    if length < _SHORTEST_RUN or geometry.n_slots * weave.width < _FEWEST_WORTH_A_TABLE:
        words, _ = _unscrambled(stream, weave.units(units, geometry.n_slots), geometry.addresses(colour))
        return _scramble(words)[:, None]

    def first_of_each_run() -> jax.Array:
        runs = Weave(weave.width // length)
        chains = units[0] + runs.units_in_block(geometry.n_slots) * np.uint32(length)
        return join_words(*_unscrambled(stream, chains, runs.slots(geometry.n_slots) + geometry.first_place(colour)))

    firsts, spacings = split_words(unfused(first_of_each_run)[..., None])
    return _scramble(firsts + spacings * lax.broadcasted_iota(np.uint32, (1, 1, length), 2))


def _unscrambled(stream: Stream, chains: jax.Array, addresses: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Each chain's word, and the step to that of the next in its cohort."""
    first, spacing = stream.pair(lax.div(chains, np.uint32(COHORT)), addresses)
    return first + lax.rem(chains, np.uint32(COHORT)) * spacing, spacing


def _scramble(words: jax.Array) -> jax.Array:
    """One to one."""
    return (words ^ (words >> 16)) * _GOLDEN
