"""What a JAX key, a classic generator and a quasi-random sequence have in common: addressed numbers in (0, 1)."""

from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from jaxmc._core.tree import struct
from jaxmc.rng.floats import to_fine, to_uniform
from jaxmc.rng.stream import Stream, as_word, open_stream

SECTION = 2**32
_LOW_WORDS = np.uint32(2**30)  # The pairs from here on hold the low halves of a key's numbers.


class Source:
    """A table of numbers in (0, 1), with a row for each *point* and a column for each of its `n_draws` *draws*.

    A subclass is a `struct` that defines `_bits`; a finite one also defines `_check_capacity`. A sequential generator
    lays its numbers out row by row, which is why every method is told `n_draws`.
    """

    # Whether numbers may be drawn again until they pass a test. That would undo the evenness of quasi-random points.
    _can_retry: ClassVar[bool] = False

    def _bits(self, point: jax.Array, draw: int | jax.Array, n_draws: int) -> tuple[jax.Array, jax.Array]:
        """The high and low words of the number, as a 64-bit binary fraction. A low word that is unused costs nothing.

        `point` and `draw` are uint32 and broadcast against each other. A Python integer is the cheaper `draw`.
        """
        raise NotImplementedError

    def _section(self, index: int | jax.Array, n_draws: int) -> "Source":
        """The source whose point 0 is point ``index * SECTION`` of this one. One that ends sooner needs no other."""
        return self

    def _check_capacity(self, name: str, n_points: int, n_draws: int) -> None:
        """Raise a ValueError that blames the argument `name` unless there are that many points and draws."""

    def _uniform(self, point: jax.Array, draw: int | jax.Array, n_draws: int, dtype: DTypeLike) -> jax.Array:
        """The number itself, never 0 or 1."""
        return to_fraction(*self._bits(point, draw, n_draws), dtype)

    def _uniforms(self, points: jax.Array, n_draws: int, dtype: DTypeLike) -> jax.Array:
        """Every draw of `points`, with shape (n_draws, *points.shape)."""
        draws = np.arange(n_draws, dtype=np.uint32).reshape(n_draws, *(1,) * points.ndim)
        return self._uniform(points[None], jnp.asarray(draws), n_draws, dtype)


class Sequential(Source):
    """A source whose numbers come one after another, so that a rejected trial moves all that follow it."""

    _can_retry = True
    capacity: int

    def _advance(self, n: int) -> Self:
        """The source that starts `n` numbers later."""
        raise NotImplementedError


@struct
class KeySource(Source):
    """Independent numbers hashed from a JAX key. High words are those of ``stream.draws(point, n_draws)``."""

    stream: Stream
    _can_retry = True

    def _bits(self, point: jax.Array, draw: int | jax.Array, n_draws: int) -> tuple[jax.Array, jax.Array]:
        if n_draws == 1:
            return self.stream.pair(point, draw)  # No second draw needs the other word.

        def word(first_pair: np.uint32) -> jax.Array:
            pair = self.stream.pair(point, as_word(draw >> 1) + first_pair)
            return pair[draw & 1] if isinstance(draw, int) else jnp.where(draw & 1 == 0, *pair)

        return word(np.uint32(0)), word(_LOW_WORDS)

    def _section(self, index: int | jax.Array, n_draws: int) -> "KeySource":
        return KeySource(Stream(jnp.where(as_word(index) == 0, self.stream.words, self.stream.branch(index).words)))


def to_fraction(high: jax.Array, low: jax.Array, dtype: DTypeLike) -> jax.Array:
    """Uniform on (0, 1): from the high word up to float32, from both in float64."""
    if jnp.finfo(dtype).bits <= 32:
        return to_uniform(high, dtype)
    return to_fine(high, low, dtype)


def open_source(key: Any) -> Source:
    """The source behind a `key` argument: a `Source` as it is, or that of a JAX key, which it uses up."""
    if isinstance(key, Source):
        return key
    return KeySource(open_stream(key))
