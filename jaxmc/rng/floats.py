"""Random words to floating-point numbers."""

import jax
import jax.numpy as jnp
from jax.typing import DTypeLike


def to_uniform(word: jax.Array, dtype: DTypeLike) -> jax.Array:
    """Uniform on the open interval (0, 1), rising with the word. Values near 0 keep all 32 bits."""
    if jnp.finfo(dtype).bits < 32:
        narrow = jnp.finfo(dtype)
        return jnp.clip(to_uniform(word, jnp.float32).astype(dtype), narrow.tiny, 1 - narrow.epsneg)
    midpoint = word.astype(dtype) * 2.0**-32 + 2.0**-33
    return below_one(midpoint)


def below_one(fraction: jax.Array) -> jax.Array:
    """Undo a rounding up to 1."""
    return jnp.minimum(fraction, 1 - float(jnp.finfo(fraction.dtype).epsneg))


def to_fine(high: jax.Array, low: jax.Array, dtype: DTypeLike) -> jax.Array:
    """Uniform on (0, 1) from two words, resolved down to 2^-64 in any dtype."""
    coarse = high.astype(dtype) * 2.0**-32
    return below_one(coarse + (low.astype(dtype) + 0.5) * 2.0**-64)


def to_symmetric(word: jax.Array, dtype: DTypeLike) -> jax.Array:
    """Uniform on (-1, 1), with x and -x exactly as likely, as a Metropolis proposal needs."""
    if jnp.finfo(dtype).bits > 32:
        return word.astype(dtype) * 2.0**-31 + (2.0**-32 - 1)
    odd = (jax.lax.bitcast_convert_type(word >> 7, jnp.int32) | 1) - 2**24
    return (odd.astype(jnp.float32) * 2.0**-24).astype(dtype)
