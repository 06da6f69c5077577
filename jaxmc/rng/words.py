"""Random words with one hash for every two of them.

A hash gives two words, but a fusion on a CPU has one result, so XLA would hash again for the second. As the parts of a
complex number, which is only stored and never computed with, both are one result.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxmc._core.loops import for_accelerator
from jaxmc._core.tree import PyTree, count_elements, flatten
from jaxmc.rng.stream import Stream


def join_words(first: jax.Array, second: jax.Array) -> jax.Array:
    return lax.complex(*(lax.bitcast_convert_type(words, np.float32) for words in (first, second)))


def split_words(joined: jax.Array) -> tuple[jax.Array, jax.Array]:
    return lax.bitcast_convert_type(joined.real, np.uint32), lax.bitcast_convert_type(joined.imag, np.uint32)


def draw_words(stream: Stream, units: jax.Array, shapes: PyTree) -> PyTree:
    """What `read_words` turns into ``stream.fill(units, shapes)``."""
    if for_accelerator():
        return stream.fill(units, shapes)
    indices = jnp.arange(-(-count_elements(shapes) // 2), dtype=np.uint32)
    return join_words(*stream.pair(units[None], indices[:, None]))


def read_words(drawn: PyTree, shapes: PyTree) -> PyTree:
    if for_accelerator():
        return drawn
    n_pairs, n_units = drawn.shape
    even, odd = split_words(drawn)
    is_even = lax.broadcasted_iota(np.uint32, (n_pairs, 2, n_units), 1) == 0
    words = jnp.where(is_even, even[:, None], odd[:, None]).reshape(-1, n_units)
    leaves, structure = flatten(shapes)
    ends = np.cumsum([math.prod(leaf.shape) for leaf in leaves])
    pieces = [
        words[end - leaf.size : end].reshape(*leaf.shape, n_units) for leaf, end in zip(leaves, ends, strict=True)
    ]
    return structure.unflatten(pieces)
