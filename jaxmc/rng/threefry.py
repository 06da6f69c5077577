"""Threefry-2x32 (Salmon, Moraes, Dror and Shaw, 2011), unrolled so that XLA fuses it into its consumer."""

import functools

import jax
import numpy as np
from jax.typing import ArrayLike

_ROTATIONS = (13, 15, 26, 6, 17, 29, 16, 24)
_PARITY = np.uint32(0x1BD11BDA)


@functools.partial(jax.jit, static_argnames="rounds")
def threefry(key: jax.Array, x0: ArrayLike, x1: ArrayLike, *, rounds: int) -> tuple[jax.Array, jax.Array]:
    """Hash the uint32 counter (x0, x1) under the two words of `key`."""
    schedule = (key[0], key[1], key[0] ^ key[1] ^ _PARITY)
    a, b = jax.numpy.broadcast_arrays(schedule[0] + x0, schedule[1] + x1)
    for done in range(1, rounds + 1):
        shift = _ROTATIONS[(done - 1) % 8]
        a = a + b
        b = ((b << shift) | (b >> (32 - shift))) ^ a
        if done % 4 == 0:
            injection = done // 4
            a = a + schedule[injection % 3]
            b = b + (schedule[(injection + 1) % 3] + np.uint32(injection))
    return a, b
