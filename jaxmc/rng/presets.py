"""The well-known generators: the recurrence of each, how it is seeded, and what its call returns."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxmc.rng import limbs
from jaxmc.rng.affine import Rule, apply
from jaxmc.rng.limbs import Limbs

_SCRAMBLER = 0x5DEECE66D


def reduce(modulus: int, value: Limbs, offset: int = 0) -> Limbs:
    """Two limbs plus `offset`, modulo `modulus`."""
    rule = Rule(1, offset % modulus, modulus)
    return apply(rule, value)[: rule.n_limbs]


def _one_for_zero(value: Limbs) -> Limbs:
    return (value[0] + ((value[0] | value[-1]) == 0).astype(np.uint32), *value[1:])


class Design(NamedTuple):
    """A generator. `seeding` gets the seed as C would cast it to 64 bits, and `output` gets each new state."""

    rule: Rule
    seeding: Callable[[int, Limbs], Limbs] = reduce
    output: Callable[[Limbs], Any] = limbs.present


def _seed_glibc(modulus: int, seed: Limbs) -> Limbs:
    return (_one_for_zero(seed[:1])[0] & 0x7FFFFFFF,)


def _seed_java(modulus: int, seed: Limbs) -> Limbs:
    return reduce(modulus, tuple(a ^ b for a, b in zip(seed, limbs.split(_SCRAMBLER, 2), strict=True)))


def _seed_rand48(modulus: int, seed: Limbs) -> Limbs:
    return seed[0] << 16 | 0x330E, seed[0] >> 16


def _seed_minstd(modulus: int, seed: Limbs) -> Limbs:
    return _one_for_zero(reduce(modulus, seed))


def _seed_randu(modulus: int, seed: Limbs) -> Limbs:
    return reduce(modulus, _one_for_zero(seed))


def _next_int(state: Limbs) -> jax.Array:
    return jax.lax.bitcast_convert_type(limbs.shift_left(state, 16)[1], np.int32)


def _lrand48(state: Limbs) -> jax.Array:
    return limbs.shift_left(state, 15)[1]


PRESETS = {
    "glibc": Design(Rule(1103515245, 12345, 2**31), _seed_glibc),
    "numerical-recipes": Design(Rule(1664525, 1013904223, 2**32)),
    "java": Design(Rule(_SCRAMBLER, 11, 2**48), _seed_java, _next_int),
    "rand48": Design(Rule(_SCRAMBLER, 11, 2**48), _seed_rand48, _lrand48),
    "minstd0": Design(Rule(16807, 0, 2**31 - 1), _seed_minstd),
    "minstd": Design(Rule(48271, 0, 2**31 - 1), _seed_minstd),
    "randu": Design(Rule(65539, 0, 2**31), _seed_randu),
    "mmix": Design(Rule(6364136223846793005, 1442695040888963407, 2**64)),
}
