"""Arithmetic on words whose 32 bits, the lanes, are 32 spins. A set bit is a spin that points down."""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc._core.fusion import as_one_kernel, unfused
from jaxmc._core.loops import for_accelerator
from jaxmc.graphs.geometry import look_up
from jaxmc.graphs.weave import add_parts, add_runs

ALL = np.uint32(2**32 - 1)
# The lane of each chain. Bit reversal spaces any first few chains evenly round the word, which `draw_stratified`
# needs to keep them from moving together.
CHAIN_LANES = np.array([int(f"{chain:05b}"[::-1], 2) for chain in range(32)], np.uint32)
STRATIFIED_WORDS = 6
SEPARATE_WORDS = 12
_STRATIFIED_PLANES = 5
_SEPARATE_PLANES = 9
_PLANE_TURNS = (1, 4, 9, 11)
_NIBBLE_TERMS = 8
_BYTE_TERMS = 16
_LANE_SHIFTS = np.arange(4, dtype=np.uint32)
_NIBBLE_SHIFTS = np.array([0, 4], np.uint32)
_OCTET_SHIFTS = np.arange(0, 32, 8, dtype=np.uint32)
# The top five bits of a word name a lane, and these are the others.
_REST_BITS = 27
_REST = np.uint32(2**_REST_BITS - 1)

# Given a word for each class of site, the word in which every lane has the bit of its own class.
Pick = Callable[[Sequence[Any]], Any]


def mask(condition: Any) -> jax.Array:
    """All lanes or none."""
    return jnp.where(condition, ALL, np.uint32(0))


def choose(mask: Any, if_set: Any, if_clear: Any) -> Any:
    return (mask & if_set) | (~mask & if_clear)


def pack(flags: jax.Array, lanes: np.ndarray) -> jax.Array:
    """Booleans of shape (units, lanes, ...) as words of shape (units, ...)."""
    in_lanes = (flags[:, index].astype(np.uint32) << lane for index, lane in enumerate(lanes))
    return functools.reduce(operator.or_, in_lanes)


def unpack(words: jax.Array, lanes: np.ndarray) -> jax.Array:
    """Words of shape (units, sites) as spins of shape (units, lanes, sites)."""
    # Fused with the reshapes around it, this would take a TPU four bytes a spin, twice over.
    is_down = (as_one_kernel(words)[:, None] >> lanes[None, :, None]) & 1 == 1
    return as_one_kernel(jnp.where(is_down, np.int8(-1), np.int8(1)))


def gather_lanes(words: jax.Array, parents: jax.Array) -> jax.Array:
    """Words of shape (units, sites), in which each chain has the bits of the chain with the number in `parents`."""
    by_unit = parents.reshape(-1, 32).astype(np.uint32)
    parent_lanes = look_up(jnp.asarray(CHAIN_LANES), by_unit & 31)

    def moved(chain: int) -> jax.Array:
        sources = look_up(words, by_unit[:, chain] >> 5, axis=0)
        return ((sources >> parent_lanes[:, chain, None]) & 1) << CHAIN_LANES[chain]

    return functools.reduce(operator.or_, map(moved, range(32)))


def at_least(words: Sequence[jax.Array], most: int) -> list[jax.Array]:
    """The lanes in which at least 1, 2, ..., `most` of the words are set."""
    levels: list[jax.Array] = []
    for word in words:
        raised = [word, *(level & word for level in levels)]
        merged = [old | new for old, new in zip(levels, raised, strict=False)]
        levels = [*merged, raised[-1]][:most]
    return levels


def count_lanes(words: jax.Array, width: int) -> jax.Array:
    """How many of a unit's woven words are set in each lane: (..., slots * width) becomes (..., 32, width).

    Counters start four bits wide, eight to a word, and widen only when they could overflow. They end unsorted.
    """

    def add_fields(words: jax.Array, shifts: np.ndarray, field_bits: int, most_terms: int) -> jax.Array:
        """(..., n) becomes (..., shifts, n / most_terms)."""
        each_shift = np.expand_dims(shifts[:, None], tuple(range(words.ndim - 1)))

        def fields(words: jax.Array) -> jax.Array:
            return (words[..., None, :] >> each_shift) & np.uint32(field_bits)

        add = functools.partial(add_parts, length=width, most_parts=most_terms, term=fields)
        return add(words) if for_accelerator() else unfused(add, words)

    nibbles = add_fields(words, _LANE_SHIFTS, 0x11111111, _NIBBLE_TERMS)
    if for_accelerator():
        # More arithmetic, but fewer kernels.
        counts = add_fields(nibbles, (_NIBBLE_SHIFTS[:, None] + _OCTET_SHIFTS).ravel(), 0xF, nibbles.shape[-1])
    else:
        octets = add_fields(nibbles, _NIBBLE_SHIFTS, 0x0F0F0F0F, _BYTE_TERMS)
        counts = add_runs(add_fields(octets, _OCTET_SHIFTS, 0xFF, _BYTE_TERMS), width)
    return counts.reshape(*words.shape[:-1], 32, width)


