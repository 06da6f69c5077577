"""Arithmetic on words whose 32 bits, the lanes, are 32 spins. A set bit is a spin that points down."""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

ALL = np.uint32(2**32 - 1)
# The lane of each chain. Bit reversal spreads any first few chains evenly round the word, which `draw_stratified`
# needs to keep them from moving together.
CHAIN_LANES = np.array([int(f"{chain:05b}"[::-1], 2) for chain in range(32)], np.uint32)
STRATIFIED_WORDS, SEPARATE_WORDS = 6, 12
_STRATIFIED_PLANES, _SEPARATE_PLANES = 5, 9
_NIBBLE_TERMS, _BYTE_TERMS = 8, 16

# Given a word for each class of site, the word in which every lane has the bit of its own class.
Pick = Callable[[Sequence[Any]], Any]


def spread(condition: Any) -> jax.Array:
    """All lanes or none."""
    return jnp.where(condition, ALL, np.uint32(0))


def choose(mask: Any, if_set: Any, if_clear: Any) -> Any:
    return if_clear ^ (mask & (if_set ^ if_clear))


def pack(flags: jax.Array, lanes: np.ndarray) -> jax.Array:
    """Booleans of shape (units, lanes, ...) as words of shape (units, ...)."""
    return functools.reduce(operator.or_, (flags[:, i].astype(np.uint32) << lane for i, lane in enumerate(lanes)))


def unpack(words: jax.Array, lanes: np.ndarray) -> jax.Array:
    """Words of shape (units, sites) as spins of shape (units, lanes, sites)."""
    return jnp.where((words[:, None] >> lanes[None, :, None]) & 1 == 1, np.int8(-1), np.int8(1))


def at_least(words: Sequence[jax.Array], most: int) -> list[jax.Array]:
    """The lanes in which at least 1, 2, ..., `most` of the words are set."""
    levels: list[jax.Array] = []
    for word in words:
        raised = [word, *(level & word for level in levels)]
        levels = [*(old | new for old, new in zip(levels, raised, strict=False)), raised[-1]][:most]
    return levels


def count_lanes(words: jax.Array) -> jax.Array:
    """How many words along the last axis are set, for each chain: (..., n) becomes (..., 32).

    Counters start four bits wide, eight to a word, and widen only when they could overflow.
    """
    nibbles = _add_fields(words, np.arange(4), 0x11111111, _NIBBLE_TERMS)
    octets = _add_fields(nibbles, np.array([0, 4]), 0x0F0F0F0F, _BYTE_TERMS)
    shifts = np.arange(0, 32, 8, dtype=np.uint32).reshape(*[1] * (octets.ndim - 1), 4, 1)
    counts = ((octets[..., None, :] >> shifts) & 0xFF).sum(-1, dtype=np.uint32)
    lanes = np.arange(4)[:, None, None] + np.array([0, 4])[:, None] + np.arange(0, 32, 8)
    return counts.reshape(*words.shape[:-1], 32)[..., np.argsort(lanes, axis=None)[CHAIN_LANES]]


def _add_fields(words: jax.Array, shifts: np.ndarray, mask: int, n_terms: int) -> jax.Array:
    """(..., n) becomes (..., shifts, n / n_terms)."""
    words = jnp.pad(words, [(0, 0)] * (words.ndim - 1) + [(0, -words.shape[-1] % n_terms)])
    terms = words.reshape(*words.shape[:-1], 1, n_terms, -1)
    by = shifts.astype(np.uint32).reshape(*[1] * (words.ndim - 1), -1, 1, 1)
    return ((terms >> by) & np.uint32(mask)).sum(-2, dtype=np.uint32)


def spell_stratified(probabilities: jax.Array) -> jax.Array:
    """What `draw_stratified` needs for each probability below 1, along a new last axis."""
    planes, tail = _spell(probabilities, _STRATIFIED_PLANES)
    sure = (np.uint32(1) << (tail >> 27)) - np.uint32(1)
    return jnp.stack([*planes, tail & np.uint32(2**27 - 1), sure, 2 * sure + 1], -1)


def draw_stratified(words: Sequence[jax.Array], spelt: Sequence[jax.Array], pick: Pick) -> jax.Array:
    """Set each lane with its class's probability, to within 2^-37, where the lanes are separate lattices.

    A lane's uniform number begins with its own bit of five words. Should those tie with the probability, it goes on
    with the sixth word plus 2^27 times the lane's number. That is exact for each lattice, and the sharing takes
    at most 1/32 off the variance of their mean, where a plainly shared word would add a quarter.
    """
    *planes, shared = words
    turn, rest = shared >> 27, shared & np.uint32(2**27 - 1)
    runs = [jnp.where(rest < each[-3], each[-1], each[-2]) for each in spelt]
    below = pick([(run << turn) | (run >> (-turn & 31)) for run in runs])
    return _compare(planes, spelt, pick, below)[0]


def spell_separate(probabilities: jax.Array) -> jax.Array:
    """What `draw_separate` needs for each probability below 1, along a new last axis."""
    planes, tail = _spell(probabilities, _SEPARATE_PLANES)
    return jnp.stack([*planes, tail], -1)


def draw_separate(words: Sequence[jax.Array], spelt: Sequence[jax.Array], pick: Pick) -> jax.Array:
    """Set each lane with its class's probability, to within 2^-41, where the lanes are sites of one lattice.

    Nine words give each lane nine bits of its own. The lanes that still tie take a whole word each, in turn; only a
    fourth tie in one word, which a lane meets once in 2^26 draws, shares the word of the third.
    """
    below, tied = _compare(words[:_SEPARATE_PLANES], spelt, pick, np.uint32(0))
    *firsts, last = (pick([spread(word < each[-1]) for each in spelt]) for word in words[_SEPARATE_PLANES:])
    for outcome in firsts:
        later = tied & (tied - 1)
        below, tied = below | (outcome & (tied ^ later)), later
    return below | (last & tied)


def _spell(probabilities: jax.Array, n_planes: int) -> tuple[list[jax.Array], jax.Array]:
    """The first binary digits, lowest first and spread over all lanes, and the next 32. Every step is exact."""
    scaled = probabilities * 2**n_planes
    head = jnp.floor(scaled)
    planes = [spread((head.astype(np.uint32) >> digit) & 1 == 1) for digit in range(n_planes)]
    return planes, ((scaled - head) * 2.0**32).astype(np.uint32)


def _compare(planes: Sequence[jax.Array], spelt: Sequence[jax.Array], pick: Pick, below: Any) -> tuple[Any, Any]:
    """The lanes whose digits, the complements of `planes`, are less than their probability's, and those that tie."""
    tied = ALL
    for digit, plane in enumerate(planes):
        wanted = pick([each[digit] for each in spelt])
        below, tied = (wanted & plane) | ((wanted | plane) & below), tied & (wanted ^ plane)
    return below, tied
