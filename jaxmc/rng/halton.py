"""Halton's sequence: the index written backwards in one prime base for each axis, with nested scrambling."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import DTypeLike

from jaxmc._core.tree import default_float, struct
from jaxmc.rng.floats import below_one, to_uniform
from jaxmc.rng.quasi import QuasiRandom

_N_DIGITS = np.int32(30)


@struct
class Halton(QuasiRandom):
    """Halton's sequence.

    Attributes:
        n_digits: The binary digits of the largest index that will be asked for.
    """

    n_digits: Any = _N_DIGITS

    LENGTH = 2 ** int(_N_DIGITS)
    MOST_DIMENSIONS = 3_000  # The product of two digits must stay below 2^30.
    N_SEEDS = 1

    def word(self, index: jax.Array, axis: Any) -> jax.Array:
        return (self.coordinate(index, axis, default_float()) * 2.0**32).astype(np.uint32)

    def coordinate(self, index: jax.Array, axis: Any, dtype: DTypeLike) -> jax.Array:
        base = jnp.asarray(_primes()[: self.n_dimensions])[axis]
        shape = jnp.broadcast_shapes(base.shape, jnp.shape(index))
        state = None if self.seeds is None else jnp.broadcast_to(jnp.asarray(self.seeds)[0, axis], shape)

        def add_digit(_: jax.Array, carry: tuple[Any, ...]) -> tuple[Any, ...]:
            rest, state, place, x = carry
            rest, digit = _divide(rest, base)
            if state is not None:
                next_state = _mix(state + digit.astype(np.uint32) + 1)
                digit = _permute(digit, base, state)
                state = next_state
            place = place / base.astype(dtype)
            return rest, state, place, x + digit.astype(dtype) * place

        rest = jnp.broadcast_to(index, shape).astype(np.int32)
        start = rest, state, jnp.ones(base.shape, dtype), jnp.zeros(shape, dtype)
        _, state, place, x = lax.fori_loop(np.int32(0), self.n_digits, add_digit, start)
        if state is not None:
            x = x + place * to_uniform(state, dtype)  # All the later digits at once.
        return below_one(x)


def halton(key: jax.Array | None, *, n_dimensions: int) -> Halton:
    """Halton's sequence of 2^30 points, to list with ``.points`` or to pass to a sampler in place of its key.

    A sampler takes the coordinates in order, so give it a shape whose last axis is `n_dimensions`.

    Args:
        key: Scrambles the points, so that each is uniform. With None they are those of SciPy's unscrambled `Halton`.
        n_dimensions: At most 3,000.

    >>> mc.rng.halton(None, n_dimensions=1).points(n_points=4).tolist()
    [[0.0], [0.5], [0.25], [0.75]]
    """
    return Halton.create(key, n_dimensions)


def _divide(number: jax.Array, base: jax.Array) -> tuple[jax.Array, jax.Array]:
    """`divmod` by way of floats, as integer division has no vector instruction. The second guess mends the first."""
    inverse = 1 / base.astype(np.float32)
    rough = (number.astype(np.float32) * inverse).astype(np.int32)
    left_over = (number - rough * base).astype(np.float32)
    quotient = rough + jnp.floor((left_over + 0.5) * inverse).astype(np.int32)
    return quotient, number - quotient * base


def _permute(digit: jax.Array, base: jax.Array, state: jax.Array) -> jax.Array:
    """A random affine permutation. As the base is prime, it takes any two digits to a uniform pair."""

    def below(limit: jax.Array, word: jax.Array) -> jax.Array:
        return jnp.minimum((to_uniform(word, np.float32) * limit.astype(np.float32)).astype(np.int32), limit - 1)

    factor = 1 + below(base - 1, _mix(~state))
    _, permuted = _divide(digit * factor + below(base, state), base)
    return permuted


def _mix(word: jax.Array) -> jax.Array:
    """The finaliser of MurmurHash3."""
    word = (word ^ (word >> 16)) * np.uint32(0x85EBCA6B)
    word = (word ^ (word >> 13)) * np.uint32(0xC2B2AE35)
    return word ^ (word >> 16)


@functools.cache
def _primes() -> np.ndarray:
    is_prime = np.arange(2**15) > 1
    for factor in range(2, math.isqrt(len(is_prime)) + 1):
        is_prime[factor * factor :: factor] = False
    return np.flatnonzero(is_prime).astype(np.int32)