def in_chain_order(counts: jax.Array) -> jax.Array:
    """Sorts the lanes of `count_lanes`, which is slow enough to leave until few counts remain."""
    lane_of_count = _LANE_SHIFTS[:, None, None] + _NIBBLE_SHIFTS[:, None] + _OCTET_SHIFTS
    return counts[..., np.argsort(lane_of_count, axis=None)[CHAIN_LANES], :]


def stretch(own: jax.Array, shared: jax.Array) -> list[jax.Array]:
    """The six words of `draw_stratified`, from two. Each lane's five bits are independent of any other one lane's.

    That is all that an error bar needs. A lane takes five bits of `own`, at distances such that no two lanes have two
    in common, and inverts them or not by a coin of its own, which hides the one that they may share. Lanes 16 apart
    share none, and can use one coin. The coins are the last bits of `shared`, which decide one draw in 2^21.
    """
    coins = (shared & np.uint32(0xFFFF)) * np.uint32(0x10001)
    turned = [own, *((own << turn) | (own >> (32 - turn)) for turn in _PLANE_TURNS)]
    return [*(coins ^ plane for plane in turned), shared]


def spell_stratified(probabilities: jax.Array) -> jax.Array:
    """What `draw_stratified` needs for each probability below 1, along a new last axis."""
    planes, tail = _spell(probabilities, _STRATIFIED_PLANES)
    short_run = (np.uint32(1) << (tail >> _REST_BITS)) - np.uint32(1)
    long_run = 2 * short_run + 1
    return jnp.stack([*planes, tail & _REST, short_run, long_run], -1)


def draw_stratified(words: Sequence[jax.Array], spelt: Sequence[jax.Array], pick: Pick) -> jax.Array:
    """Set each lane with its class's probability, to within 2^-37, where the lanes are separate lattices.

    A lane's uniform number begins with its own bit of five words. Should those tie with the probability, it goes on
    with the sixth word plus 2^27 times the lane's number. That is exact for each lattice, and the sharing takes
    at most 1/32 off the variance of their mean, where a plainly shared word would add a quarter.
    """
    *planes, shared = words
    turn = shared >> _REST_BITS
    rest = shared & _REST

    def lanes_below(spelling: jax.Array) -> jax.Array:
        """A run of lanes, turned round the word."""
        threshold, short_run, long_run = (spelling[_STRATIFIED_PLANES + index] for index in range(3))
        run = jnp.where(rest < threshold, long_run, short_run)
        return (run << turn) | (run >> (-turn & 31))

    below, _ = _compare(planes, spelt, pick, pick([lanes_below(each) for each in spelt]))
    return below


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

    def is_below_tail(word: jax.Array) -> jax.Array:
        return pick([mask(word < spelling[_SEPARATE_PLANES]) for spelling in spelt])

    *firsts, last = map(is_below_tail, words[_SEPARATE_PLANES:])
    for outcome in firsts:
        later = tied & (tied - 1)
        lowest = tied ^ later
        below = below | (outcome & lowest)
        tied = later
    return below | (last & tied)


def _spell(probabilities: jax.Array, n_planes: int) -> tuple[list[jax.Array], jax.Array]:
    """The first binary digits, lowest first and each as a mask, and the next 32. Every step is exact."""
    scaled = probabilities * 2**n_planes
    head = jnp.floor(scaled)
    planes = [mask((head.astype(np.uint32) >> digit) & 1 == 1) for digit in range(n_planes)]
    tail = ((scaled - head) * 2.0**32).astype(np.uint32)
    return planes, tail


def _compare(planes: Sequence[jax.Array], spelt: Sequence[jax.Array], pick: Pick, below: Any) -> tuple[Any, Any]:
    """The lanes whose digits, the complements of `planes`, are less than their probability's, and those that tie."""
    tied = ALL
    for digit, plane in enumerate(planes):
        wanted = pick([each[digit] for each in spelt])
        below = (wanted & plane) | ((wanted | plane) & below)
        tied = tied & (wanted ^ plane)
    return below, tied


def pick(counters: Sequence[Sequence[jax.Array]], words: Sequence[Any]) -> Any:
    """In each lane, the word of its class. A class has a digit for each counter: how many of its levels are set."""
    for levels in reversed(counters):
        n_digits = len(levels) + 1
        words = [_by_level(levels, words[first : first + n_digits]) for first in range(0, len(words), n_digits)]
    return words[0]


def _by_level(levels: Sequence[jax.Array], words: Sequence[Any]) -> Any:
    chosen = words[0]
    for level, word in zip(levels, words[1:], strict=True):
        chosen = choose(level, word, chosen)
    return chosen
