"""What Sobol and Halton sequences share: their points, and their use in place of a key."""

import functools
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from jaxmc._core import checks
from jaxmc._core.tree import default_float, static, struct
from jaxmc.rng.source import Source
from jaxmc.rng.stream import Stream, open_stream, word_shape


@struct
class QuasiRandom(Source):
    """Points that fill a cube evenly. As a source it hands out their coordinates in order, point after point.

    Attributes:
        seeds: The words that scramble each axis, of shape (N_SEEDS, n_dimensions), or None.
        n_dimensions: The coordinates of one point.
    """

    seeds: Any
    n_dimensions: int = static()

    LENGTH: ClassVar[int]
    MOST_DIMENSIONS: ClassVar[int]
    N_SEEDS: ClassVar[int]

    @classmethod
    def create(cls, key: jax.Array | None, n_dimensions: int) -> Any:
        n_dimensions = checks.count("n_dimensions", n_dimensions, maximum=cls.MOST_DIMENSIONS)
        seeds = None if key is None else make_seeds(open_stream(key), np.uint32(0), cls.N_SEEDS, n_dimensions)
        return cls(seeds, n_dimensions)

    def word(self, index: jax.Array, axis: Any) -> jax.Array:
        """One coordinate of point `index`, as a 32-bit binary fraction. The arguments broadcast."""
        raise NotImplementedError

    def coordinate(self, index: jax.Array, axis: Any, dtype: DTypeLike) -> jax.Array:
        """The same as a float below 1."""
        raise NotImplementedError

    def points(self, *, n_points: int, start: int = 0) -> jax.Array:
        """Points `start` and onward, of shape (n_points, n_dimensions), in [0, 1).

        >>> mc.rng.sobol(None, n_dimensions=2).points(n_points=2, start=2).tolist()
        [[0.75, 0.25], [0.25, 0.75]]
        """
        start = checks.count("start", start, minimum=0, maximum=self.LENGTH - 1)
        n_points = checks.count("n_points", n_points)
        self._check_range("n_points", start, n_points)
        return _points(self, np.uint32(start), n_points, default_float())

    def _bits(self, point: jax.Array, draw: int | jax.Array, n_draws: int) -> tuple[jax.Array, jax.Array]:
        per_point = np.uint32(self.n_dimensions // n_draws)
        if per_point > 1:
            draw = point % per_point * np.uint32(n_draws) + draw
            point = point // per_point
        high = self.word(point, draw)
        return high, jnp.full_like(high, np.uint32(2**31))

    def _check_capacity(self, name: str, n_points: int, n_draws: int) -> None:
        if self.n_dimensions % n_draws:
            raise ValueError(
                f"key has {self.n_dimensions} dimensions, but one value takes {n_draws} numbers; "
                f"make n_dimensions a multiple of {n_draws}"
            )
        self._check_range(name, 0, -(-n_points * n_draws // self.n_dimensions))

    def _check_range(self, name: str, start: int, n_points: int) -> None:
        if start + n_points > self.LENGTH:
            raise ValueError(
                f"{name} reaches point {start + n_points - 1:,}, but the sequence ends at {self.LENGTH - 1:,}; "
                "ask for fewer points, or use several scramblings"
            )


@functools.partial(jax.jit, static_argnums=(2, 3))
def make_seeds(stream: Stream, scrambling: jax.Array, n_seeds: int, n_dimensions: int) -> jax.Array:
    """Seeds of shape (n_seeds, n_dimensions, *scrambling.shape). More dimensions leave the earlier ones as they are."""
    return stream.fill(scrambling, word_shape(n_dimensions, n_seeds)).swapaxes(0, 1)


@functools.partial(jax.jit, static_argnums=(2, 3))
def _points(sequence: QuasiRandom, start: jax.Array, n_points: int, dtype: DTypeLike) -> jax.Array:
    index = start + jnp.arange(n_points, dtype=np.uint32)
    return sequence.coordinate(index[None], np.arange(sequence.n_dimensions)[:, None], dtype).T
