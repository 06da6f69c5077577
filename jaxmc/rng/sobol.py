"""Sobol's sequence from Joe and Kuo's direction numbers, with nested scrambling.

Coordinates are worked out with their bits reversed. There a product carries from the leading digits to the later
ones, which is what a nested scrambling needs.
"""

import functools
import importlib.resources
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from jaxmc._core.tree import struct
from jaxmc.rng.floats import to_uniform
from jaxmc.rng.quasi import QuasiRandom

N_BITS = 32


@struct
class Sobol(QuasiRandom):
    """Sobol's sequence in Gray-code order."""

    LENGTH = 2**N_BITS
    MOST_DIMENSIONS = 21_201
    N_SEEDS = 4

    def word(self, index: jax.Array, axis: Any) -> jax.Array:
        directions = jnp.asarray(reversed_directions(self.n_dimensions))[:, axis]
        digits = reversed_digits(directions, jnp.asarray(index))
        return reverse_bits(digits if self.seeds is None else scramble(digits, jnp.asarray(self.seeds)[:, axis]))

    def coordinate(self, index: jax.Array, axis: Any, dtype: DTypeLike) -> jax.Array:
        word = self.word(index, axis)
        if self.seeds is not None:
            return to_uniform(word, dtype)
        return jnp.minimum(word.astype(dtype) * 2.0**-N_BITS, 1 - float(jnp.finfo(dtype).epsneg))

    def _check_range(self, name: str, start: int, n_points: int) -> None:
        super()._check_range(name, start, n_points)
        if n_points & (n_points - 1):
            below = 2 ** (n_points.bit_length() - 1)
            fix = f"use {below:,} or {2 * below:,}"
            message = f"{name} asks for {n_points:,} Sobol points, which fill the cube unevenly; {fix}"
            warnings.warn(message, stacklevel=3)


def sobol(key: jax.Array | None, *, n_dimensions: int) -> Sobol:
    """Sobol's sequence of 2^32 points, to list with ``.points`` or to pass to a sampler in place of its key.

    A sampler takes the coordinates in order, so give it a shape whose last axis is `n_dimensions`. The points fill
    the cube evenly when their number is a power of two, and any other number gives a warning.

    Args:
        key: Scrambles the points, so that each is uniform. With None they are those of SciPy's unscrambled `Sobol`.
        n_dimensions: At most 21,201.

    >>> mc.rng.sobol(None, n_dimensions=2).points(n_points=2).tolist()
    [[0.0, 0.0], [0.5, 0.5]]
    >>> x = mc.sample.exponential(mc.rng.sobol(jax.random.key(0), n_dimensions=1), (4096,))
    >>> round(float(x.mean()), 2)
    1.0
    """
    return Sobol.create(key, n_dimensions)


def reversed_digits(directions: Any, index: Any) -> Any:
    """The unscrambled coordinate, in NumPy or JAX. The digits of ``i ^ j`` are those of i xor those of j."""
    gray = index ^ (index >> 1)
    terms = [directions[bit] * ((gray >> bit) & 1) for bit in range(N_BITS)]
    return functools.reduce(lambda a, b: a ^ b, terms)


def scramble(digits: jax.Array, seeds: jax.Array) -> jax.Array:
    """Flip each digit by a hash of the digits before it.

    The first line alone gives any two points the joint law that they have under Owen's scrambling, and so the same
    variance. The rest breaks its linearity, under which a few scramblings would hold all of the error.
    """
    digits = digits * (seeds[0] | 1) + seeds[1]
    digits = (digits ^ (digits * (seeds[2] << 1))) * (seeds[3] | 1)
    return digits ^ (digits * np.uint32(0x9E3779B6))


def reverse_bits(word: Any) -> Any:
    for shift, mask in (1, 0x55555555), (2, 0x33333333), (4, 0x0F0F0F0F), (8, 0x00FF00FF):
        word = ((word >> shift) & mask) | ((word & mask) << shift)
    return (word >> 16) | (word << 16)


@functools.lru_cache(maxsize=8)
def reversed_directions(n_dimensions: int) -> np.ndarray:
    """Direction numbers of shape (N_BITS, n_dimensions), by the recurrence of each axis's primitive polynomial."""
    with (importlib.resources.files(__package__) / "sobol_joe_kuo.npz").open("rb") as file, np.load(file) as table:
        polynomials = table["polynomials"][:n_dimensions]
        initial = table["initial"][:, :n_dimensions]
    degrees = (np.frexp(polynomials)[1] - 1).astype(np.uint32)
    numbers = np.zeros((N_BITS, n_dimensions), np.uint32)
    numbers[: len(initial)] = initial
    for k in range(N_BITS):
        following = numbers[(k - degrees) % N_BITS, np.arange(n_dimensions)]
        for lag in range(1, k + 1):
            coefficient = ((polynomials.astype(np.uint64) << lag) >> degrees & 1).astype(np.uint32)
            following ^= coefficient * (numbers[k - lag] << lag)
        numbers[k] = np.where(k < degrees, numbers[k], following)
    numbers[:, 0] = 1  # The first axis has no polynomial: it is van der Corput's sequence.
    return reverse_bits(numbers << np.arange(N_BITS - 1, -1, -1, dtype=np.uint32)[:, None])
