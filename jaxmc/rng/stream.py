"""The addressed generator: a random word is a hash of (key, step, chain, draw)."""

import math
import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxmc._core.tree import PyTree, flatten, is_traced, struct
from jaxmc.rng.threefry import threefry

# 13 is the fewest rounds that Random123 publishes as free of statistical flaws. Deriving a stream is rare enough
# to afford the default of 20.
_DRAW_ROUNDS = 13
_BRANCH_ROUNDS = 20
_ROOT_ADDRESS = 0x6A61786D, 0x736F7572  # Far beyond the counters that `jax.random` hashes under the same key.


def key(seed: int) -> jax.Array:
    """A JAX key from all 64 bits of `seed`; `jax.random.key` keeps only 32 unless x64 is on.

    >>> jax.random.key_data(mc.rng.key(2**32 + 1)).tolist()
    [1, 1]
    """
    whole = read_seed(seed)
    if not -(2**63) <= whole < 2**64:
        raise ValueError(f"seed is {seed!r}; use a whole number that fits in 64 bits")
    words: Any = np.array(divmod(whole % 2**64, 2**32), np.uint32)
    return jax.random.wrap_key_data(words, impl="threefry2x32")


def read_seed(seed: Any) -> int:
    """An integer of any size and sign. Unlike a count it is never a float, which may have lost its last digits."""
    is_known = isinstance(seed, np.ndarray | jax.Array) and not is_traced(seed)
    number = seed.item() if is_known and seed.shape == () and jnp.issubdtype(seed.dtype, jnp.integer) else seed
    if isinstance(number, bool) or not isinstance(number, numbers.Integral):
        raise ValueError(f"seed is {seed!r}; use one whole number, and jax.vmap for many")
    return int(number)


def as_word(value: Any) -> Any:
    """A uint32 scalar or array."""
    return np.uint32(value) if isinstance(value, int) else value.astype(np.uint32)


@struct
class Stream:
    """A 64-bit key that names 2^32 chains of 2^33 words each, and 2^64 further streams."""

    words: jax.Array

    def branch(self, low: ArrayLike, high: ArrayLike = 0) -> "Stream":
        """The independent stream with a 64-bit address, such as a step number or a purpose."""
        return Stream(jnp.stack(threefry(self.words, as_word(low), as_word(high), rounds=_BRANCH_ROUNDS)))

    def pair(self, chain: ArrayLike, index: ArrayLike) -> tuple[jax.Array, jax.Array]:
        """Draws ``2 * index`` and ``2 * index + 1`` of `chain`. The arguments broadcast."""
        return threefry(self.words, as_word(chain), as_word(index), rounds=_DRAW_ROUNDS)

    def draws(self, chain: ArrayLike, n_draws: int) -> list[jax.Array]:
        """The first few draws of `chain`, each with its shape. Unrolled: use `fill` for dozens."""
        return [word for index in range((n_draws + 1) // 2) for word in self.pair(chain, index)][:n_draws]

    def fill(self, chain: jax.Array, shapes: PyTree) -> PyTree:
        """Consecutive draws for each leaf of `shapes`, in C order; a leaf of shape s becomes (*s, *chain.shape)."""
        leaves, structure = flatten(shapes)
        filled = []
        first = 0
        for leaf in leaves:
            size = math.prod(leaf.shape)
            if size == 1:
                words = self.pair(chain, first // 2)[first % 2]
            else:
                draw = jax.lax.broadcasted_iota(np.uint32, (size, *chain.shape), 0) + np.uint32(first)
                words = jnp.where(draw & 1 == 0, *self.pair(chain[None], draw >> 1))
            filled.append(words.reshape((*leaf.shape, *chain.shape)))
            first += size
        return structure.unflatten(filled)

    def keys(self, chain: ArrayLike) -> jax.Array:
        """An ordinary JAX key for each chain, for code that draws with `jax.random`."""
        words = threefry(self.words, as_word(chain), np.uint32(2**32 - 1), rounds=_BRANCH_ROUNDS)
        return jax.random.wrap_key_data(jnp.stack(words, axis=-1), impl="threefry2x32")


def word_shape(*shape: int) -> jax.ShapeDtypeStruct:
    """A request to `Stream.fill` for an array of words."""
    return jax.ShapeDtypeStruct(shape, np.uint32)


def open_stream(key: jax.Array) -> Stream:
    """The stream of one JAX key, typed or legacy, of any implementation. It uses the key up."""
    dtype = getattr(key, "dtype", None)
    shape = getattr(key, "shape", None)
    typed = dtype is not None and jnp.issubdtype(dtype, jax.dtypes.prng_key)
    is_one_key = shape == () if typed else dtype == np.uint32 and shape in ((2,), (4,))
    if not is_one_key:
        found = f"an array of shape {shape} and type {dtype}" if shape else repr(key)
        raise TypeError(f"key is {found}; pass one key, such as jax.random.key(0), and use jax.vmap for many")
    return _open(key if typed else jax.random.wrap_key_data(key, impl="threefry2x32" if shape == (2,) else "rbg"))


@jax.jit
def _open(key: jax.Array) -> Stream:
    words = jax.random.key_data(key)
    jax.random.split(key)  # Compiled away, but it tells JAX's key-reuse checker that the key is spent.
    stream = Stream(jnp.resize(words[:2], (2,))).branch(*_ROOT_ADDRESS)
    for start in range(2, len(words), 2):
        stream = stream.branch(words[start], words[min(start + 1, len(words) - 1)])
    return stream
