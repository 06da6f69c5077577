"""Sine and cosine of any float32 in plain arithmetic, to about one unit in the last place of 1.

XLA's own call the C library once for each element on a CPU, and that keeps the whole fused loop from vectorising.
"""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

# 1 / (2 pi) in base 2^32, from the units digit on.
_TURNS_PER_RADIAN = np.array([0, 0x28BE60DB, 0x9391054A, 0x7F09D5F4, 0x7D4D3770, 0x36D8A566, 0x4F10E410], np.uint32)


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def sine(x: jax.Array, quarter_turns: int) -> jax.Array:
    """``sin(x + quarter_turns * pi / 2)``."""
    small = jnp.abs(x) < math.pi / 4
    turns = jnp.where(x < 0, -_count_turns(x), _count_turns(x))
    quarter = (turns + 2**29) >> 30
    rest = lax.bitcast_convert_type(turns - (quarter << 30), np.int32).astype(np.float32)
    angle = jnp.where(small, x, rest * (2 * math.pi / 2**32))
    quarter = jnp.where(small, 0, quarter) + quarter_turns
    sin = angle * _taylor(angle * angle, 1)
    cos = _taylor(angle * angle, 0)
    value = jnp.where(quarter & 1 == 0, sin, cos)
    return jnp.where(jnp.isfinite(x), jnp.where(quarter & 2 == 0, value, -value), np.nan)


@sine.defjvp
def _slope(quarter_turns: int, primals: tuple[jax.Array], tangents: tuple[jax.Array]) -> tuple[jax.Array, jax.Array]:
    (x,) = primals
    (change,) = tangents
    return sine(x, quarter_turns), sine(x, quarter_turns + 1) * change


def short_sine(x: jax.Array, quarter_turns: int) -> jax.Array:
    """The sine (0 `quarter_turns`) or cosine (1) of a number within rounding of x, in a tenth of the operations."""
    turns = x * (1 / (2 * math.pi))
    rest = turns - lax.round(turns, lax.RoundingMethod.TO_NEAREST_EVEN)
    is_behind = abs(rest) > 0.25
    angle = 2 * math.pi * jnp.where(is_behind, jnp.where(rest > 0, 0.5, -0.5) - rest, rest)
    if quarter_turns:
        cos = _taylor(angle * angle, 0, n_terms=7)
        return jnp.where(is_behind, -cos, cos)
    return lax.clamp(np.float32(-1), angle * _taylor(angle * angle, 1, n_terms=7), np.float32(1))


def short_remainder(x: jax.Array, period: jax.Array) -> jax.Array:
    """`lax.rem` of a number within rounding of x. It wraps angles, and XLA's own calls the C library too."""
    size = abs(period)
    rest = abs(x) - jnp.floor(abs(x) / size) * size
    within = jnp.where((rest < 0) | (rest >= size), 0, rest)
    return jnp.where(abs(x) < size, x, jnp.where(x < 0, -within, within))


def _count_turns(x: jax.Array) -> jax.Array:
    """The fraction of a turn in |x| >= 1/2, in units of 2^-32, by Payne and Hanek's reduction.

    |x| is a whole mantissa times a power of two, so only 64 bits of 1 / (2 pi), chosen by that power, matter.
    """
    bits = lax.bitcast_convert_type(x, np.uint32)
    mantissa = (bits & (2**23 - 1)) | 2**23
    exponent = (bits >> 23) & 255
    start = exponent - (150 - 32)

    def word(offset: int) -> jax.Array:
        chosen = jnp.full_like(bits, _TURNS_PER_RADIAN[offset])
        for index in range(1, 5):
            chosen = jnp.where(start >> 5 == index, _TURNS_PER_RADIAN[offset + index], chosen)
        return chosen

    words = [word(offset) for offset in range(3)]
    shift = start & 31
    high, low = ((words[i] << shift) | ((words[i + 1] >> 1) >> (31 - shift)) for i in range(2))
    carry = mantissa.astype(np.float32) * (low.astype(np.float32) * 2.0**-32)
    return mantissa * high + carry.astype(np.int32).astype(np.uint32)


def _taylor(square: jax.Array, parity: int, n_terms: int = 5) -> jax.Array:
    """The series of cos(x), or of sin(x) / x, which five terms settle for an eighth of a turn, and seven a quarter."""
    total = jnp.zeros_like(square)
    for k in reversed(range(n_terms)):
        total = total * square + (-1) ** k / math.factorial(2 * k + parity)
    return total
